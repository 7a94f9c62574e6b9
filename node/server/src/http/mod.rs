//! The HTTP front end: keys, transactions, watches, the status page, probes and metrics.

mod body;
mod call;
mod error;
mod keys;
mod list;
mod page;
mod preconditions;
mod txn;
mod watch;

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use gmu_host::Handle;

use self::error::HttpError;
use crate::front;
use crate::watches::Watches;

pub(crate) fn router(handle: &Handle, watches: &Watches) -> Router {
    let key = get(keys::get).put(keys::put).delete(keys::delete);
    Router::new()
        .route("/v1/kv", get(list::list))
        // Matched so that the empty key gets its own error.
        .route("/v1/kv/", key.clone())
        .route("/v1/kv/{*key}", key)
        .route("/v1/txn", post(txn::run))
        .route("/v1/txn/{*id}", get(txn::look_up))
        .route("/v1/watch", get(watch::watch).layer(Extension(watches.clone())))
        .route("/v1/status", get(async |State(handle): State<Handle>| Json(handle.status())))
        .route(
            "/v1/top",
            get(async |State(handle): State<Handle>| Json(gmu_cluster::bus::top(&handle).await)),
        )
        .route("/", get(page::page))
        .route("/livez", get(async || "ok\n"))
        .route("/readyz", get(readyz))
        .route("/metrics", get(metrics))
        .fallback(no_route)
        .method_not_allowed_fallback(wrong_method)
        .with_state(handle.clone())
}

pub(crate) fn refuse(cause: impl Into<HttpError>, request: Request) -> Response {
    let _unread = body::split(request);
    cause.into().into_response()
}

async fn readyz(State(handle): State<Handle>) -> Result<&'static str, HttpError> {
    if handle.is_ready() {
        return Ok("ok\n");
    }
    Err(HttpError::new(StatusCode::SERVICE_UNAVAILABLE, "not_serving", handle.status().state))
}

async fn metrics(State(handle): State<Handle>) -> impl IntoResponse {
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], handle.metrics_text())
}

async fn no_route(request: Request) -> Response {
    let (head, _unread) = body::split(request);
    if front::is_grpc(&head.headers) {
        return tonic::Status::unimplemented("this is the HTTP port; gRPC has its own").into_http();
    }
    let message = "there is no such path; try /v1/kv/{key}, /v1/txn or /v1/status";
    HttpError::new(StatusCode::NOT_FOUND, "no_route", message).into_response()
}

async fn wrong_method(request: Request) -> HttpError {
    let (head, _unread) = body::split(request);
    let message = format!("this path does not take {}; the Allow header lists what it takes", head.method);
    HttpError::new(StatusCode::METHOD_NOT_ALLOWED, "wrong_method", message)
}

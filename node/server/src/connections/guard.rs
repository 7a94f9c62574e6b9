//! What every HTTP and gRPC request passes first.

use axum::body::{Body, HttpBody};
use axum::extract::{MatchedPath, Request, State};
use axum::http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method};
use axum::middleware::Next;
use axum::response::Response;
use futures::StreamExt;
use gmu_host::Handle;
use gmu_host::security::{Denial, Role, Token, Wire};
use gmu_proto::CODE_TRAILER;
use gmu_traces::Span;
use http_body_util::{BodyStream, StreamBody};

use crate::front::is_grpc;
use crate::{grpc, http};

const PROBES: [&str; 5] =
    ["/livez", "/readyz", "/metrics", "/grpc.health.v1.Health/Check", "/grpc.health.v1.Health/Watch"];

/// The calls whose answers go on for as long as the client likes.
const ENDLESS: [&str; 3] = ["/v1/watch", "/gmu.v1.Store/Watch", "/gmu.backup.v1.Backup/Follow"];

/// Leaves the client's [`Role`] in the request, for calls that may or may not write.
pub(crate) async fn guard(State(handle): State<Handle>, request: Request, next: Next) -> Response {
    if PROBES.contains(&request.uri().path()) {
        return next.run(request).await;
    }
    let (mut head, body) = request.into_parts();
    match admit(&handle, &head) {
        Ok(role) => head.extensions.insert(role),
        Err(denial) if is_grpc(&head.headers) => return grpc::denied(denial).into_http(),
        Err(denial) => return http::deny(denial, Request::from_parts(head, body)),
    };
    let (span, is_grpc) = (span_of(&head), is_grpc(&head.headers));
    let endless_with = ENDLESS.contains(&head.uri.path()).then(|| Token::of(&head.headers));
    let mut response = span.cover(next.run(Request::from_parts(head, body))).await;
    // A refusal stays as it is. gRPC's has no body, and clients take it for one only if its headers end the stream.
    if let Some(token) = endless_with.filter(|_| response.body().size_hint().exact().is_none()) {
        response = response.map(|body| while_accepted(handle, token, body));
    }
    match response.headers().get(CODE_TRAILER) {
        Some(code) => span.fail(code.to_str().unwrap_or_default()),
        None if response.status().is_server_error() => span.fail(response.status()),
        None => {}
    }
    if !is_grpc {
        // So that no page can run or show a stored value, and no proxy hands one to another client.
        let headers = response.headers_mut();
        headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        headers.insert("cross-origin-resource-policy", HeaderValue::from_static("same-origin"));
        headers.entry(CACHE_CONTROL).or_insert(HeaderValue::from_static("private, no-cache"));
    }
    response
}

/// Breaks an answer off once its token is withdrawn. The client learns why when it calls again.
fn while_accepted(handle: Handle, token: Option<Token>, body: Body) -> Body {
    Body::new(StreamBody::new(BodyStream::new(body).map(move |frame| {
        handle.services().security.role_of(token).map_err(|denial| axum::Error::new(denial.to_string()))?;
        frame
    })))
}

fn admit(handle: &Handle, head: &Parts) -> Result<Role, Denial> {
    let security = &handle.services().security;
    security.check_wire(head.extensions.get().copied().unwrap_or(Wire::Plain))?;
    security.check_origin(head, head.uri.path() == "/")?;
    let role = security.role_of(Token::of(&head.headers))?;
    let always_writes = match head.uri.path().strip_prefix("/gmu.v1.Store/") {
        // A lookup writes too: it stops a commit that is still on its way.
        Some(call) => matches!(call, "Put" | "Delete" | "LookUp"),
        None => {
            matches!(head.method, Method::PUT | Method::DELETE)
                || head.uri.path().starts_with("/v1/txn/")
                || head.uri.path() == "/gmu.backup.v1.Backup/Load"
        }
    };
    role.require(if always_writes { Role::ReadWrite } else { Role::ReadOnly }).map(|()| role)
}

/// Only transactions are traced. The name is the route's, since a path may hold a key.
fn span_of(head: &Parts) -> Span {
    const CALLS: [&str; 8] = ["Get", "MultiGet", "Put", "Delete", "Txn", "Transact", "Scan", "LookUp"];
    let call = head
        .uri
        .path()
        .strip_prefix("/gmu.v1.Store/")
        .and_then(|call| CALLS.iter().find(|known| **known == call));
    let route = head
        .extensions
        .get()
        .map(MatchedPath::as_str)
        .filter(|route| route.starts_with("/v1/kv") || route.starts_with("/v1/txn"));
    let parent = head.headers.get("traceparent").and_then(|text| text.to_str().ok());
    match (call, route) {
        (Some(call), _) => Span::serving(format_args!("gmu.v1.Store/{call}"), parent),
        (_, Some(route)) => Span::serving(format_args!("{} {route}", head.method), parent),
        _ => Span::default(),
    }
}

//! `/v1/txn` and `/v1/txn/{id}`.

use axum::Json;
use axum::extract::{Request, State};
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use gmu_engine::{Error, Outcome};
use gmu_host::Handle;
use gmu_proto::v1::TxnRequest;
use gmu_proto::{MAX_REQUEST_BYTES, MAX_REQUEST_ITEMS, json, text};
use serde_json::json;

use super::error::HttpError;
use super::{body, call};
use crate::front::one_shot::{OneShot, permitted};
use crate::front::{Caller, wire};

/// Any `Content-Type` will do, since `curl -d` gives the wrong one.
pub(super) async fn run(State(handle): State<Handle>, request: Request) -> Result<Response, HttpError> {
    let (head, upload) = body::split(request);
    let mut call = call::begin(handle, &head)?;
    let request =
        json::parse_txn(&upload.read(&call.admission, MAX_REQUEST_BYTES, "transaction_too_large").await?)
            .map_err(|cause| HttpError::bad_request(format!("the transaction is not valid: {cause}")))?;
    let answer = execute(&mut call, request, Caller::of(&head.extensions)).await;
    Ok(call::end(&call, answer))
}

pub(super) async fn look_up(State(handle): State<Handle>, head: Parts) -> Result<Response, HttpError> {
    let id = call::id_named(&call::path_after("/v1/txn/", &head.uri)?, &head)?;
    let mut call = call::begin(handle, &head)?;
    let answer = call.look_up(&id).await.map_err(HttpError::from).map(|outcome| match outcome {
        Outcome::Committed(version) => {
            json!({"outcome": "committed", "version": text::format_version(version.0)})
        }
        Outcome::NotCommitted => json!({"outcome": "not_committed"}),
    });
    Ok(call::end(&call, answer.map(|outcome| ([(CACHE_CONTROL, "no-store")], Json(outcome)))))
}

async fn execute(call: &mut OneShot, request: TxnRequest, caller: Caller) -> Result<Response, HttpError> {
    if request.conditions.len() + request.then.len() + request.otherwise.len() > MAX_REQUEST_ITEMS {
        return Err(Error::TransactionTooLarge.into());
    }
    let (then, otherwise) = (json::keys_read(&request.then), json::keys_read(&request.otherwise));
    let done = call.run(permitted(wire::conditional(request, caller)?, caller.role)?).await?;
    let result = json::txn_result(if done.succeeded { &then } else { &otherwise }, &done).to_string();
    Ok(([(CONTENT_TYPE, "application/json")], call.admission.keep_until_sent(result.into())).into_response())
}

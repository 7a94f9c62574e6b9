//! `/v1/kv/{key}`.

use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderName, StatusCode};
use axum::response::{IntoResponse, Response};
use gmu_engine::limits::MAX_VALUE_BYTES;
use gmu_engine::{Conditional, Key, Operation, VersionId};
use gmu_host::Handle;
use gmu_proto::v1;
use gmu_proto::v1::attributes::Expiry;

use super::error::HttpError;
use super::preconditions::{Preconditions, etag, not_met};
use super::{body, call};
use crate::front::one_shot::{OneShot, plain};
use crate::front::{Caller, wire};

const REPLAYED: HeaderName = HeaderName::from_static("gmu-replayed");
const TYPE: HeaderName = HeaderName::from_static("gmu-type");
const EXPIRES: HeaderName = HeaderName::from_static("gmu-expires-unix-millis");

pub(super) async fn get(State(handle): State<Handle>, head: Parts) -> Result<Response, HttpError> {
    let (key, mut call) = (key(&head)?, call::begin(handle, &head)?);
    let answer = read(&mut call, key, &Preconditions::of(&head.headers)).await;
    Ok(call::end(&call, answer))
}

pub(super) async fn put(State(handle): State<Handle>, request: Request) -> Result<Response, HttpError> {
    let (head, upload) = body::split(request);
    let (key, mut call) = (key(&head)?, call::begin(handle, &head)?);
    let value = upload.read(&call.admission, MAX_VALUE_BYTES, "value_too_large").await?;
    let query = call::Query::of(&head)?;
    let attributes =
        v1::Attributes { r#type: query.r#type.into(), expiry: query.ttl_millis.map(Expiry::TtlMillis) };
    let value = wire::value(value, Some(attributes))?;
    let answer = write(&mut call, &head, &key, Operation::Put(key.clone(), value)).await;
    Ok(call::end(&call, answer))
}

pub(super) async fn delete(State(handle): State<Handle>, head: Parts) -> Result<Response, HttpError> {
    let (key, mut call) = (key(&head)?, call::begin(handle, &head)?);
    let answer = write(&mut call, &head, &key, Operation::Delete(key.clone())).await;
    Ok(call::end(&call, answer))
}

fn key(head: &Parts) -> Result<Key, HttpError> {
    Ok(Caller::of(&head.extensions).key(&call::path_after("/v1/kv/", &head.uri)?)?)
}

async fn read(call: &mut OneShot, key: Key, preconditions: &Preconditions) -> Result<Response, HttpError> {
    let read = call.run(plain(vec![Operation::Get(key)])).await?.reads.pop();
    let Some(stored) = read.and_then(|read| read.stored) else {
        return Err(HttpError::new(StatusCode::NOT_FOUND, "not_found", "the key does not exist"));
    };
    Ok(if preconditions.wants(VersionId(stored.version))? {
        let r#type = (stored.r#type() != v1::Type::String).then_some([(TYPE, stored.r#type().name())]);
        let expires = stored.expires_unix_millis.map(|millis| [(EXPIRES, millis)]);
        (etag(stored.version), r#type, expires, call.admission.keep_until_sent(stored.value)).into_response()
    } else {
        (StatusCode::NOT_MODIFIED, etag(stored.version)).into_response()
    })
}

async fn write(
    call: &mut OneShot,
    head: &Parts,
    key: &Key,
    operation: Operation,
) -> Result<Response, HttpError> {
    let leaves_a_version = matches!(operation, Operation::Put(..));
    let conditions = Preconditions::of(&head.headers).into_conditions(key);
    let done = call.run(Conditional { conditions, ..plain(vec![operation]) }).await?;
    if !done.succeeded {
        return Err(not_met());
    }
    let etag = done.version.filter(|_| leaves_a_version).map(etag);
    Ok((StatusCode::NO_CONTENT, etag, done.replayed.then_some([(REPLAYED, "true")]), ()).into_response())
}

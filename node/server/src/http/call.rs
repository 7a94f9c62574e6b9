//! What every request for data may say in its path, query and headers.

use axum::http::request::Parts;
use axum::http::{HeaderName, Method, Uri};
use axum::response::{IntoResponse, Response};
use gmu_engine::{Error, Freshness, Session, TransactionId};
use gmu_host::Handle;
use gmu_proto::text;
use percent_encoding::percent_decode_str;

use super::error::HttpError;
use crate::front::Admission;
use crate::front::one_shot::OneShot;

const SESSION: HeaderName = HeaderName::from_static("gmu-session");
const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");

pub(super) fn begin(handle: Handle, head: &Parts) -> Result<OneShot, HttpError> {
    let id = head.headers.get(IDEMPOTENCY_KEY).filter(|_| !head.method.is_safe());
    Ok(OneShot {
        freshness: Query::of(head)?.freshness,
        id: id.map(|name| TransactionId::new(name.as_bytes(), 0, None)).transpose()?,
        session: session(head)?,
        admission: Admission::new(&handle)?,
        handle,
    })
}

/// Adds the session, also to a failure: a client that was told "not found" has seen something.
pub(super) fn end(call: &OneShot, answer: Result<impl IntoResponse, HttpError>) -> Response {
    ([(SESSION, text::format_session(&call.session.to_bytes()))], answer).into_response()
}

/// The bytes that the path has after `route`. They need not be text.
pub(super) fn path_after(route: &str, uri: &Uri) -> Result<Vec<u8>, HttpError> {
    let encoded = uri.path().strip_prefix(route).unwrap_or_default();
    let starts_with_hex = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if !encoded.split('%').skip(1).all(starts_with_hex) {
        return Err(HttpError::bad_request(
            "the path has a % without two hexadecimal digits; write % as %25",
        ));
    }
    Ok(percent_decode_str(encoded).collect())
}

#[derive(Default)]
pub(super) struct Query {
    freshness: Freshness,
    pub ttl_millis: Option<u64>,
}

impl Query {
    /// Other parameters are refused, since they may be a typo or the rest of a key with a `?`.
    pub fn of(head: &Parts) -> Result<Self, HttpError> {
        let mut query = Self::default();
        for parameter in head.uri.query().unwrap_or_default().split_terminator('&') {
            match parameter.split_once('=') {
                Some(("consistency", "fresh")) => query.freshness = Freshness::Fresh,
                Some(("consistency", "cached")) => query.freshness = Freshness::Cached,
                Some(("ttl", ttl)) if head.method == Method::PUT => {
                    query.ttl_millis = Some(text::parse_ttl_millis(ttl).map_err(HttpError::bad_request)?);
                }
                _ => {
                    return Err(HttpError::bad_request(
                        "the query takes consistency=fresh or consistency=cached, and a PUT's takes ttl; \
                         write a ? in a key as %3F",
                    ));
                }
            }
        }
        Ok(query)
    }
}

fn session(head: &Parts) -> Result<Session, Error> {
    let Some(header) = head.headers.get(SESSION) else { return Ok(Session::default()) };
    Session::from_bytes(&header.to_str().ok().and_then(text::parse_session).ok_or(Error::BadSession)?)
}

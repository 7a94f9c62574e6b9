//! What every request for data may say in its path, query and headers.

use std::collections::BTreeMap;

use axum::http::request::Parts;
use axum::http::{HeaderName, Method, Uri};
use axum::response::{IntoResponse, Response};
use gmu_engine::{Error, Freshness, Session, TransactionId};
use gmu_host::Handle;
use gmu_proto::{text, v1};
use percent_encoding::percent_decode_str;

use super::error::HttpError;
use crate::front::one_shot::OneShot;
use crate::front::{Admission, Caller};

const SESSION: HeaderName = HeaderName::from_static("gmu-session");
const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");

pub(super) fn begin(handle: Handle, head: &Parts) -> Result<OneShot, HttpError> {
    let id = head.headers.get(IDEMPOTENCY_KEY).filter(|_| !head.method.is_safe());
    Ok(OneShot {
        freshness: Query::of(head)?.freshness,
        id: id.map(|name| id_named(name.as_bytes(), head)).transpose()?,
        session: session(head)?,
        admission: Admission::new(&handle)?,
        handle,
    })
}

pub(super) fn id_named(name: &[u8], head: &Parts) -> Result<TransactionId, Error> {
    Ok(TransactionId::new(name, 0, None)?.in_database(Caller::of(&head.extensions).database))
}

/// All but the database, which the guard has read.
fn parameters(head: &Parts) -> impl Iterator<Item = &str> {
    head.uri.query().unwrap_or_default().split_terminator('&').filter(|it| !it.starts_with("database="))
}

/// Adds the session, also to a failure: a client that was told "not found" has seen something.
pub(super) fn end(call: &OneShot, answer: Result<impl IntoResponse, HttpError>) -> Response {
    with_session(&call.session, answer)
}

pub(super) fn with_session(session: &Session, answer: impl IntoResponse) -> Response {
    ([(SESSION, text::format_session(&session.to_bytes()))], answer).into_response()
}

/// The bytes that the path has after `route`. They need not be text.
pub(super) fn path_after(route: &str, uri: &Uri) -> Result<Vec<u8>, HttpError> {
    decode("path", uri.path().strip_prefix(route).unwrap_or_default())
}

fn decode(part: &str, encoded: &str) -> Result<Vec<u8>, HttpError> {
    let starts_with_hex = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if !encoded.split('%').skip(1).all(starts_with_hex) {
        return Err(HttpError::bad_request(format!(
            "the {part} has a % without two hexadecimal digits; write % as %25"
        )));
    }
    Ok(percent_decode_str(encoded).collect())
}

#[derive(Default)]
pub(super) struct Query {
    freshness: Freshness,
    pub ttl_millis: Option<u64>,
    pub r#type: v1::Type,
}

impl Query {
    /// Other parameters are refused, since they may be a typo or the rest of a key with a `?`.
    pub fn of(head: &Parts) -> Result<Self, HttpError> {
        let mut query = Self::default();
        for parameter in parameters(head) {
            match parameter.split_once('=') {
                Some(("consistency", "fresh")) => query.freshness = Freshness::Fresh,
                Some(("consistency", "cached")) => query.freshness = Freshness::Cached,
                Some(("ttl", ttl)) if head.method == Method::PUT => {
                    query.ttl_millis = Some(text::parse_ttl_millis(ttl).map_err(HttpError::bad_request)?);
                }
                Some(("type", name)) if head.method == Method::PUT => {
                    query.r#type = v1::Type::named(name).map_err(HttpError::bad_request)?;
                }
                _ => {
                    return Err(HttpError::bad_request(
                        "the query takes database, consistency=fresh or consistency=cached, and a PUT's takes ttl and \
                         type; write a ? in a key as %3F",
                    ));
                }
            }
        }
        Ok(query)
    }
}

/// A query whose values may be any bytes. As in a form, `+` is a space.
pub(super) struct Parameters<'a>(BTreeMap<&'a str, Vec<u8>>);

impl<'a> Parameters<'a> {
    /// Other names, and a name that comes twice, are refused.
    pub fn of(head: &'a Parts, names: &[&str]) -> Result<Self, HttpError> {
        let mut values = BTreeMap::new();
        for parameter in parameters(head) {
            let known = parameter
                .split_once('=')
                .filter(|(name, _)| names.contains(name) && !values.contains_key(name));
            let (name, value) = known.ok_or_else(|| {
                let names = names.join(", ");
                HttpError::bad_request(format!(
                    "the query takes each of these once: {names}; write a & in a key as %26"
                ))
            })?;
            values.insert(name, decode("query", &value.replace('+', " "))?);
        }
        Ok(Self(values))
    }

    pub fn take(&mut self, name: &str) -> Option<Vec<u8>> {
        self.0.remove(name)
    }
}

pub(super) fn session(head: &Parts) -> Result<Session, Error> {
    let Some(header) = head.headers.get(SESSION) else { return Ok(Session::default()) };
    Session::from_bytes(&header.to_str().ok().and_then(text::parse_session).ok_or(Error::BadSession)?)
}

//! What the front ends share: failures, admission, and the one way to run a one-shot request.

mod admission;
pub(crate) mod one_shot;
pub(crate) mod wire;

use axum::http::header::CONTENT_TYPE;
use axum::http::{Extensions, HeaderMap};
use gmu_engine::{Error, ErrorKind};
use gmu_host::security::Role;

pub(crate) use self::admission::Admission;

/// A failed request, before a front end gives it a status of its own.
#[derive(Debug)]
pub(crate) struct Failure {
    pub kind: ErrorKind,
    pub code: &'static str,
    pub message: String,
}

impl Failure {
    /// A request that does not have the form of one.
    pub fn bad_request(message: impl Into<String>) -> Self {
        Self { kind: ErrorKind::Invalid, code: "bad_request", message: message.into() }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { kind: error.kind(), code: error.code(), message: error.to_string() }
    }
}

/// The role that the guard found.
pub(crate) fn role_in(extensions: &Extensions) -> Role {
    extensions.get().copied().unwrap_or(Role::ReadOnly)
}

pub(crate) fn is_grpc(headers: &HeaderMap) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

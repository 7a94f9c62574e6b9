//! What the front ends share: failures, admission, and the one way to run a one-shot request.

mod admission;
pub(crate) mod entries;
pub(crate) mod one_shot;
pub(crate) mod wire;

use axum::http::header::CONTENT_TYPE;
use axum::http::{Extensions, HeaderMap};
use gmu_engine::{Database, Error, ErrorKind, Key};
use gmu_host::Handle;
use gmu_host::security::Role;
use gmu_intent::ClusterVersion;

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

/// Refuses a write that would store a header while some node may be unable to read one.
pub(crate) fn check_collections_allowed(handle: &Handle) -> Result<(), Failure> {
    check_version(handle, "writing this collection")
}

/// Refuses a feature of cluster version 2 in a cluster of version 1.
pub(crate) fn check_version(handle: &Handle, feature: &'static str) -> Result<(), Failure> {
    handle.cluster_version().require(ClusterVersion::SECOND, feature).map_err(|awaits| {
        // A node that is not ready may not know the version yet.
        match handle.is_ready() {
            true => Failure { kind: ErrorKind::Invalid, code: "awaits_version", message: awaits.to_string() },
            false => Error::NotServing.into(),
        }
    })
}

/// Whom the guard has let in, and to which database.
#[derive(Clone, Copy)]
pub(crate) struct Caller {
    pub role: Role,
    pub database: Database,
}

impl Caller {
    pub fn of(extensions: &Extensions) -> Self {
        *extensions.get().expect("every request for keys passes through the guard")
    }

    pub fn key(self, bytes: &[u8]) -> Result<Key, Error> {
        Key::in_database(self.database, bytes)
    }
}

pub(crate) fn is_grpc(headers: &HeaderMap) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

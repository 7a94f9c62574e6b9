//! Failures as gRPC statuses.

use gmu_engine::{ErrorKind, Session};
use gmu_host::security::Denial;
use gmu_proto::{CODE_TRAILER, SESSION_TRAILER};
use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

use crate::front::Failure;

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        let code = match failure.kind {
            ErrorKind::Invalid => Code::InvalidArgument,
            ErrorKind::TooLarge => Code::OutOfRange,
            ErrorKind::Aborted => Code::Aborted,
            ErrorKind::Unavailable => Code::Unavailable,
            ErrorKind::Full => Code::ResourceExhausted,
            ErrorKind::Unknown => Code::Unknown,
        };
        coded(Self::new(code, failure.message), failure.code)
    }
}

pub(crate) fn denied(denial: Denial) -> Status {
    let code = if denial.is_about_identity() { Code::Unauthenticated } else { Code::PermissionDenied };
    coded(Status::new(code, denial.to_string()), denial.code())
}

fn coded(mut status: Status, code: &'static str) -> Status {
    status.metadata_mut().insert(CODE_TRAILER, MetadataValue::from_static(code));
    status
}

pub(super) fn failed<F: Into<Failure>>(failure: F) -> Status {
    failure.into().into()
}

/// After a conflict the session holds the winner's clock, without which a cached retry would lose again.
pub(super) fn failed_in(session: &Session, failure: impl Into<Failure>) -> Status {
    let mut status = failed(failure);
    status.metadata_mut().insert_bin(SESSION_TRAILER, MetadataValue::from_bytes(&session.to_bytes()));
    status
}

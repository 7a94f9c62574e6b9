//! Why a call failed, and whether it may have written.

use std::{error::Error as StdError, fmt::Display, iter};

use gmu_proto::CODE_TRAILER;
use tonic::{Code, ConnectError, Status};

use crate::TransactionId;

/// A call that failed for good, or until its timeout. Nothing was written, unless the kind is
/// [`ErrorKind::Unknown`].
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    code: String,
    message: String,
    /// Whether a write that failed this way may have committed. A caller never sees it set on another
    /// kind than `Unknown`.
    in_doubt: bool,
    id: Option<Box<TransactionId>>,
}

/// The families of errors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request is wrong.
    Invalid,
    /// The token is missing, wrong or too weak, or the cluster requires TLS.
    Denied,
    /// The request passes a size limit.
    TooLarge,
    /// The transaction lost a conflict, or its snapshot.
    Aborted,
    /// No node could serve the request.
    Unavailable,
    /// A node's memory or disk is full.
    Full,
    /// The transaction may have committed. See [`Error::transaction_id`].
    Unknown,
}

impl Error {
    /// The error's family.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// A stable name for the cause, such as `value_too_large`.
    pub fn code(&self) -> &str {
        &self.code
    }

    /// What to give [`Client::look_up`](crate::Client::look_up) when the outcome is unknown.
    pub fn transaction_id(&self) -> Option<&TransactionId> {
        self.id.as_deref()
    }

    pub(crate) fn new(kind: ErrorKind, code: &str, message: impl Display) -> Self {
        let in_doubt = kind == ErrorKind::Unknown;
        Self { kind, code: code.to_owned(), message: message.to_string(), in_doubt, id: None }
    }

    /// A refusal that the client makes in a node's place.
    pub(crate) fn refused(cause: gmu_engine::Error) -> Self {
        let too_large = cause.kind() == gmu_engine::ErrorKind::TooLarge;
        Self::new(if too_large { ErrorKind::TooLarge } else { ErrorKind::Invalid }, cause.code(), cause)
    }

    /// The request was never sent.
    pub(crate) fn unreachable(endpoint: &str, cause: impl Display) -> Self {
        Self::new(ErrorKind::Unavailable, "unreachable", format!("cannot connect to {endpoint}: {cause}"))
    }

    /// The request may have been sent, and no answer came.
    pub(crate) fn unanswered(endpoint: &str, cause: impl Display) -> Self {
        let message = format!("no answer from {endpoint}: {cause}");
        Self { in_doubt: true, ..Self::new(ErrorKind::Unavailable, "no_answer", message) }
    }

    /// The outcome of `id` is in doubt, and this error kept the client from finding it out.
    pub(crate) fn into_unknown(self, id: &TransactionId) -> Self {
        let message = format!("the transaction may or may not have committed ({self})");
        Self { id: Some(id.clone().into()), ..Self::new(ErrorKind::Unknown, "unknown", message) }
    }

    /// The error of a transaction that is now known not to have committed.
    pub(crate) fn settled(self) -> Self {
        match self.kind {
            ErrorKind::Unknown => Self::out_of_time(),
            _ => Self { in_doubt: false, ..self },
        }
    }

    /// The call's time ran out with nothing committed.
    pub(crate) fn out_of_time() -> Self {
        Self::new(ErrorKind::Unavailable, "timeout", "the transaction did not commit in time; try again")
    }

    pub(crate) fn from_status(endpoint: &str, status: &Status) -> Self {
        if let Some(code) = status.metadata().get(CODE_TRAILER).and_then(|code| code.to_str().ok()) {
            return Self::new(kind_of(status.code()), code, status.message());
        }
        if status.code() == Code::Unimplemented {
            let message = format!("{endpoint} does not serve this gRPC call; check the host and the port");
            return Self::new(ErrorKind::Invalid, "wrong_endpoint", message);
        }
        let causes = || iter::successors(status.source(), |&cause| cause.source());
        let cause = causes().last().map_or_else(|| status.message().to_owned(), ToString::to_string);
        if causes().any(|cause| cause.is::<ConnectError>()) {
            Self::unreachable(endpoint, cause)
        } else {
            Self::unanswered(endpoint, cause)
        }
    }

    pub(crate) fn in_doubt(&self) -> bool {
        self.in_doubt
    }

    pub(crate) fn is_retryable(&self) -> bool {
        matches!(self.kind, ErrorKind::Aborted | ErrorKind::Unavailable | ErrorKind::Unknown)
    }

    /// Whether another node may do better. Overload is left out, because new connections add to it.
    pub(crate) fn blames_node(&self) -> bool {
        matches!(self.kind, ErrorKind::Unavailable | ErrorKind::Unknown)
            && ![gmu_engine::Error::Overloaded.code(), gmu_engine::Error::Evicting.code()]
                .contains(&&*self.code)
    }
}

fn kind_of(code: Code) -> ErrorKind {
    match code {
        Code::Unauthenticated | Code::PermissionDenied => ErrorKind::Denied,
        Code::OutOfRange => ErrorKind::TooLarge,
        Code::Aborted => ErrorKind::Aborted,
        Code::Unavailable => ErrorKind::Unavailable,
        Code::ResourceExhausted => ErrorKind::Full,
        Code::Unknown => ErrorKind::Unknown,
        _ => ErrorKind::Invalid,
    }
}

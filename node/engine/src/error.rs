//! Why a request failed, and what the caller may do next.

use serde::{Deserialize, Serialize};

use crate::limits::{
    MAX_ID_BYTES, MAX_KEY_BYTES, MAX_TRANSACTION_AGE, MAX_TRANSACTION_BYTES, MAX_TRANSACTION_KEYS,
    MAX_VALUE_BYTES,
};

/// A failed request. Nothing was written, unless the error is [`Error::Unknown`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum Error {
    #[error("the key is empty; give at least one byte")]
    EmptyKey,
    #[error("the key has {0} bytes; the limit is {MAX_KEY_BYTES}")]
    KeyTooLarge(usize),
    #[error("the value has {0} bytes; the limit is {MAX_VALUE_BYTES}")]
    ValueTooLarge(usize),
    #[error(
        "the transaction reads or writes more than {MAX_TRANSACTION_KEYS} keys or {MAX_TRANSACTION_BYTES} \
         bytes; split it"
    )]
    TransactionTooLarge,
    #[error("the transaction is read-only, so it cannot write")]
    ReadOnly,
    #[error("the transaction has ended; begin another")]
    Ended,
    #[error("the session token is damaged or belongs to another cluster; start a new session")]
    BadSession,
    #[error("a transaction id must have 1 to {MAX_ID_BYTES} bytes")]
    BadId,
    #[error("this transaction id was looked up as not committed, or a later one replaced it; use a new id")]
    IdRetired,
    #[error("another transaction changed or locked a key of this one; run it again")]
    Conflict,
    #[error("the cluster's members changed while the transaction ran; run it again")]
    ViewChanged,
    #[error(
        "the transaction is too old: it may last {} s, and the versions that it needs must still exist; \
         run it again", MAX_TRANSACTION_AGE.as_secs()
    )]
    TooOld,
    #[error("this node is not serving, because it is joining, leaving or cut off; try again or use another")]
    NotServing,
    #[error("no replica of partition {0} is available; try again when one of its nodes is back")]
    PartitionUnavailable(u8),
    #[error("a replica did not answer in time; try again")]
    Timeout,
    #[error("the node has too many requests in progress; slow down and try again")]
    Overloaded,
    #[error("a node's memory is full; delete keys, add nodes or raise the memory limit")]
    MemoryFull,
    #[error("a node's disk is full; delete keys, add nodes or grow the volumes")]
    DiskFull,
    #[error("the transaction may or may not have committed; look up its id, or repeat it with the same id")]
    Unknown,
    #[error("partition {0} has fewer copies in sync than minCopies; try again when a node is back")]
    TooFewCopies(u8),
    #[error("a node is evicting keys to make room, and has not kept up; try again")]
    Evicting,
    // Those below arise on the node that a client has called, and no message carries them.
    #[error(
        "the collection has more than {MAX_VALUE_BYTES} bytes; read it with Redis commands, or scan it in parts"
    )]
    CollectionTooLarge,
    #[error(
        "the value does not fit the collection: that has another type, or a stream has a later id or lacks a group \
         or a consumer that the value names"
    )]
    Misfit,
    #[error("the pages of a collection do not fit its header; delete the key, or restore it from a backup")]
    Damaged,
    #[error("the cursor is damaged or belongs to another cluster; watch without one")]
    BadCursor,
    #[error(
        "the nodes no longer have all the changes since this cursor; list the keys again, and watch from there"
    )]
    CursorTooOld,
    #[error("the change feed needs cluster version 2; finish the upgrade of all nodes first")]
    NoFeed,
}

/// The families of errors, which front ends map to their own status codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// The request is wrong.
    Invalid,
    /// The request passes a size limit.
    TooLarge,
    /// The transaction did not commit, and running it again here is likely to work.
    Aborted,
    /// The transaction did not commit. It may work later or on another node.
    Unavailable,
    /// The transaction did not commit, and cannot until there is room.
    Full,
    /// The transaction may have committed.
    Unknown,
}

impl Error {
    /// A stable name for programs, also the `reason` of `gmu_aborts_total`.
    pub fn code(&self) -> &'static str {
        self.classify().0
    }

    /// The error's family.
    pub fn kind(&self) -> ErrorKind {
        self.classify().1
    }

    fn classify(&self) -> (&'static str, ErrorKind) {
        use ErrorKind::{Aborted, Full, Invalid, TooLarge, Unavailable, Unknown};
        match self {
            Self::EmptyKey => ("empty_key", Invalid),
            Self::KeyTooLarge(_) => ("key_too_large", Invalid),
            Self::ValueTooLarge(_) => ("value_too_large", TooLarge),
            Self::TransactionTooLarge => ("transaction_too_large", TooLarge),
            Self::CollectionTooLarge => ("value_too_large", TooLarge),
            Self::Misfit => ("misfit", Invalid),
            Self::Damaged => ("damaged", Invalid),
            Self::BadCursor => ("bad_cursor", Invalid),
            Self::CursorTooOld => ("too_old", Invalid),
            Self::NoFeed => ("no_feed", Invalid),
            Self::ReadOnly => ("read_only", Invalid),
            Self::Ended => ("ended", Invalid),
            Self::BadSession => ("bad_session", Invalid),
            Self::BadId => ("bad_id", Invalid),
            Self::IdRetired => ("id_retired", Invalid),
            Self::Conflict => ("conflict", Aborted),
            Self::ViewChanged => ("view_changed", Aborted),
            Self::TooOld => ("too_old", Aborted),
            Self::NotServing => ("not_serving", Unavailable),
            Self::PartitionUnavailable(_) => ("partition_unavailable", Unavailable),
            Self::TooFewCopies(_) => ("too_few_copies", Unavailable),
            Self::Timeout => ("timeout", Unavailable),
            Self::Overloaded => ("overloaded", Unavailable),
            Self::Evicting => ("evicting", Unavailable),
            Self::MemoryFull => ("memory_full", Full),
            Self::DiskFull => ("disk_full", Full),
            Self::Unknown => ("unknown", Unknown),
        }
    }
}

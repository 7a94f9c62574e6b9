//! One write of a commit, as the change feed gives it.

use serde::{Deserialize, Serialize};

use crate::ids::VersionId;
use crate::key::Key;
use crate::value::Value;
use crate::version::{Write, bytes_of};

/// A write that has been applied.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edit {
    /// The key that was written.
    pub key: Key,
    /// None if the key was deleted.
    pub value: Option<Value>,
    /// The commit that made it.
    pub version: VersionId,
    /// What it came of.
    pub cause: Cause,
}

/// What an edit came of, as far as the value before it tells.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cause {
    /// A put or a delete.
    #[default]
    Write,
    /// The key got another deadline, and kept its bytes.
    Deadline,
    /// The key was deleted after its deadline had passed.
    Expiry,
}

impl Cause {
    /// `began_unix_micros` is when the transaction began, so every replica comes to the same result.
    pub fn of(old: Option<&Value>, new: Option<&Value>, began_unix_micros: u64) -> Self {
        match (old, new) {
            (Some(old), None) if old.is_overdue(began_unix_micros) => Self::Expiry,
            (Some(old), Some(new))
                if old.deadline != new.deadline
                    && !old.is_overdue(began_unix_micros)
                    && (old.kind, &old.bytes) == (new.kind, &new.bytes) =>
            {
                Self::Deadline
            }
            _ => Self::Write,
        }
    }
}

impl Edit {
    pub(crate) fn new((key, value): Write, version: VersionId, cause: Cause) -> Self {
        Self { key, value, version, cause }
    }

    /// The size of its key and value.
    pub fn bytes(&self) -> usize {
        self.key.as_bytes().len() + bytes_of(&self.value)
    }
}

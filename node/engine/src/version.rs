//! Versions of keys.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::clock::{Snapshot, VectorClock};
use crate::ids::{Epoch, VersionId};
use crate::key::Key;
use crate::value::Value;

/// A value as users get it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stored {
    /// What was put.
    pub value: Value,
    /// The commit that put it.
    pub version: VersionId,
}

/// A put, or a delete if there is no value.
pub type Write = (Key, Option<Value>);

pub(crate) fn write_bytes((key, value): &Write) -> usize {
    key.as_bytes().len() + bytes_of(value)
}

pub(crate) fn bytes_of(value: &Option<Value>) -> usize {
    value.as_ref().map_or(0, |value| value.bytes.len())
}

/// A commit's clock. Large versions share it, and packed ones hold a copy.
#[derive(Debug, Serialize, Deserialize)]
pub struct CommitClock {
    pub(crate) epoch: Epoch,
    pub(crate) clock: VectorClock,
}

/// One state of a key.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Version {
    pub(crate) id: VersionId,
    /// None if the key is absent.
    pub(crate) value: Option<Value>,
    /// A version with no clock, or with one of an earlier epoch, is visible to everyone.
    pub(crate) commit_clock: Option<Arc<CommitClock>>,
}

impl Version {
    /// Its clock, unless it is from before `epoch`.
    pub(crate) fn clock(&self, epoch: Epoch) -> Option<&VectorClock> {
        self.commit_clock.as_ref().filter(|it| it.epoch == epoch).map(|it| &it.clock)
    }

    pub(crate) fn is_visible(&self, epoch: Epoch, snapshot: &Snapshot) -> bool {
        self.clock(epoch).is_none_or(|clock| snapshot.sees(clock))
    }

    /// The same version, without its clock if that is of another epoch.
    pub(crate) fn within(self, epoch: Epoch) -> Self {
        Self { commit_clock: self.commit_clock.filter(|it| it.epoch == epoch), ..self }
    }

    /// Tells this version of this key from any other. Disks store sums of it, so it must never change.
    pub(crate) fn digest(&self, key: &Key) -> u64 {
        xxh3_64_with_seed(key.encoded(), self.id.0)
    }

    pub(crate) fn value_bytes(&self) -> usize {
        bytes_of(&self.value)
    }

    pub(crate) fn is_overdue(&self, unix_micros: u64) -> bool {
        self.value.as_ref().is_some_and(|value| value.is_overdue(unix_micros))
    }

    pub(crate) fn into_stored(self) -> Option<Stored> {
        self.value.map(|value| Stored { value, version: self.id })
    }
}

/// The bytes of the values that are present.
pub fn stored_bytes(values: &[Option<Stored>]) -> usize {
    values.iter().flatten().map(|stored| stored.value.bytes.len()).sum()
}

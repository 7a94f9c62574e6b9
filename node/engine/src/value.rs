//! What a key holds.

use std::num::NonZeroU64;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// Bytes, with what they mean and when they end.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Value {
    /// The bytes that were put.
    pub bytes: Bytes,
    /// How front ends read them.
    pub kind: Kind,
    /// When the key expires, if ever.
    pub deadline: Option<Deadline>,
}

/// The type of a value. The engine only keeps it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// Any bytes.
    #[default]
    String,
    /// Fields and their values, all in this one value.
    Hash,
    /// The header of a hash whose fields are in a tree of pages. This kind and all below need cluster version 2.
    PagedHash,
    /// The header of a list.
    List,
    /// The header of a set.
    Set,
    /// The header of a sorted set.
    SortedSet,
    /// The header of a stream.
    Stream,
}

/// The last millisecond of a key's life, on the wall clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Deadline(NonZeroU64);

impl Kind {
    /// Whether a value of this kind is the header of a collection, which no client may see.
    pub fn is_header(self) -> bool {
        !matches!(self, Self::String | Self::Hash)
    }
}

impl Deadline {
    /// Kept within what the Redis protocol can express.
    pub fn at(unix_millis: u64) -> Self {
        Self(NonZeroU64::new(unix_millis.min(i64::MAX as u64)).unwrap_or(NonZeroU64::MIN))
    }

    /// Never zero.
    pub fn unix_millis(self) -> u64 {
        self.0.get()
    }

    pub(crate) fn has_passed(self, unix_micros: u64) -> bool {
        self.unix_millis() < unix_micros / 1000
    }
}

impl Value {
    /// The id of a collection's pages, if it has any: their partition, and the name in their owner key. A header begins
    /// with that id, after one byte with its length.
    pub(crate) fn pages_id(&self) -> Option<&[u8]> {
        let (&length, rest) = self.bytes.split_first().filter(|_| self.kind.is_header())?;
        rest.get(..length.into()).filter(|id| !id.is_empty())
    }

    /// Whether its deadline has passed.
    pub fn is_overdue(&self, unix_micros: u64) -> bool {
        self.deadline.is_some_and(|deadline| deadline.has_passed(unix_micros))
    }
}

impl<B: Into<Bytes>> From<B> for Value {
    fn from(bytes: B) -> Self {
        Self { bytes: bytes.into(), ..Self::default() }
    }
}

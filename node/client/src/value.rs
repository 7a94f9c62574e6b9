//! What a read returns.

use std::fmt;

use bytes::Bytes;
use gmu_proto::{text, v1};

/// The value of a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stored {
    /// The bytes that were put.
    pub value: Bytes,
    /// The commit that put them.
    pub version: Version,
    /// When the key expires, in milliseconds since 1970, if it does.
    pub expires_unix_millis: Option<u64>,
    /// Whether the bytes are a hash that the Redis protocol wrote: its fields and values as netstrings.
    pub is_hash: bool,
}

/// Names a commit, and so the values that it put. Versions have no order. One prints as HTTP's `ETag`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Version(pub u64);

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&text::format_version(self.0))
    }
}

impl Stored {
    pub(crate) fn from_wire(stored: v1::Stored) -> Self {
        let (is_hash, expires_unix_millis) = (stored.r#type() == v1::Type::Hash, stored.expires_unix_millis);
        Self { value: stored.value, version: Version(stored.version), expires_unix_millis, is_hash }
    }

    pub(crate) fn from_engine(values: Vec<Option<gmu_engine::Stored>>) -> Vec<Option<Self>> {
        let own = |gmu_engine::Stored { value, version }| Self {
            value: value.bytes,
            version: Version(version.0),
            expires_unix_millis: value.deadline.map(gmu_engine::Deadline::unix_millis),
            is_hash: value.kind == gmu_engine::Kind::Hash,
        };
        values.into_iter().map(|stored| stored.map(own)).collect()
    }

    pub(crate) fn from_reads(reads: Vec<v1::Read>) -> Vec<Option<Self>> {
        reads.into_iter().map(|read| read.stored.map(Self::from_wire)).collect()
    }
}

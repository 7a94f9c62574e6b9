//! What a read returns.

use std::fmt;

use bytes::Bytes;
use gmu_proto::{text, v1};

/// The value of a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stored {
    /// The bytes that were put, or the elements of a collection as [`Kind`] describes them.
    pub value: Bytes,
    /// The commit that put them.
    pub version: Version,
    /// When the key expires, in milliseconds since 1970, if it does.
    pub expires_unix_millis: Option<u64>,
    /// What the bytes mean.
    pub kind: Kind,
    /// Whether `kind` is [`Kind::Hash`].
    pub is_hash: bool,
    /// It is a part of a collection, and the scan's next entry has more of it.
    #[doc(hidden)] // For backups and exports.
    pub more: bool,
}

/// The type of a value. Later releases may add more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// Any bytes.
    #[default]
    String,
    /// A hash of the Redis protocol: its fields and their values, as netstrings.
    Hash,
    /// A list: its elements, as netstrings.
    List,
    /// A set: its members, as netstrings.
    Set,
    /// A sorted set: its members and their scores, as netstrings.
    SortedSet,
    /// A stream: its entries, counters, groups, consumers and pending entries, as netstrings.
    Stream,
}

#[doc(hidden)]
impl From<v1::Type> for Kind {
    fn from(kind: v1::Type) -> Self {
        match kind {
            v1::Type::String => Self::String,
            v1::Type::Hash => Self::Hash,
            v1::Type::List => Self::List,
            v1::Type::Set => Self::Set,
            v1::Type::SortedSet => Self::SortedSet,
            v1::Type::Stream => Self::Stream,
        }
    }
}

#[doc(hidden)]
impl From<Kind> for v1::Type {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::String => Self::String,
            Kind::Hash => Self::Hash,
            Kind::List => Self::List,
            Kind::Set => Self::Set,
            Kind::SortedSet => Self::SortedSet,
            Kind::Stream => Self::Stream,
        }
    }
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
    fn new(value: Bytes, kind: Kind, version: u64, expires_unix_millis: Option<u64>) -> Self {
        Self {
            value,
            version: Version(version),
            expires_unix_millis,
            kind,
            is_hash: kind == Kind::Hash,
            more: false,
        }
    }

    pub(crate) fn from_wire(stored: v1::Stored) -> Self {
        let kind = stored.r#type().into();
        Self {
            more: stored.more,
            ..Self::new(stored.value, kind, stored.version, stored.expires_unix_millis)
        }
    }

    /// None if one of them is the header of a collection. A client may not read pages, so it must ask a node.
    pub(crate) fn from_engine(values: Vec<Option<gmu_engine::Stored>>) -> Option<Vec<Option<Self>>> {
        let own = |gmu_engine::Stored { value, version }| {
            let kind = match value.kind {
                gmu_engine::Kind::String => Kind::String,
                gmu_engine::Kind::Hash => Kind::Hash,
                _ => return None,
            };
            Some(Self::new(
                value.bytes,
                kind,
                version.0,
                value.deadline.map(gmu_engine::Deadline::unix_millis),
            ))
        };
        values.into_iter().map(|stored| stored.map_or(Some(None), |stored| own(stored).map(Some))).collect()
    }

    pub(crate) fn from_reads(reads: Vec<v1::Read>) -> Vec<Option<Self>> {
        reads.into_iter().map(|read| read.stored.map(Self::from_wire)).collect()
    }
}

//! Keys, and the partitions that they belong to.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use xxhash_rust::xxh3::xxh3_64;

use crate::Error;
use crate::ids::PartitionId;
use crate::limits::MAX_KEY_BYTES;

/// Users' keys and the store's own live side by side, and can never be mistaken for each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Space {
    User = 0,
    Receipt = 1,
    Script = 2,
}

/// A key: 1 to 4,096 bytes of any kind.
// The layout is one byte of partition, one of space, then the bytes. It is also the layout on disk.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(Arc<[u8]>);

impl Key {
    /// Checks the length. Keys with the same `{tag}` share their nodes.
    pub fn new(bytes: &[u8]) -> Result<Self, Error> {
        match bytes.len() {
            0 => Err(Error::EmptyKey),
            1..=MAX_KEY_BYTES => Ok(Self::within(partition_of(bytes), Space::User, bytes)),
            length => Err(Error::KeyTooLarge(length)),
        }
    }

    /// The hidden key that holds the script with this digest.
    pub fn of_script(digest: &[u8; 40]) -> Self {
        Self::within(partition_of(digest), Space::Script, digest)
    }

    pub(crate) fn within(partition: PartitionId, space: Space, bytes: &[u8]) -> Self {
        Self([partition.0, space as u8].iter().chain(bytes).copied().collect())
    }

    /// The bytes that the user gave.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0[2..]
    }

    /// The partition that holds it.
    pub fn partition(&self) -> PartitionId {
        PartitionId(self.0[0])
    }

    pub(crate) fn is_in(&self, space: Space) -> bool {
        self.0[1] == space as u8
    }

    /// Whether it is not one of the store's hidden keys.
    pub fn is_users(&self) -> bool {
        self.is_in(Space::User)
    }

    /// Receipts are never cached, and count against no limit of their transaction.
    pub(crate) fn is_receipt(&self) -> bool {
        self.is_in(Space::Receipt)
    }

    /// The form that is stored and sent.
    pub fn encoded(&self) -> &[u8] {
        &self.0
    }

    /// The inverse of [`Key::encoded`].
    pub fn decode(encoded: &[u8]) -> Option<Self> {
        (encoded.len() >= 2).then(|| Self(encoded.into()))
    }
}

/// Stored data depends on this function: it must never change.
pub(crate) fn partition_of(bytes: &[u8]) -> PartitionId {
    PartitionId(xxh3_64(tag(bytes).unwrap_or(bytes)) as u8)
}

/// As in Redis: what stands between the first `{` and the next `}`, if anything does.
pub(crate) fn tag(bytes: &[u8]) -> Option<&[u8]> {
    let rest = &bytes[bytes.iter().position(|&byte| byte == b'{')? + 1..];
    let tag = &rest[..rest.iter().position(|&byte| byte == b'}')?];
    (!tag.is_empty()).then_some(tag)
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.as_bytes().escape_ascii())
    }
}

impl Serialize for Key {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Key {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::decode(<&[u8]>::deserialize(deserializer)?).ok_or_else(|| de::Error::custom("key too short"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tags_follow_redis() {
        assert_eq!(tag(b"a{user}b{c}"), Some(&b"user"[..]));
        assert_eq!(tag(b"a{{b}}"), Some(&b"{b"[..]));
        assert_eq!(tag(b"a{}{b}"), None);
        assert_eq!(tag(b"a}b{"), None);
        assert_eq!(partition_of(b"{user}:1"), partition_of(b"user"));
    }

    #[test]
    fn lengths_are_checked() {
        assert_eq!(Key::new(b""), Err(Error::EmptyKey));
        assert_eq!(Key::new(&[0; 4096]).unwrap().as_bytes().len(), 4096);
        assert_eq!(Key::new(&[0; 4097]), Err(Error::KeyTooLarge(4097)));
    }
}

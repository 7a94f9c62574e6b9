//! Keys, and the partitions that they belong to.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use xxhash_rust::xxh3::xxh3_64;

use crate::Error;
use crate::database::{Database, Databases};
use crate::ids::PartitionId;
use crate::limits::MAX_KEY_BYTES;

/// Users' keys and the store's own live side by side, and can never be mistaken for each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Space {
    User = 0,
    Receipt = 1,
    Script = 2,
    Page = 3,
    Owner = 4,
    Setting = 5,
}

/// In any database but the first, the byte of a user's key or of a receipt is one of these plus the database's number.
const NUMBERED_USERS: u8 = 0x10;
const NUMBERED_RECEIPTS: u8 = 0x20;

impl Space {
    /// The spaces that a backup holds, in order. A receipt means nothing in another cluster.
    pub fn backed_up() -> impl Iterator<Item = (Self, Database)> {
        let first = [Self::User, Self::Script, Self::Page, Self::Owner, Self::Setting];
        let numbered = Databases::ALL.iter().skip(1).map(|database| (Self::User, database));
        first.into_iter().map(|space| (space, Database::FIRST)).chain(numbered)
    }

    /// The byte that stands for it in a key. Only users' keys and receipts belong to a database.
    pub fn byte(self, database: Database) -> u8 {
        match (self, database.number()) {
            (Self::User, number @ 1..) => NUMBERED_USERS + number,
            (Self::Receipt, number @ 1..) => NUMBERED_RECEIPTS + number,
            _ => self as u8,
        }
    }
}

/// A key: up to 4,096 bytes of any kind. Only the Redis protocol can name the empty one.
// The layout is one byte of partition, one of space, then the bytes. It is also the layout on disk.
#[derive(Clone, PartialEq, Eq)]
pub struct Key(Encoded);

/// What fits beside the length in the 24 bytes that a long key takes anyway.
const SHORT_BYTES: usize = 22;

/// A short key needs no allocation, and a table that looks it up follows no pointer.
#[derive(Clone, PartialEq, Eq)]
enum Encoded {
    /// Its length, and its bytes followed by zeros.
    Short(u8, [u8; SHORT_BYTES]),
    Long(Arc<[u8]>),
}

impl Key {
    /// A key of the first database. Keys with the same `{tag}` share their nodes.
    pub fn new(bytes: &[u8]) -> Result<Self, Error> {
        Self::in_database(Database::FIRST, bytes)
    }

    /// A user's key, of a checked length. Its partition is the same in every database.
    pub fn in_database(database: Database, bytes: &[u8]) -> Result<Self, Error> {
        match bytes.len() {
            0 => Err(Error::EmptyKey),
            1..=MAX_KEY_BYTES => {
                Ok(Self::of_parts([partition_of(bytes).0, Space::User.byte(database)], bytes))
            }
            length => Err(Error::KeyTooLarge(length)),
        }
    }

    /// The user's key that has no bytes. It may be written from cluster version 2 on.
    pub fn empty_in(database: Database) -> Self {
        Self::of_parts([partition_of(b"").0, Space::User.byte(database)], b"")
    }

    /// The hidden key that holds the script with this digest.
    pub fn of_script(digest: &[u8; 40]) -> Self {
        Self::within(partition_of(digest), Space::Script, digest)
    }

    /// The hidden key that holds one page of a large collection.
    pub fn of_page(partition: u8, name: &[u8]) -> Self {
        Self::within(PartitionId(partition), Space::Page, name)
    }

    /// The hidden key that says which user's key a large collection's pages belong to.
    pub fn of_owner(partition: u8, name: &[u8]) -> Self {
        Self::within(PartitionId(partition), Space::Owner, name)
    }

    /// The hidden key that holds a setting of the whole cluster. It may be written from cluster version 2 on.
    pub fn of_setting(name: &str) -> Self {
        Self::within(partition_of(name.as_bytes()), Space::Setting, name.as_bytes())
    }

    pub(crate) fn within(partition: PartitionId, space: Space, bytes: &[u8]) -> Self {
        Self::of_parts([partition.0, space as u8], bytes)
    }

    pub(crate) fn of_parts(head: [u8; 2], bytes: &[u8]) -> Self {
        let (mut short, length) = ([0; SHORT_BYTES], head.len() + bytes.len());
        if length > SHORT_BYTES {
            return Self(Encoded::Long(head.iter().chain(bytes).copied().collect()));
        }
        short[..2].copy_from_slice(&head);
        short[2..length].copy_from_slice(bytes);
        Self(Encoded::Short(length as u8, short))
    }

    /// The bytes that the user gave.
    pub fn as_bytes(&self) -> &[u8] {
        &self.encoded()[2..]
    }

    /// The partition that holds it.
    pub fn partition(&self) -> PartitionId {
        PartitionId(self.encoded()[0])
    }

    pub(crate) fn space_byte(&self) -> u8 {
        self.encoded()[1]
    }

    /// For the spaces that belong to no database.
    pub(crate) fn is_in(&self, space: Space) -> bool {
        self.space_byte() == space as u8
    }

    /// None if it is one of the store's hidden keys.
    pub fn database(&self) -> Option<Database> {
        match self.space_byte() {
            0 => Some(Database::FIRST),
            byte => byte.checked_sub(NUMBERED_USERS).filter(|&number| number > 0)?.try_into().ok(),
        }
    }

    /// Whether it is a user's key in one of these databases.
    pub fn is_among(&self, databases: Databases) -> bool {
        self.database().is_some_and(|database| databases.contains(database))
    }

    /// Whether it is not one of the store's hidden keys.
    pub fn is_users(&self) -> bool {
        self.database().is_some()
    }

    /// Whether it is the key of a page or of an owner, whose name begins with the id of a collection.
    pub fn is_of_collection(&self) -> bool {
        self.is_in(Space::Page) || self.is_in(Space::Owner)
    }

    /// Whether a backup can have it. One from [`Key::decode`] may be anything.
    pub fn fits_a_backup(&self) -> bool {
        Space::backed_up().any(|(space, database)| self.space_byte() == space.byte(database))
            && (usize::from(!self.is_users())..=MAX_KEY_BYTES).contains(&self.as_bytes().len())
            && (self.is_of_collection() || self.partition() == partition_of(self.as_bytes()))
    }

    /// Receipts are never cached, and count against no limit of their transaction.
    pub(crate) fn is_receipt(&self) -> bool {
        self.is_in(Space::Receipt) || self.space_byte() > NUMBERED_RECEIPTS
    }

    /// The form that is stored and sent.
    #[inline]
    pub fn encoded(&self) -> &[u8] {
        match &self.0 {
            Encoded::Short(length, bytes) => &bytes[..usize::from(*length)],
            Encoded::Long(bytes) => bytes,
        }
    }

    /// The inverse of [`Key::encoded`].
    pub fn decode(encoded: &[u8]) -> Option<Self> {
        encoded.split_first_chunk().map(|(&head, bytes)| Self::of_parts(head, bytes))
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

impl Ord for Key {
    fn cmp(&self, other: &Self) -> Ordering {
        self.encoded().cmp(other.encoded())
    }
}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.encoded().hash(state);
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.as_bytes().escape_ascii())
    }
}

impl Serialize for Key {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.encoded())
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
    fn short_and_long_keys_sort_and_decode_as_their_bytes_do() {
        let key = |length| Key::within(PartitionId(7), Space::User, &vec![0; length]);
        for length in 0..2 * SHORT_BYTES {
            assert!(key(length) < key(length + 1) && key(length) != key(length + 1));
            assert_eq!(key(length).as_bytes().len(), length);
            assert_eq!(Key::decode(key(length).encoded()), Some(key(length)));
        }
    }

    #[test]
    fn a_database_changes_only_the_byte_of_the_space() {
        assert_eq!(Key::new(b"k").unwrap().encoded()[1..], *b"\0k");
        for database in Databases::ALL.iter().skip(1) {
            let key = Key::in_database(database, b"k").unwrap();
            assert_eq!(key.encoded(), [partition_of(b"k").0, 0x10 + database.number(), b'k']);
            assert!(key.database() == Some(database) && key.fits_a_backup() && !key.is_receipt());
        }
        assert_eq!(Key::of_setting("k").database(), None);
    }

    #[test]
    fn lengths_are_checked() {
        assert_eq!(Key::new(b""), Err(Error::EmptyKey));
        assert!(Key::empty_in(Database::FIRST).fits_a_backup() && !Key::of_setting("").fits_a_backup());
        assert_eq!(Key::new(&[0; 4096]).unwrap().as_bytes().len(), 4096);
        assert_eq!(Key::new(&[0; 4097]), Err(Error::KeyTooLarge(4097)));
    }
}

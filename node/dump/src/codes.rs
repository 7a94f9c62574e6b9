//! The numbers that the formats give a meaning to.

use crc_fast::{CrcAlgorithm, Digest};

/// The length of what an RDB file begins with, such as `REDIS0010`.
pub const HEADER_BYTES: usize = 9;

/// The version of a file or of a payload. Valkey counts from 80, and its codes part from Redis's after version 11.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u16);

impl Version {
    pub(crate) const FIRST_WITH_CHECKSUM: Self = Self(5);
    pub(crate) const REDIS_6: Self = Self(9);
    pub(crate) const REDIS_7: Self = Self(10);
    const NEWEST_OF_REDIS: Self = Self(14);
    const VALKEY_9: Self = Self(80);

    /// None unless these are the first bytes of an RDB file.
    pub fn of_header(header: &[u8]) -> Option<Self> {
        let header = header.get(..HEADER_BYTES)?;
        let digits = header.strip_prefix(b"REDIS").or_else(|| header.strip_prefix(b"VALKEY"))?;
        let digits = str::from_utf8(digits).ok().filter(|text| text.bytes().all(|it| it.is_ascii_digit()))?;
        digits.parse().ok().filter(|&number| number > 0).map(Self)
    }

    pub(crate) fn header(self) -> String {
        if self.is_of_valkey() { format!("VALKEY{:03}", self.0) } else { format!("REDIS{:04}", self.0) }
    }

    pub(crate) fn is_of_valkey(self) -> bool {
        self >= Self::VALKEY_9
    }

    /// A later version is read too: it adds codes, which are refused where they appear, and changes none.
    pub(crate) fn is_known(self) -> bool {
        self <= Self::NEWEST_OF_REDIS || self == Self::VALKEY_9
    }
}

pub(crate) fn checksum() -> Digest {
    Digest::new(CrcAlgorithm::Crc64Redis)
}

/// The first byte of a value: its type and its encoding.
pub(crate) mod value {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const SORTED_SET_WITH_TEXT_SCORES: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const MODULE: u8 = 7;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_OF_INTEGERS: u8 = 11;
    pub const SORTED_SET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_OF_ZIPLISTS: u8 = 14;
    pub const STREAM: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const SORTED_SET_LISTPACK: u8 = 17;
    pub const LIST_OF_LISTPACKS: u8 = 18;
    /// Each later code of a stream has all that the earlier ones have.
    pub const STREAM_WITH_COUNTERS: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_WITH_ACTIVE_TIMES: u8 = 21;
    pub const VALKEY_HASH_WITH_DEADLINES: u8 = 22;
    pub const HASH_WITH_DEADLINES: u8 = 24;
    pub const HASH_LISTPACK_WITH_DEADLINES: u8 = 25;
    pub const STREAM_WITH_PRODUCERS: u8 = 26;
    pub const STREAM_WITH_RELEASED: u8 = 27;
    pub const ARRAY: u8 = 28;
}

/// What a file has between its keys.
pub(crate) mod marker {
    /// In Redis, a module's data about the next key. In Valkey, slots that were on their way to the server.
    pub const KEY_METADATA_OR_SLOT_IMPORT: u8 = 243;
    pub const SLOT_SIZES: u8 = 244;
    pub const FUNCTIONS: u8 = 245;
    pub const MODULE_DATA: u8 = 247;
    pub const IDLE_TIME: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const PROPERTY: u8 = 250;
    pub const TABLE_SIZES: u8 = 251;
    pub const DEADLINE_MILLIS: u8 = 252;
    pub const DEADLINE_SECONDS: u8 = 253;
    pub const DATABASE: u8 = 254;
    pub const END: u8 = 255;
}

/// The first byte of a length of 32 bits, and of one of 64.
pub(crate) const LENGTH_32: u8 = 0x80;
pub(crate) const LENGTH_64: u8 = 0x81;

/// The flags of a stream's entry.
pub(crate) const ENTRY_IS_DELETED: i64 = 1;
pub(crate) const ENTRY_HAS_NODES_FIELDS: i64 = 2;

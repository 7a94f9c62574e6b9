//! The ids of a stream's entries.

use std::fmt;

use crate::Error;

/// A time and a sequence number, written `1700000000000-0`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EntryId {
    /// As a rule, Unix time in milliseconds.
    pub millis: u64,
    /// Tells apart the entries of one millisecond.
    pub sequence: u64,
}

impl EntryId {
    /// The least id. No entry has it.
    pub const MIN: Self = Self { millis: 0, sequence: 0 };
    /// The greatest id.
    pub const MAX: Self = Self { millis: u64::MAX, sequence: u64::MAX };

    /// The id after this one, unless it is the greatest.
    pub fn next(self) -> Option<Self> {
        self.number().checked_add(1).map(Self::of_number)
    }

    /// The id before this one, unless it is the least.
    pub fn previous(self) -> Option<Self> {
        self.number().checked_sub(1).map(Self::of_number)
    }

    fn number(self) -> u128 {
        u128::from(self.millis) << u64::BITS | u128::from(self.sequence)
    }

    fn of_number(number: u128) -> Self {
        Self { millis: (number >> u64::BITS) as u64, sequence: number as u64 }
    }

    /// Bytes that sort as the id does, after a prefix. Each half is its length, then its bytes without leading zeros.
    pub(super) fn after(self, prefix: &[u8]) -> Vec<u8> {
        let mut key = Vec::with_capacity(prefix.len() + 18);
        key.extend_from_slice(prefix);
        for half in [self.millis, self.sequence] {
            let bytes = &half.to_be_bytes()[half.leading_zeros() as usize / 8..];
            key.push(bytes.len() as u8);
            key.extend_from_slice(bytes);
        }
        key
    }

    /// Takes what [`Self::after`] has added.
    pub(super) fn take(encoded: &mut &[u8]) -> Result<Self, Error> {
        let mut half = || {
            let length = usize::from(*encoded.split_off_first()?);
            Some(encoded.split_off(..length)?.iter().fold(0, |half, &byte| half << 8 | u64::from(byte)))
        };
        Ok(Self { millis: half().ok_or(Error::Damaged)?, sequence: half().ok_or(Error::Damaged)? })
    }
}

impl fmt::Display for EntryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.millis, self.sequence)
    }
}

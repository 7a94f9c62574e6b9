//! The keys that one partition has in one database, or among the hidden ones.
//!
//! A flush takes whole sections out, so it costs the same at any size.

use std::collections::BTreeSet;

use super::slot::Slot;
use super::table::Table;
use crate::database::{Count, Database};
use crate::key::{Key, Space};
use crate::value::Deadline;

#[derive(Default)]
pub(super) struct Section {
    pub newest: Table<Slot>,
    /// The same keys, for scans.
    pub in_order: BTreeSet<Key>,
    /// The keys whose newest version expires.
    pub deadlines: BTreeSet<(Deadline, Key)>,
    /// The next three cover the keys that are present.
    pub keys: u64,
    pub bytes: u64,
    pub digest: u64,
}

/// The keys that a flush has taken out of a store. Dropping them frees their memory, which may take seconds.
pub struct Flushed(#[expect(dead_code, reason = "it is only ever dropped")] pub(super) Vec<Section>);

impl Section {
    /// Sections are numbered in the order of their keys: the first database, the hidden keys, the other databases, and
    /// their receipts.
    pub fn number_of(space_byte: u8) -> usize {
        match space_byte {
            0 => 0,
            1..=0x10 => 1,
            0x11..=0x1f => usize::from(space_byte) - 0x0f,
            0x20.. => Database::COUNT + 1,
        }
    }

    pub fn number_of_database(database: Database) -> usize {
        Self::number_of(Space::User.byte(database))
    }

    pub fn count(&self) -> Count {
        Count { keys: self.keys, expiring: self.deadlines.len() as u64 }
    }
}

//! RAM-DUR's state machines. `docs/guides/ram-dur.md` gives the rules, and the server adds Raft, a disk and a network.
//!
//! The *count* is the number of updates that have committed. A snapshot is one value of it.

mod certifier;
mod excerpt;
mod front;
mod memory;
mod page;
#[cfg(test)]
mod tests;
mod turns;
mod undo;

use serde::{Deserialize, Serialize};

pub use self::certifier::{Certifier, WriteSet};
pub use self::excerpt::excerpt;
pub use self::front::{Front, Job, Span};
pub use self::memory::{Memory, Ticket};
pub use self::page::{Draft, Page};
pub use self::turns::Turns;
pub use self::undo::Undo;
use crate::ids::VersionId;
use crate::key::Key;
use crate::message::Age;
use crate::receipt::Receipt;
use crate::version::{Stored, Write, write_bytes};

/// A transaction as it is broadcast. Raft's log stores it, in postcard's encoding, so it must never change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Update {
    /// Also its name, by which a second copy is recognised.
    pub version: VersionId,
    /// Decides who waits for whom.
    pub age: Age,
    /// The count that it read at.
    pub snapshot: u64,
    /// The hashes of the keys that it read.
    pub reads: Vec<u64>,
    /// Its puts and deletes.
    pub writes: Vec<Write>,
}

/// What became of an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// It made this count.
    Committed(u64),
    /// The update that made this count wrote a key that it read.
    Beaten(u64),
    /// Its transaction id was used before.
    Repeated,
    /// Too much has committed since its snapshot.
    TooOld,
}

/// A committed update, on its way to those who keep keys in memory.
#[derive(Debug, Serialize, Deserialize)]
pub struct Delivery {
    /// The count that it made.
    pub count: u64,
    /// The version of its writes.
    pub version: VersionId,
    /// Its puts and deletes.
    pub writes: Vec<Write>,
}

/// A key's value in a snapshot.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fetched {
    /// None if the key is absent.
    pub stored: Option<Stored>,
    /// It stays the newest at least up to this count.
    pub valid_to: u64,
}

impl Update {
    /// About its size.
    pub fn bytes(&self) -> usize {
        8 * self.reads.len() + bytes_of(&self.writes)
    }

    /// Whether it needs room on a disk. Deletes and their receipts are the way out of a full one.
    pub fn puts(&self) -> bool {
        self.writes.iter().any(|(key, value)| value.is_some() && !key.is_receipt())
    }

    /// Whether its receipt shows that its transaction id was used before.
    pub fn is_repeat<E>(&self, mut newest: impl FnMut(&Key) -> Result<Option<Stored>, E>) -> Result<bool, E> {
        for (key, value) in self.writes.iter().filter(|(key, _)| key.is_receipt()) {
            if let (Some(new), Some(old)) = (value, newest(key)?)
                && Receipt::outranks(&old.value, new)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Delivery {
    /// About the memory that it takes.
    pub fn bytes(&self) -> usize {
        bytes_of(&self.writes)
    }
}

fn bytes_of(writes: &[Write]) -> usize {
    writes.iter().map(|write| write_bytes(write) + size_of::<Write>()).sum::<usize>() + size_of::<Update>()
}

fn footprint(key: &Key, stored: &Option<Stored>) -> u64 {
    crate::store::footprint(key, stored.as_ref().map_or(0, |stored| stored.value.bytes.len()))
}

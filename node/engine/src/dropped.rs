//! The collections that may have lost their headers here, so that the sweeper need not search for their pages.

use parking_lot::Mutex;

use crate::key::{Key, Space};
use crate::value::Value;

/// Only so many wait to be taken. The sweeper finds the others by a search.
const MOST_WAITING: usize = 16_384;

/// Watches the writes that a node applies. It gives only hints: it lists live collections too, and a crash empties it.
#[derive(Default)]
pub struct DropLog(Mutex<Dropped>);

/// The hints of some time.
#[derive(Default)]
pub struct Dropped {
    /// Each has the key that was written, and the owner key of the collection.
    pub suspects: Vec<(Key, Key)>,
    /// There were more than it lists.
    pub is_incomplete: bool,
}

impl DropLog {
    /// Looks at a write that has replaced `old`.
    pub fn note_replaced(&self, key: &Key, old: &Value, new: Option<&Value>) {
        let id = old.pages_id().filter(|&id| new.and_then(Value::pages_id) != Some(id));
        if let Some((partition, name)) = id.and_then(<[u8]>::split_first) {
            self.add(key, Key::of_owner(*partition, name));
        }
    }

    /// Looks at a put. One transaction may both make a collection and drop it, and then no header is ever stored.
    pub fn note_put(&self, key: &Key) {
        if key.is_in(Space::Owner) {
            self.add(key, key.clone());
        }
    }

    /// All that it has noted since the last call.
    pub fn take(&self) -> Dropped {
        std::mem::take(&mut self.0.lock())
    }

    fn add(&self, written: &Key, owner: Key) {
        let mut dropped = self.0.lock();
        if dropped.suspects.len() < MOST_WAITING {
            dropped.suspects.push((written.clone(), owner));
        } else {
            dropped.is_incomplete = true;
        }
    }
}

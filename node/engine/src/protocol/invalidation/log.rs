//! The keys that changed lately, for all links together.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included};

use crate::key::Key;
use crate::limits::MAX_CHANGE_LOG_BYTES;

#[derive(Default)]
pub(super) struct Log {
    /// By their stamp in this node's entry.
    keys: BTreeMap<u64, Vec<Key>>,
    bytes: usize,
    /// The highest stamp that is missing, though some link may not have been told of it.
    pub forgotten_to: u64,
}

impl Log {
    pub fn record(&mut self, stamp: u64, key: &Key) {
        self.bytes += listed_bytes(key);
        self.keys.entry(stamp).or_default().push(key.clone());
        while self.bytes > MAX_CHANGE_LOG_BYTES {
            self.forgotten_to = self.forgotten_to.max(self.drop_first());
        }
    }

    pub fn between(&self, from: u64, to: u64) -> impl Iterator<Item = &Key> {
        self.keys.range((Excluded(from), Included(to))).flat_map(|(_, keys)| keys)
    }

    pub fn forget_up_to(&mut self, stamp: u64) {
        while self.keys.first_key_value().is_some_and(|(&first, _)| first <= stamp) {
            self.drop_first();
        }
    }

    fn drop_first(&mut self) -> u64 {
        let (stamp, keys) = self.keys.pop_first().expect("the log is not empty");
        self.bytes -= keys.iter().map(listed_bytes).sum::<usize>();
        stamp
    }
}

/// The memory that a key takes in a list.
pub(crate) fn listed_bytes(key: &Key) -> usize {
    key.encoded().len() + 64
}

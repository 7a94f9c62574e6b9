//! What one cache has been told, and what it needs to hear of.

use foldhash::HashMap;

use super::log::{Log, listed_bytes};
use super::pace::LinkPace;
use crate::key::Key;
use crate::message::Series;
use crate::sets::PartitionSet;
use crate::time::Time;

pub(super) struct Link {
    /// The partitions that it may read from this node.
    partitions: PartitionSet,
    pub series: Series,
    pub told_to: u64,
    pub told_at: Time,
    /// One of our times, and a time that its clock had passed by then.
    pub clocks: Option<(Time, Time)>,
    /// Without it, invalidations name every key that changed.
    pub fetched: Option<Fetched>,
    pub pace: LinkPace,
}

/// The keys that a cache may have linked, each with the validity that it was last given.
#[derive(Default)]
pub(super) struct Fetched {
    keys: HashMap<Key, u64>,
    pub bytes: usize,
}

impl Fetched {
    pub fn insert(&mut self, key: &Key, valid_to: u64) {
        if self.keys.insert(key.clone(), valid_to).is_none() {
            self.bytes += listed_bytes(key);
        }
    }

    /// Whether an invalidation that ends at `to` must name the key. An entry valid that far stays covered even so.
    fn names(&mut self, key: &Key, to: u64) -> bool {
        let Some(&valid_to) = self.keys.get(key) else { return false };
        if valid_to < to {
            self.keys.remove(key);
            self.bytes -= listed_bytes(key);
        }
        true
    }
}

impl Link {
    /// It needs a series before it is of use.
    pub fn new(partitions: PartitionSet, pace: LinkPace) -> Self {
        let (series, told_at) = (Series::NONE, Time::LONG_AGO);
        Self { partitions, series, told_to: 0, told_at, clocks: None, fetched: None, pace }
    }

    /// Makes the cache unlink all that it has from this node, so that neither side needs to remember it.
    pub fn restart(&mut self, series: Series, closed: u64, is_targeted: bool) {
        (self.series, self.told_to, self.told_at) = (series, closed, Time::LONG_AGO);
        self.fetched = is_targeted.then(Fetched::default);
    }

    pub fn fetched_bytes(&self) -> usize {
        self.fetched.as_ref().map_or(0, |fetched| fetched.bytes)
    }

    pub fn needs_log(&self) -> bool {
        self.fetched.as_ref().is_none_or(|fetched| !fetched.keys.is_empty())
    }

    /// The keys for the next invalidation, which ends at `to`.
    pub fn take_changes(&mut self, log: &Log, to: u64) -> Vec<Key> {
        if !self.needs_log() {
            return Vec::new();
        }
        let changed = log.between(self.told_to, to).filter(|key| self.partitions.contains(key.partition()));
        let named = changed.filter(|key| self.fetched.as_mut().is_none_or(|fetched| fetched.names(key, to)));
        let mut keys: Vec<Key> = named.cloned().collect();
        keys.sort_unstable();
        keys.dedup();
        keys
    }
}

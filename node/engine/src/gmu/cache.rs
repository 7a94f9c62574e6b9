//! The cache of remote keys.
//!
//! An entry is known to be its key's newest version up to some value of its source's counter: its validity.
//! Entries that are *linked* share one validity per source, which each invalidation set moves forward for
//! all the keys that it does not name.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use foldhash::quality::FixedState;
use gmu_intent::{CacheSettings, Strategy};
use parking_lot::RwLock;
use quick_cache::sync::DefaultLifecycle;
use quick_cache::{OptionsBuilder, Weighter};

use crate::clock::{Freshness, Snapshot};
use crate::ids::{Epoch, NodeId, RunId};
use crate::key::{Key, Space};
use crate::membership::View;
use crate::message::{Currency, Found, InvalidationSet};
use crate::store::footprint;
use crate::time::Time;
use crate::version::Version;

/// A shard must be able to hold the largest value, so small caches get few.
const BYTES_PER_SHARD: u64 = 16 << 20;
const TYPICAL_ENTRY_BYTES: u64 = 1 << 10;

pub(crate) struct Cache {
    epoch: Epoch,
    entries: quick_cache::sync::Cache<Key, Entry, Footprint, FixedState>,
    shared: Vec<RwLock<SharedValidity>>,
    enabled: AtomicBool,
}

#[derive(Clone)]
struct Entry {
    version: Version,
    valid_to: u64,
    /// The generation of the shared validity that it is linked to.
    link: Option<u64>,
}

#[derive(Clone, Copy)]
struct SharedValidity {
    to: u64,
    /// A lost set starts a new generation, which unlinks every entry at once.
    generation: u64,
    current_at: Time,
}

impl Entry {
    fn is_linked(&self, shared: &SharedValidity) -> bool {
        self.link == Some(shared.generation)
    }

    fn validity(&self, shared: &SharedValidity) -> u64 {
        if self.is_linked(shared) { self.valid_to.max(shared.to) } else { self.valid_to }
    }
}

#[derive(Clone)]
struct Footprint;

impl Weighter<Key, Entry> for Footprint {
    fn weight(&self, key: &Key, entry: &Entry) -> u64 {
        footprint(key, entry.version.value_bytes())
    }
}

/// How old a transaction's first look at a source may be.
pub(crate) struct Tolerance {
    pub freshness: Freshness,
    pub max_staleness: Duration,
    pub now: Time,
}

impl Cache {
    pub fn new(view: &View, run: RunId, settings: &CacheSettings) -> Self {
        let options = OptionsBuilder::new()
            .shards(1 << (settings.max_bytes / BYTES_PER_SHARD).clamp(1, 64).ilog2())
            .estimated_items_capacity((settings.max_bytes / TYPICAL_ENTRY_BYTES).max(64) as usize)
            .weight_capacity(settings.max_bytes)
            .build()
            .expect("both capacities are set");
        let hasher = FixedState::with_seed(run.0);
        let unheard = SharedValidity { to: 0, generation: 0, current_at: Time::LONG_AGO };
        Self {
            epoch: view.epoch,
            entries: quick_cache::sync::Cache::with_options(
                options,
                Footprint,
                hasher,
                DefaultLifecycle::default(),
            ),
            shared: (0..view.width()).map(|_| RwLock::new(unheard)).collect(),
            enabled: AtomicBool::new(false),
        }
    }

    pub fn configure(&self, settings: &CacheSettings) {
        let enabled = settings.strategy != Strategy::None;
        if self.enabled.swap(enabled, SeqCst) && !enabled {
            self.entries.clear();
        }
        self.entries.set_capacity(settings.max_bytes);
    }

    pub fn bytes(&self) -> u64 {
        self.entries.weight()
    }

    /// The cached version, if the snapshot would get the same from `source`. A first hit freezes its entry.
    pub fn hit(
        &self,
        key: &Key,
        source: NodeId,
        snapshot: &mut Snapshot,
        tolerance: &Tolerance,
    ) -> Option<Version> {
        let first = !snapshot.frozen.contains(source);
        if !self.enabled.load(SeqCst) || first && tolerance.freshness == Freshness::Fresh {
            return None;
        }
        // Before the entry: `invalidate` unlinks entries first and moves the shared validity second.
        let shared = *self.shared[source.index()].read();
        let entry = self.entries.get(key)?;
        let validity = entry.validity(&shared);
        let stale = validity < shared.to || tolerance.now - shared.current_at > tolerance.max_staleness;
        let visible = entry
            .version
            .clock(self.epoch)
            .is_none_or(|clock| snapshot.sees(clock) && clock[source] <= validity);
        if first && stale || validity < snapshot.clock[source] || !visible {
            return None;
        }
        snapshot.freeze(source, validity);
        Some(entry.version)
    }

    pub fn fill(&self, key: &Key, source: NodeId, found: &Found) {
        let Currency::Newest { valid_to } = found.currency else { return };
        if self.enabled.load(SeqCst) && key.is_in(Space::User) {
            let shared = *self.shared[source.index()].read();
            // A reply that a set has overtaken may be for a key that the set named.
            let link = (valid_to >= shared.to).then_some(shared.generation);
            self.entries.insert(key.clone(), Entry { version: found.version.clone(), valid_to, link });
        }
    }

    pub fn invalidate(&self, source: NodeId, set: &InvalidationSet) {
        let mut shared = *self.shared[source.index()].read();
        if set.to < shared.to {
            return;
        }
        if set.from > shared.to {
            shared.generation += 1;
        } else {
            set.keys.iter().for_each(|key| self.unlink(key, &shared, set.to));
        }
        shared.to = set.to;
        shared.current_at = shared.current_at.max(set.current_at);
        *self.shared[source.index()].write() = shared;
    }

    /// The entry keeps the validity that it had, for the transactions that are frozen within it.
    fn unlink(&self, key: &Key, shared: &SharedValidity, to: u64) {
        if let Some(entry) = self.entries.peek(key)
            && entry.is_linked(shared)
            && entry.valid_to < to
        {
            let unlinked = Entry { valid_to: entry.validity(shared), link: None, ..entry };
            // It fails only if the entry is gone, which does as well.
            let _ = self.entries.replace(key.clone(), unlinked, true);
        }
    }
}

//! The cache of keys that other nodes hold.
//!
//! **The rule:** a transaction may take a version from the cache only if the key's *source*, the replica that this node
//! reads it from, would return the same version for the transaction's snapshot.
//!
//! Each entry therefore has a *validity*: a value of the source's counter up to which the version is known to be the
//! newest. The source sends *invalidations*, which say "these keys changed while my counter went from A to B". Every
//! entry that an invalidation does not name is then valid up to B. So that this costs nothing for each entry, the
//! entries that are *covered* by a source's invalidations share one validity.
//!
//! Say `x` and `y` were read from node 1 when its counter was 10.
//!
//! 1. An invalidation from 10 to 15 names `x`. The shared validity moves to 15, and takes `y` with it. `x` is no longer
//!    covered, and stays valid up to 10.
//! 2. A new transaction finds `y` here, which freezes its snapshot of node 1 at 15. It then asks for `x`. That entry is
//!    valid only up to 10, so the read goes to node 1.
//! 3. An older transaction, which is frozen at 10, can still take `x` from here.
//! 4. The next invalidation to arrive goes from 20 to 25. The one from 15 to 20 was lost, and may have named any key.
//!    So no entry of node 1 is covered any more.
//!
//! Invalidations come after the commit, so they cannot serve a `fresh` transaction's first read. [`leases`] can.

mod demand;
mod interest;
mod leases;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use foldhash::fast::FixedState;
use gmu_intent::{CacheSettings, Strategy};
use parking_lot::RwLock;
use quick_cache::sync::DefaultLifecycle;
use quick_cache::{OptionsBuilder, Weighter};

use self::demand::Demand;
use self::interest::Interest;
pub use self::leases::Miss;
pub(crate) use self::leases::Reliance;
use self::leases::{Lease, Leaseholder};
use crate::clock::{Freshness, SCALAR, Snapshot};
use crate::ids::{Epoch, NodeId, RunId};
use crate::key::Key;
use crate::message::{Found, Invalidation, Series, Validity};
use crate::sets::NodeSet;
use crate::store::footprint;
use crate::time::Time;
use crate::version::{Stored, Version};
use crate::view::View;

/// A shard must be able to hold the largest value, so small caches get few.
const BYTES_PER_SHARD: u64 = 16 << 20;
const TYPICAL_ENTRY_BYTES: u64 = 1 << 10;

/// They outlive epochs. One of an earlier epoch never hits, but spares its value a second journey.
#[derive(Clone)]
pub(crate) struct Entries(Arc<quick_cache::sync::Cache<Key, Entry, Footprint, FixedState>>);

pub(crate) struct Cache {
    epoch: Epoch,
    entries: Entries,
    sources: Vec<SourceState>,
    enabled: AtomicBool,
    max_staleness_micros: AtomicU64,
    leaseholder: Leaseholder,
    /// Only under `Adaptive`, which alone refreshes entries.
    is_refreshing: AtomicBool,
    interest: Interest,
}

struct SourceState {
    shared: RwLock<SharedValidity>,
    /// There was a hit since the source was last told so.
    used: AtomicBool,
}

#[derive(Clone)]
struct Entry {
    version: Version,
    epoch: Epoch,
    source: NodeId,
    valid_to: u64,
    /// The generation of the shared validity that covers it.
    covered_in: Option<u64>,
    lease: Option<Arc<Lease>>,
    demand: Demand,
}

#[derive(Clone, Copy)]
struct SharedValidity {
    series: Series,
    to: u64,
    /// A lost invalidation or a new series starts a new generation, which leaves no entry covered.
    generation: u64,
    current_at: Time,
}

impl Entry {
    fn is_covered(&self, shared: &SharedValidity) -> bool {
        self.covered_in == Some(shared.generation)
    }

    fn validity(&self, shared: &SharedValidity) -> u64 {
        if self.is_covered(shared) { self.valid_to.max(shared.to) } else { self.valid_to }
    }
}

#[derive(Clone)]
struct Footprint;

impl Weighter<Key, Entry> for Footprint {
    fn weight(&self, key: &Key, entry: &Entry) -> u64 {
        footprint(key, entry.version.value_bytes())
    }
}

impl Entries {
    pub fn new(run: RunId, max_bytes: u64) -> Self {
        let options = OptionsBuilder::new()
            .shards(1 << (max_bytes / BYTES_PER_SHARD).clamp(1, 64).ilog2())
            .estimated_items_capacity((max_bytes / TYPICAL_ENTRY_BYTES).clamp(64, 1 << 26) as usize)
            .weight_capacity(max_bytes)
            .build()
            .expect("both capacities are set");
        let (hasher, lifecycle) = (FixedState::with_seed(run.0), DefaultLifecycle::default());
        Self(Arc::new(quick_cache::sync::Cache::with_options(options, Footprint, hasher, lifecycle)))
    }

    pub fn bytes(&self) -> u64 {
        self.0.weight()
    }
}

impl Cache {
    pub fn new(view: &View, entries: Entries, settings: &CacheSettings) -> Self {
        let unheard =
            SharedValidity { series: Series::NONE, to: 0, generation: 0, current_at: Time::LONG_AGO };
        let source = |_| SourceState { shared: RwLock::new(unheard), used: AtomicBool::new(false) };
        let cache = Self {
            epoch: view.epoch,
            entries,
            sources: (0..view.width()).map(source).collect(),
            enabled: AtomicBool::new(true),
            max_staleness_micros: AtomicU64::new(0),
            leaseholder: Leaseholder::new(view.width()),
            is_refreshing: AtomicBool::new(false),
            interest: Interest::new(settings.max_bytes),
        };
        cache.configure(settings);
        cache
    }

    pub fn configure(&self, settings: &CacheSettings) {
        let enabled = settings.strategy != Strategy::None;
        if self.enabled.swap(enabled, SeqCst) && !enabled {
            self.entries.0.clear();
        }
        self.is_refreshing.store(settings.strategy == Strategy::Adaptive, Relaxed);
        self.entries.0.set_capacity(settings.max_bytes);
        self.max_staleness_micros.store(settings.max_staleness.as_micros() as u64, SeqCst);
    }

    pub fn max_staleness(&self) -> Duration {
        Duration::from_micros(self.max_staleness_micros.load(SeqCst))
    }

    /// How far the source that lags most is behind, of those that are recent enough for a hit.
    pub fn staleness(&self, now: Time) -> Duration {
        let bound = self.max_staleness();
        let lags = self.sources.iter().map(|source| now - source.shared.read().current_at.min(now));
        lags.filter(|&lag| lag <= bound).max().unwrap_or_default()
    }

    /// The cached version, if the snapshot would get the same from `source`.
    ///
    /// A transaction's first hit on a source fixes how far its snapshot goes on that source. A `fresh` transaction must
    /// see the source's latest commits, so its first read there never hits.
    pub fn hit(
        &self,
        key: &Key,
        source: NodeId,
        snapshot: &mut Snapshot,
        freshness: Freshness,
        now: Time,
    ) -> Option<Version> {
        let first = matches!(snapshot, Snapshot::Vector { frozen, .. } if !frozen.contains(source));
        if !self.enabled.load(SeqCst) || first && freshness == Freshness::Fresh {
            return None;
        }
        if freshness == Freshness::Cached && self.is_refreshing.load(Relaxed) {
            self.interest.on_read(key);
        }
        // Before the entry: `invalidate` uncovers entries first and moves the shared validity second.
        let shared = self.shared(source);
        let entry = self.entries.0.get(key).filter(|entry| entry.epoch == self.epoch)?;
        let validity = entry.validity(&shared);
        let (counted_by, stale) = match *snapshot {
            Snapshot::Vector { .. } => {
                (source, first && (validity < shared.to || now - shared.current_at > self.max_staleness()))
            }
            // Its floor keeps the staleness bound. Still, it need not go back for a key that has changed.
            Snapshot::Scalar { latest, .. } => (SCALAR, validity < shared.to.min(latest)),
        };
        let clock = entry.version.clock(self.epoch);
        let visible = clock.is_none_or(|clock| snapshot.sees(clock) && clock[counted_by] <= validity);
        if stale || validity < snapshot.needs(source) || !visible {
            return None;
        }
        snapshot.freeze(source, validity);
        // A load first, so that cores do not fight over the line.
        let used = &self.sources[source.index()].used;
        if !used.load(Relaxed) {
            used.store(true, Relaxed);
        }
        Some(entry.version)
    }

    /// What the cache has for a key, however old.
    pub fn peek(&self, key: &Key) -> Option<Stored> {
        self.entries.0.peek(key)?.version.into_stored()
    }

    pub fn contains(&self, key: &Key) -> bool {
        self.entries.0.contains_key(key)
    }

    /// The sources that had hits since the last call.
    pub fn take_used(&self) -> NodeSet {
        let used = |&node: &NodeId| self.sources[node.index()].used.swap(false, Relaxed);
        (0..self.sources.len()).filter_map(NodeId::new).filter(used).collect()
    }

    /// Keeps a source's answer, if that is the key's newest version.
    pub fn fill(&self, key: &Key, source: NodeId, series: Series, found: &Found) {
        let Validity::Newest { valid_to } = found.validity else { return };
        if self.enabled.load(SeqCst) && !key.is_receipt() {
            let shared = self.shared(source);
            // A reply that an invalidation has overtaken may be for a key that the invalidation named.
            let covered_in = (series == shared.series && valid_to >= shared.to).then_some(shared.generation);
            let (version, (lease, demand)) = (found.version.clone(), self.take_up(key, source, found));
            let entry = Entry { version, epoch: self.epoch, source, valid_to, covered_in, lease, demand };
            self.entries.0.insert(key.clone(), entry);
        }
    }

    /// Says whether the invalidation has left no entry of its source covered.
    pub fn invalidate(&self, source: NodeId, invalidation: &Invalidation) -> bool {
        let mut shared = self.shared(source);
        if (invalidation.series, invalidation.to) < (shared.series, shared.to) {
            return false;
        }
        let is_gap = invalidation.series > shared.series || invalidation.from > shared.to;
        if is_gap {
            shared.generation += 1;
        } else {
            invalidation.keys.iter().for_each(|key| self.uncover(key, source, &shared, invalidation.to));
        }
        (shared.series, shared.to) = (invalidation.series, invalidation.to);
        shared.current_at = shared.current_at.max(invalidation.current_at);
        *self.sources[source.index()].shared.write() = shared;
        is_gap
    }

    /// The keys that ceased to be covered through a gap or a view change, not through a write, each with its size.
    pub fn cut_off(&self) -> impl Iterator<Item = (Key, usize)> {
        let is_cut_off = |entry: &Entry| {
            entry.covered_in.is_some()
                && (entry.epoch != self.epoch || !entry.is_covered(&self.shared(entry.source)))
        };
        let entries = self.entries.0.iter().filter(move |(_, entry)| is_cut_off(entry));
        entries.map(|(key, entry)| (key, entry.version.value_bytes()))
    }

    /// The keys that were read lately and have changed since the last call, each with its size.
    pub fn take_changed(&self) -> impl Iterator<Item = (Key, usize)> {
        let is_outdated =
            |(key, _): &(Key, usize)| self.entries.0.peek(key).is_some_and(|it| it.covered_in.is_none());
        self.interest.take_due().into_iter().filter(is_outdated)
    }

    fn shared(&self, source: NodeId) -> SharedValidity {
        *self.sources[source.index()].shared.read()
    }

    /// The entry keeps the validity that it had, for the transactions that are frozen within it. An invalidation may
    /// name a key that a subscriber reads from another replica, and says nothing about that entry.
    fn uncover(&self, key: &Key, source: NodeId, shared: &SharedValidity, to: u64) {
        if let Some(entry) = self.entries.0.peek(key)
            && (entry.epoch, entry.source) == (self.epoch, source)
            && entry.is_covered(shared)
            && entry.valid_to < to
        {
            self.interest.on_changed(key, entry.version.value_bytes());
            let uncovered = Entry { valid_to: entry.validity(shared), covered_in: None, ..entry };
            // It fails only if the entry is gone, which does as well.
            let _ = self.entries.0.replace(key.clone(), uncovered, true);
        }
    }
}

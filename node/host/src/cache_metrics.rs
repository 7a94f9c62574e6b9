//! The metrics of the cache's hits and misses, and of read leases.

use gmu_engine::{Freshness, Miss};
use gmu_intent::{CacheReads, LeaseCounts};
use parking_lot::Mutex;
use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts, Registry};

use crate::registry::add;

/// In the order of [`Freshness`].
const LEVELS: [&str; 2] = ["fresh", "cached"];
/// In the order of [`Miss`].
const REASONS: [&str; 5] = ["not_cached", "outdated", "no_lease", "lease_lapsed", "needs_replica"];

pub(crate) struct CacheMetrics {
    hits: [IntCounter; 2],
    misses: [IntCounter; 5],
    held: IntGauge,
    /// The engine counts these itself. Under the lock, one scrape at a time brings them up to date.
    totals: Mutex<[IntCounter; 3]>,
}

impl CacheMetrics {
    pub fn new(registry: &Registry) -> Self {
        let by = |name, help, label| add(registry, IntCounterVec::new(Opts::new(name, help), &[label]));
        let hits =
            by("gmu_cache_hits_total", "Keys read from the cache, by the transaction's level.", "level");
        let misses = by("gmu_cache_misses_total", "Keys asked of another node, by reason.", "reason");
        let totals = [
            ("gmu_leases_granted_total", "Read leases that this node has granted."),
            ("gmu_leases_revoked_total", "Read leases that a write has ended."),
            ("gmu_late_leaseholders_total", "Times that a leaseholder kept a write waiting."),
        ];
        Self {
            hits: LEVELS.map(|level| hits.with_label_values(&[level])),
            misses: REASONS.map(|reason| misses.with_label_values(&[reason])),
            held: add(registry, IntGauge::new("gmu_leases", "Read leases that others hold from this node.")),
            totals: Mutex::new(totals.map(|(name, help)| add(registry, IntCounter::new(name, help)))),
        }
    }

    pub fn count_hits(&self, level: Freshness, keys: u64) {
        self.hits[level as usize].inc_by(keys);
    }

    pub fn count_miss(&self, reason: Miss) {
        self.misses[reason as usize].inc();
    }

    pub fn reads(&self) -> CacheReads {
        let named = |names: &[&str], counters: &[IntCounter]| {
            names.iter().zip(counters).map(|(&name, counter)| (name.to_owned(), counter.get())).collect()
        };
        CacheReads { hits: named(&LEVELS, &self.hits), misses: named(&REASONS, &self.misses) }
    }

    pub fn show(&self, LeaseCounts { held, granted, revoked, late_leaseholders }: LeaseCounts) {
        self.held.set(held as i64);
        for (counter, total) in self.totals.lock().iter().zip([granted, revoked, late_leaseholders]) {
            counter.inc_by(total.saturating_sub(counter.get()));
        }
    }
}

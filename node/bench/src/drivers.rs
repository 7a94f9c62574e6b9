//! The drivers. Each begins its next transaction as soon as the last has committed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use anyhow::Result;
use gmu_engine::Freshness;
use hdrhistogram::Histogram;

use crate::site::Site;
use crate::workloads::{PlanContext, Workload};

#[derive(Clone, Copy)]
pub enum Phase {
    /// The first half of the measurement. A [`Signal`] is at zero during the warm-up.
    FirstHalf = 1,
    SecondHalf,
    Over,
}

/// Tells drivers and probes the phase.
#[derive(Clone, Default)]
pub struct Signal(Arc<AtomicU8>);

impl Signal {
    pub fn set(&self, phase: Phase) {
        self.0.store(phase as u8, Relaxed);
    }

    pub fn has_reached(&self, phase: Phase) -> bool {
        self.0.load(Relaxed) >= phase as u8
    }

    pub fn is_measuring(&self) -> bool {
        self.has_reached(Phase::FirstHalf) && !self.has_reached(Phase::Over)
    }
}

/// What one driver did.
pub struct Tally {
    /// Of the transactions that committed during the measurement, in nanoseconds, retries included.
    pub latencies: Histogram<u64>,
    pub aborts: u64,
    /// The updates that committed, also outside the measurement, since the invariants count them all.
    pub updates: u64,
}

/// A histogram of nanoseconds, exact to 1%. With a digit more, the histograms of hundreds of drivers would push the
/// keys out of the processor's cache.
pub fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(3_600_000_000_000, 2).expect("the bounds are valid")
}

pub async fn drive<W: Workload>(
    workload: Arc<W>,
    (home, mut site): (usize, Site),
    freshness: Freshness,
    signal: Signal,
    commits: Arc<AtomicU64>,
) -> Result<Tally> {
    let (mut tally, mut random) =
        (Tally { latencies: histogram(), aborts: 0, updates: 0 }, fastrand::Rng::new());
    let mut began = Instant::now();
    while !signal.has_reached(Phase::Over) {
        let plan =
            workload.plan(&mut random, PlanContext { home, is_late: signal.has_reached(Phase::SecondHalf) });
        let aborts = site.execute(&*workload, &plan, freshness).await?;
        tally.updates += u64::from(W::is_update(&plan));
        // A transaction that needs no message never waits, and would keep the links' tasks from running.
        match site {
            Site::Inside(..) => tokio::task::yield_now().await,
            Site::Outside(_) => tokio::task::coop::consume_budget().await,
        }
        let ended = Instant::now();
        if signal.is_measuring() {
            tally.latencies.saturating_record((ended - began).as_nanos() as u64);
            tally.aborts += u64::from(aborts);
            commits.fetch_add(1, Relaxed);
        }
        began = ended;
    }
    Ok(tally)
}

//! A node's counter, from which commits get their stamps. Any thread reads it, without the node's lock.
//!
//! Under GMU only commits move it. A scalar counter also moves with reads, so that no later commit can slip
//! in beneath them, and with time, so that all nodes' counters stay close and few snapshots are too old to
//! commit. Nothing but that share of aborts depends on the time being right.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use gmu_intent::MAX_MEMBERS;

use crate::Error;
use crate::ids::NodeId;
use crate::time::{SharedTime, Time};

/// Each node proposes only its own one of these, so that no two scalar proposals tie.
const STEPS_PER_MICRO: u64 = MAX_MEMBERS as u64;
/// Time moves the counter this much at once, so that readers seldom write to it.
const GRAIN_MICROS: u64 = 256;
/// A snapshot that is further ahead than this was made up.
const MOST_AHEAD: u64 = 60_000_000 * STEPS_PER_MICRO;

pub(crate) struct Counter {
    me: NodeId,
    value: AtomicU64,
    proposed: AtomicU64,
    /// When the epoch began, by the member who says earliest. Only a scalar counter has it.
    origin: Option<SharedTime>,
}

impl Counter {
    pub fn new(me: NodeId, is_scalar: bool, now: Time) -> Self {
        let origin = is_scalar.then(|| SharedTime::new(now));
        Self { me, value: AtomicU64::new(0), proposed: AtomicU64::new(0), origin }
    }

    /// Every later proposal is above this.
    pub fn get(&self) -> u64 {
        self.value.load(SeqCst)
    }

    /// The highest proposal so far.
    pub fn proposed(&self) -> u64 {
        self.proposed.load(SeqCst)
    }

    pub fn raise(&self, value: u64) {
        self.value.fetch_max(value, SeqCst);
    }

    /// Gives its value, which is then at least what a snapshot needs.
    pub fn reach(&self, needed: u64, now: Time) -> Result<u64, Error> {
        let value = self.get();
        let Some(timely) = self.timely(now) else {
            return if needed <= value { Ok(value) } else { Err(Error::BadSession) };
        };
        match needed.max(timely) {
            wanted if wanted <= value => Ok(value),
            wanted if wanted > timely + MOST_AHEAD => Err(Error::BadSession),
            wanted => Ok(self.value.fetch_max(wanted, SeqCst).max(wanted)),
        }
    }

    /// The least that time alone makes of a scalar counter by then.
    pub fn timely(&self, at: Time) -> Option<u64> {
        Some(self.elapsed(at)?.as_micros() as u64 / GRAIN_MICROS * GRAIN_MICROS * STEPS_PER_MICRO)
    }

    pub fn propose(&self) -> u64 {
        let next = |value: u64| match self.origin {
            Some(_) => (value / STEPS_PER_MICRO + 1) * STEPS_PER_MICRO + self.me.index() as u64,
            None => value + 1,
        };
        let proposal = next(self.value.update(SeqCst, SeqCst, next));
        self.proposed.store(proposal, SeqCst);
        proposal
    }

    /// The age of the epoch, if the counter is scalar.
    pub fn elapsed(&self, now: Time) -> Option<Duration> {
        self.origin.as_ref().map(|origin| now - origin.get())
    }

    /// Takes a member's word for the age of the epoch, if that is more.
    pub fn catch_up(&self, elapsed: Duration, now: Time) {
        if let Some(origin) = &self.origin {
            origin.set(origin.get().min(Time(now.0 - elapsed.as_micros() as i64)));
        }
    }
}

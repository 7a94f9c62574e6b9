//! Which keys are worth a read lease.
//!
//! A lease saves a round trip on each hit, and costs one when the key is written. Only the leaseholder sees the hits,
//! so it decides. It counts a lease as *wasted* if that was revoked before its first hit.
//!
//! - Each wasted lease makes the key wait for one more *repeat*, a read that finds the same version as the read before.
//!   Each lease that had a hit takes one away. So a key that is written about as often as it is read gets no lease.
//! - A key that the cache has never seen gets a lease at once, unless many leases are being wasted.
//! - A key's record improves only when the key is written, which for many keys together may take long. So if the leases
//!   from one source cost more round trips than they save, the cache gives them all back, and turns *thrifty*: for a
//!   while, every key of that source needs the most repeats.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use crate::ids::VersionId;
use crate::message::WantsLease;
use crate::time::{SharedTime, Time};

const MOST_REPEATS: u8 = 4;
/// Each wasted lease is held against new keys for this long, after those before it.
const COST_OF_WASTE: Duration = Duration::from_millis(20);
/// New keys get leases while the costs that are still to run add up to less than this.
const TOLERATED_WASTE: Duration = Duration::from_secs(1);

/// A revocation costs a round trip, and counts for more than one that is saved, so that a near tie goes to the writes.
const CREDIT_FOR_HIT: u32 = 2;
const COST_OF_REVOCATION: u32 = 3;
const FIRST_CREDIT: u32 = 50 * COST_OF_REVOCATION;
const MOST_CREDIT: u32 = 10_000 * COST_OF_REVOCATION;
const THRIFTY_FOR: Duration = Duration::from_secs(10);

/// One key's record.
#[derive(Clone, Copy)]
pub(super) struct Demand {
    /// How many repeats it needs for a lease.
    needed: u8,
    /// How many it has had with its present version.
    repeats: u8,
}

impl Demand {
    pub fn new(is_leased: bool) -> Self {
        Self { needed: u8::from(!is_leased), repeats: 0 }
    }

    pub fn after_read(self, is_repeat: bool) -> Self {
        Self { repeats: if is_repeat { self.repeats.saturating_add(1) } else { 0 }, ..self }
    }

    pub fn after_revocation(self, was_hit: bool) -> Self {
        let needed = if was_hit { self.needed.saturating_sub(1) } else { MOST_REPEATS.min(self.needed + 1) };
        Self { needed, repeats: 0 }
    }

    /// For the next read of a key that has this version in the cache.
    pub fn wish(self, version: VersionId, is_thrifty: bool) -> WantsLease {
        match if is_thrifty { MOST_REPEATS } else { self.needed } {
            0 => WantsLease::Yes,
            needed if needed - 1 <= self.repeats => WantsLease::IfStill(version),
            _ => WantsLease::No,
        }
    }
}

/// The whole cache's record: when the costs of its wasted leases will have run out.
pub(super) struct Waste(SharedTime);

impl Waste {
    pub fn new() -> Self {
        Self(SharedTime::new(Time::LONG_AGO))
    }

    pub fn add(&self, now: Time) {
        self.0.set((self.0.get().max(now) + COST_OF_WASTE).min(now + 2 * TOLERATED_WASTE));
    }

    /// For a key that is not in the cache.
    pub fn wish(&self, now: Time) -> WantsLease {
        if self.0.get() - now < TOLERATED_WASTE { WantsLease::Yes } else { WantsLease::No }
    }
}

/// One source's record: what its leases have saved, less what they have cost.
pub(super) struct Balance {
    credit: AtomicU32,
    thrifty_until: SharedTime,
}

impl Balance {
    pub fn new() -> Self {
        Self { credit: AtomicU32::new(FIRST_CREDIT), thrifty_until: SharedTime::new(Time::LONG_AGO) }
    }

    /// For a transaction's first hit on the source. Its later reads could hit without a lease.
    pub fn on_hit(&self) {
        if self.credit.load(Relaxed) < MOST_CREDIT {
            self.credit.fetch_add(CREDIT_FOR_HIT, Relaxed);
        }
    }

    /// Says whether it is time to give all the leases back.
    pub fn on_revocation(&self, now: Time) -> bool {
        let was_thrifty = self.is_thrifty(now);
        if self.credit.try_update(Relaxed, Relaxed, |credit| credit.checked_sub(COST_OF_REVOCATION)).is_err()
        {
            self.thrifty_until.set(now + THRIFTY_FOR);
        }
        !was_thrifty && self.is_thrifty(now)
    }

    pub fn is_thrifty(&self, now: Time) -> bool {
        now < self.thrifty_until.get()
    }
}

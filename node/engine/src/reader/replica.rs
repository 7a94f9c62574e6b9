//! A node's own keys during one epoch. Any thread reads them, without the node's lock.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use foldhash::HashMap;
use gmu_intent::{CacheSettings, MAX_MEMBERS};

use super::counter::Counter;
use crate::Error;
use crate::clock::{Freshness, Snapshot};
use crate::ids::{Epoch, NodeId, PartitionId};
use crate::key::Key;
use crate::message::{Found, Validity};
use crate::sets::{NodeSet, PartitionSet};
use crate::store::Shards;
use crate::time::{SharedTime, Time};
use crate::view::View;

pub(crate) struct Replica {
    pub(crate) me: NodeId,
    pub(crate) view: Arc<View>,
    pub(crate) shards: Arc<Shards>,
    /// Keys of commits that stay in doubt until that partition is back.
    pub(crate) held: HashMap<Key, PartitionId>,
    /// Partitions whose copies differ. They go offline with the next view.
    pub(crate) withheld: PartitionSet,
    /// A proposal is marked on its keys before it shows here.
    pub(crate) counter: Counter,
    /// No commit that is yet to be applied here will get a stamp at or below this.
    closed: AtomicU64,
    /// Since when `closed` has lagged behind the counter. Never, while no commit is pending.
    closed_at: SharedTime,
    /// Until when each peer will let no newer epoch open without this node.
    leases: Vec<SharedTime>,
    max_staleness_micros: AtomicU64,
    sealed: AtomicBool,
}

/// Why a local read has no result yet.
pub(crate) enum Blocked {
    /// A prepared commit of this key may belong in the snapshot.
    Writer(Key),
    /// Something else that passes with time, such as a lapsed lease.
    Later,
    Failed(Error),
}

impl From<Error> for Blocked {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Replica {
    pub(crate) fn new(
        me: NodeId,
        view: Arc<View>,
        shards: Arc<Shards>,
        held: HashMap<Key, PartitionId>,
        withheld: PartitionSet,
        settings: &CacheSettings,
        now: Time,
    ) -> Self {
        let replica = Self {
            me,
            counter: Counter::new(me, view.has_scalar_clocks(), now),
            shards,
            view,
            held,
            withheld,
            closed: AtomicU64::new(0),
            closed_at: SharedTime::new(Time::NEVER),
            leases: (0..MAX_MEMBERS).map(|_| SharedTime::new(Time::LONG_AGO)).collect(),
            max_staleness_micros: AtomicU64::new(0),
            sealed: AtomicBool::new(false),
        };
        replica.extend_lease(me, Time::NEVER);
        replica.configure(settings);
        replica
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.view.epoch
    }

    /// This node's entry of a clock.
    pub(crate) fn entry(&self) -> NodeId {
        self.view.entry(self.me)
    }

    fn max_staleness(&self) -> Duration {
        Duration::from_micros(self.max_staleness_micros.load(SeqCst))
    }

    /// Fixes a vector snapshot's entry for this node, if this is its first read here. At `closed` a read never
    /// waits, and at the counter it misses no acknowledged commit.
    ///
    /// A fresh scalar one comes to wait for all the commits that are pending now.
    pub(crate) fn freeze(&self, snapshot: &mut Snapshot, freshness: Freshness, now: Time) {
        match (snapshot, freshness) {
            (Snapshot::Scalar { .. }, Freshness::Cached) => {}
            (Snapshot::Scalar { earliest, .. }, Freshness::Fresh) => {
                *earliest = self.counter.proposed().max(*earliest)
            }
            (snapshot, Freshness::Cached) if now - self.closed_at.get() <= self.max_staleness() => {
                snapshot.freeze(self.me, self.closed.load(SeqCst))
            }
            (snapshot, _) => snapshot.freeze(self.me, self.counter.get()),
        }
    }

    /// Reads a key that this node holds, for a snapshot that is frozen here.
    pub(crate) fn read(&self, key: &Key, snapshot: &Snapshot, now: Time) -> Result<Found, Blocked> {
        self.check_not_held(key)?;
        self.check_lease(key.partition(), now)?;
        let needed = snapshot.needs(self.me);
        let counter = self.counter.reach(needed, now)?;
        let shard = self.shards[key.partition()].read();
        self.check_not_sealed()?;
        let valid_to = shard.first_mark(key).map_or(counter, |least| least - 1);
        if valid_to < needed {
            return Err(Blocked::Writer(key.clone()));
        }
        let (version, newer) = shard.visible(key, self.epoch(), snapshot)?;
        let validity = match newer.as_ref().and_then(|newer| newer.clock(self.epoch())) {
            Some(clock) => Validity::Overwritten { by: clock.clone() },
            // It may have been applied after the counter was read.
            None => Validity::Newest {
                valid_to: version.clock(self.epoch()).map_or(0, |clock| clock[self.entry()]).max(valid_to),
            },
        };
        Ok(Found::new(version.within(self.epoch()), validity))
    }

    /// Call it under a shard's lock, because the barrier changes shards only after it has sealed.
    pub(super) fn check_not_sealed(&self) -> Result<(), Error> {
        if self.sealed.load(SeqCst) { Err(Error::ViewChanged) } else { Ok(()) }
    }

    pub(crate) fn check_not_held(&self, key: &Key) -> Result<(), Error> {
        let withheld = Some(key.partition()).filter(|&partition| self.withheld.contains(partition));
        withheld
            .or_else(|| self.held.get(key).copied())
            .map_or(Ok(()), |partition| Err(Error::PartitionUnavailable(partition.0)))
    }

    /// Any one of a partition's holders could carry it into a newer epoch, so each must have promised not to.
    pub(crate) fn check_lease(&self, partition: PartitionId, now: Time) -> Result<(), Blocked> {
        if now < self.leased_until(self.view.holders(partition)) { Ok(()) } else { Err(Blocked::Later) }
    }

    /// The nodes whose leases this one needs in order to know that all its keys are current.
    pub(crate) fn co_holders(&self) -> NodeSet {
        self.view.holders_of(self.view.in_sync_on(self.me))
    }

    pub(crate) fn leased_until(&self, from: NodeSet) -> Time {
        from.iter().map(|node| self.leases[node.index()].get()).min().unwrap_or(Time::NEVER)
    }

    pub(crate) fn extend_lease(&self, from: NodeId, until: Time) {
        let lease = &self.leases[from.index()];
        lease.set(lease.get().max(until));
    }

    /// Stops serving this node's own keys for good, so that the others need not wait for its leases to end.
    pub(crate) fn give_up_leases(&self) {
        self.leases[self.me.index()].set(Time::LONG_AGO);
    }

    /// `closed`, and the time before which it covers every acknowledged commit. Only under the node's lock.
    pub(crate) fn closed(&self, now: Time) -> (u64, Time) {
        match self.closed_at.get() {
            Time::NEVER => (self.counter.get(), now),
            since => (self.closed.load(SeqCst), since.min(now)),
        }
    }

    /// Publishes the oldest pending proposal with the time when it was made.
    pub(crate) fn publish(&self, oldest_pending: Option<(u64, Time)>) {
        let (closed, closed_at) =
            oldest_pending.map_or((self.counter.get(), Time::NEVER), |(first, at)| (first - 1, at));
        // Readers load these in the opposite order, so each is at least as recent as the one before.
        self.closed.store(closed, SeqCst);
        self.closed_at.set(closed_at);
    }

    pub(crate) fn configure(&self, settings: &CacheSettings) {
        self.max_staleness_micros.store(settings.max_staleness.as_micros() as u64, SeqCst);
    }

    pub(crate) fn seal(&self) {
        self.sealed.store(true, SeqCst);
    }
}

//! The leaseholder's side of read leases. `protocol/granter/mod.rs` has the replica's side, and the rule.
//!
//! A leased version is the newest of its key, however far the source's counter has come. So a transaction can take it
//! without freezing the source. In return it must check, after each further read, that it still has all its leases.
//! Say a transfer changes `x` and `y`, and a transaction reads both:
//!
//! 1. It takes the old `x` under a lease.
//! 2. The transfer revokes that lease, and commits.
//! 3. The transaction gets the new `y` from another node. Its check finds the lease on `x` gone, so it begins again.
//!
//! Transactions do not take the node's lock, so order matters. A notice first ends leases, then counts itself in
//! `revocations`, and only then extends the term or looks at `used_at`. A transaction takes these steps the other way
//! round.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use smallvec::SmallVec;

use super::demand::{Balance, Demand, Waste};
use super::{Cache, Entry};
use crate::clock::Snapshot;
use crate::ids::NodeId;
use crate::key::Key;
use crate::message::{Confirmation, Found, Notice, Term, WantsLease};
use crate::sets::NodeSet;
use crate::time::{SharedTime, Time};
use crate::version::Version;

/// What a cache knows of all its leases.
pub(super) struct Leaseholder {
    /// The epoch and the settings have leases, and this process may hold them.
    is_enabled: AtomicBool,
    is_retired: AtomicBool,
    sources: Vec<Heard>,
    /// Rises whenever a lease ends before its term.
    revocations: AtomicU64,
    /// The latest scalar snapshot that has used a lease.
    used_at: AtomicU64,
    waste: Waste,
}

/// What one source's notices have said.
struct Heard {
    latest_revocation: AtomicU64,
    /// Leases with a lower number have ended.
    void_below: AtomicU64,
    until: SharedTime,
    ceiling: AtomicU64,
    balance: Balance,
}

/// The lease on one entry.
pub(super) struct Lease {
    number: u64,
    was_hit: AtomicBool,
}

/// The leases that one transaction relies on.
pub(crate) struct Reliance {
    /// Each with its source and its number.
    keys: SmallVec<[(Key, NodeId, u64); 1]>,
    pub sources: NodeSet,
    /// The shortest of their terms.
    term: Term,
    /// The leaseholder's count when they were last known to be whole.
    revocations: u64,
}

/// Why a key had to be read from another node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    /// The cache does not have it.
    NotCached,
    /// The cached version is not known to be the right one for the snapshot.
    Outdated,
    /// It has no lease: it is new here, or was written lately.
    NoLease,
    /// Its lease was not renewed in time.
    LeaseLapsed,
    /// The transaction is fresh and cannot use leases, or it reserves its keys.
    NeedsReplica,
}

const ENDLESS: Term = Term { until: Time::NEVER, ceiling: u64::MAX };

impl Term {
    fn min(self, other: Self) -> Self {
        Self { until: self.until.min(other.until), ceiling: self.ceiling.min(other.ceiling) }
    }

    fn covers(self, stamp: u64, now: Time) -> bool {
        now < self.until && stamp <= self.ceiling
    }
}

impl Heard {
    fn term(&self) -> Term {
        Term { until: self.until.get(), ceiling: self.ceiling.load(SeqCst) }
    }
}

impl Leaseholder {
    pub fn new(sources: usize) -> Self {
        let unheard = |_| Heard {
            latest_revocation: AtomicU64::new(0),
            void_below: AtomicU64::new(0),
            until: SharedTime::new(Time::LONG_AGO),
            ceiling: AtomicU64::new(0),
            balance: Balance::new(),
        };
        Self {
            is_enabled: AtomicBool::new(false),
            is_retired: AtomicBool::new(false),
            sources: (0..sources).map(unheard).collect(),
            revocations: AtomicU64::new(0),
            used_at: AtomicU64::new(0),
            waste: Waste::new(),
        }
    }
}

impl Reliance {
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    pub fn clear(&mut self) {
        (self.keys, self.sources) = Default::default();
    }
}

impl Cache {
    pub fn enable_leases(&self, is_enabled: bool) {
        self.leaseholder.is_enabled.store(is_enabled, SeqCst);
    }

    fn holds_leases(&self) -> bool {
        self.leaseholder.is_enabled.load(SeqCst) && !self.leaseholder.is_retired.load(SeqCst)
    }

    /// For a transaction that may use leases. None if there are none.
    pub fn reliance(&self) -> Option<Reliance> {
        let revocations = self.leaseholder.revocations.load(SeqCst);
        self.holds_leases().then(|| Reliance {
            keys: SmallVec::new(),
            sources: NodeSet::default(),
            term: ENDLESS,
            revocations,
        })
    }

    /// The key's version, if it is leased and the snapshot sees it. It counts only once `still_holds` agrees.
    pub fn leased(
        &self,
        key: &Key,
        source: NodeId,
        snapshot: &Snapshot,
        reliance: &mut Reliance,
        now: Time,
    ) -> Option<Version> {
        let heard = &self.leaseholder.sources[source.index()];
        let term = Some(heard.term()).filter(|term| now < term.until)?;
        let entry = self.entries.0.get(key).filter(|entry| entry.version.is_visible(self.epoch, snapshot))?;
        let lease = self.lease_on(&entry, source)?;
        // A load first, so that cores do not fight over the line.
        if !lease.was_hit.load(Relaxed) {
            lease.was_hit.store(true, Relaxed);
        }
        if !reliance.sources.contains(source) {
            reliance.sources.insert(source);
            heard.balance.on_hit();
        }
        reliance.keys.push((key.clone(), source, lease.number));
        reliance.term = reliance.term.min(term);
        Some(entry.version)
    }

    /// Whether none of the leases has ended. If so, whoever overwrites one of the keys comes after the snapshot.
    pub fn still_holds(&self, reliance: &mut Reliance, snapshot: &Snapshot, now: Time) -> bool {
        let stamp = if let Snapshot::Scalar { earliest, .. } = *snapshot { earliest } else { 0 };
        if !reliance.term.covers(stamp, now) {
            let terms = reliance.sources.iter().map(|source| self.leaseholder.sources[source.index()].term());
            reliance.term = terms.fold(ENDLESS, Term::min);
        }
        if !reliance.term.covers(stamp, now) {
            return false;
        }
        if stamp > self.leaseholder.used_at.load(SeqCst) {
            self.leaseholder.used_at.fetch_max(stamp, SeqCst);
        }
        let revocations = self.leaseholder.revocations.load(SeqCst);
        let is_whole = |(key, source, number): &(Key, NodeId, u64)| {
            let entry = self.entries.0.peek(key);
            entry.is_some_and(|entry| self.lease_on(&entry, *source).is_some_and(|it| it.number == *number))
        };
        std::mem::replace(&mut reliance.revocations, revocations) == revocations
            || reliance.keys.iter().all(is_whole)
    }

    /// For a transaction that may use leases: why it could not use one on this key, and whether it should ask for one.
    pub fn examine(&self, key: &Key, source: NodeId, now: Time) -> (Miss, WantsLease) {
        let heard = &self.leaseholder.sources[source.index()];
        let is_thrifty = heard.balance.is_thrifty(now);
        let Some(entry) = self.entries.0.peek(key) else {
            let wish = if is_thrifty || key.is_receipt() {
                WantsLease::No
            } else {
                self.leaseholder.waste.wish(now)
            };
            return (Miss::NotCached, wish);
        };
        match self.lease_on(&entry, source) {
            None => (Miss::NoLease, entry.demand.wish(entry.version.id, is_thrifty)),
            // The source may have forgotten this leaseholder.
            Some(_) if heard.until.get() <= now => (Miss::LeaseLapsed, WantsLease::Yes),
            Some(_) => (Miss::Outdated, WantsLease::No),
        }
    }

    /// The lease and the record for the entry that a reply makes.
    pub(super) fn take_up(&self, key: &Key, source: NodeId, found: &Found) -> (Option<Arc<Lease>>, Demand) {
        if !self.holds_leases() {
            return (None, Demand::new(false));
        }
        // A grant that a revocation has overtaken may be for the very key that was revoked.
        let heard = self.leaseholder.sources[source.index()].latest_revocation.load(SeqCst);
        let granted = found.lease.filter(|&number| number >= heard);
        let new = granted.map(|number| Arc::new(Lease { number, was_hit: AtomicBool::new(false) }));
        let Some(old) = self.entries.0.peek(key) else { return (new, Demand::new(granted.is_some())) };
        let is_repeat = old.version.id == found.version.id;
        // Transactions know the old lease by its number, so that one stays.
        let kept = self.lease_on(&old, source).filter(|_| is_repeat).cloned();
        (kept.or(new), old.demand.after_read(is_repeat))
    }

    /// Takes a notice of this cache's epoch, and gives the answer.
    pub fn on_notice(&self, source: NodeId, notice: &Notice, now: Time) -> Confirmation {
        let heard = self.leaseholder.sources.get(source.index());
        heard.inspect(|heard| self.apply(heard, source, notice, now));
        let wants_none =
            !notice.keys.is_empty() && heard.is_some_and(|heard| heard.balance.on_revocation(now));
        Confirmation { wants_none, ..self.confirmation(notice.to, now) }
    }

    fn apply(&self, heard: &Heard, source: NodeId, notice: &Notice, now: Time) {
        let before = heard.latest_revocation.fetch_max(notice.to, SeqCst);
        if notice.to < before {
            return;
        }
        notice.keys.iter().for_each(|key| self.revoke(key, source, now));
        if notice.from > before {
            heard.void_below.fetch_max(notice.from, SeqCst);
        }
        if notice.to > before || !notice.keys.is_empty() {
            self.leaseholder.revocations.fetch_add(1, SeqCst);
        }
        if let Some(Term { until, ceiling }) = notice.term {
            heard.until.set(until.max(heard.until.get()));
            heard.ceiling.fetch_max(ceiling, SeqCst);
        }
    }

    /// Stops using leases for good, so that no write need wait for this process once it is gone.
    pub fn retire(&self) {
        self.leaseholder.is_retired.store(true, SeqCst);
        self.leaseholder.sources.iter().for_each(|heard| heard.void_below.store(u64::MAX, SeqCst));
        self.leaseholder.revocations.fetch_add(1, SeqCst);
    }

    /// Tells a source that the revocations up to `heard` have had their effect.
    pub fn confirmation(&self, heard: u64, now: Time) -> Confirmation {
        let (used_at, is_last) =
            (Some(self.leaseholder.used_at.load(SeqCst)), self.leaseholder.is_retired.load(SeqCst));
        Confirmation { epoch: self.epoch, heard, sent_at: now, used_at, wants_none: false, is_last }
    }

    /// The entry's lease, unless that has been revoked. Its term may have run out.
    fn lease_on<'a>(&self, entry: &'a Entry, source: NodeId) -> Option<&'a Arc<Lease>> {
        let lease = entry.lease.as_ref().filter(|_| (entry.epoch, entry.source) == (self.epoch, source))?;
        (lease.number >= self.leaseholder.sources[source.index()].void_below.load(SeqCst)).then_some(lease)
    }

    fn revoke(&self, key: &Key, source: NodeId, now: Time) {
        let Some(entry) = self.entries.0.peek(key) else { return };
        let Some(was_hit) = self.lease_on(&entry, source).map(|lease| lease.was_hit.load(Relaxed)) else {
            return;
        };
        if !was_hit {
            self.leaseholder.waste.add(now);
        }
        let revoked = Entry { lease: None, demand: entry.demand.after_revocation(was_hit), ..entry };
        // It fails only if the entry is gone, which does as well.
        let _ = self.entries.0.replace(key.clone(), revoked, true);
    }
}

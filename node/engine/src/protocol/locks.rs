//! The lock table, and the three disciplines by which commits take turns at it.
//!
//! **The rule:** a commit takes all its locks on one node at once, or queues for all of them. It needs a shared lock on
//! each key that it read, and an exclusive one on each key that it writes. It holds them from its vote until its
//! outcome.
//!
//! That rules out a deadlock within one node, but not between two. Say the commits Old and Young both write `x`, which
//! has replicas on nodes 1 and 2. Old gets to node 1 first, and Young to node 2. Each now waits for the other. The
//! protocol's [`Discipline`] decides what happens. Under the default, *wound-wait*:
//!
//! 1. On node 1, Young finds an older holder, so it waits.
//! 2. On node 2, Old finds a younger holder, so it *wounds* it: node 2 asks Young's coordinator to abort.
//! 3. The abort frees `x` on node 2, and Old commits.
//! 4. Young runs again with the age of its first attempt, so in time it is the oldest and cannot be wounded.
//!
//! A slow transaction could still lose for ever, by being overtaken between its read and its commit. So one that keeps
//! losing *reserves* the keys that it reads, which holds younger writers off for a short while.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use foldhash::HashMap;
use gmu_intent::{Protocol, Rules};
use smallvec::SmallVec;

use crate::ids::CommitId;
use crate::io::Outbox;
use crate::key::Key;
use crate::message::{Age, Message, Prepare};
use crate::time::Time;

/// A commit's age, or its place in the total order. The lower rank goes first.
pub(super) type Rank = (u64, CommitId);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Discipline {
    /// The young wait for the old, and the old make the young abort.
    WoundWait,
    /// Everyone waits for whoever came first, for at most this long. Of two commits that wait for each other,
    /// the younger aborts at once.
    Timeout(Duration),
    /// Nobody holds a lock, and all replicas have the same queues. A commit votes when nothing before it could
    /// change its vote, and is applied when it is first.
    TotalOrder,
}

impl Discipline {
    pub fn of(rules: &Rules) -> Self {
        match rules.protocol {
            Protocol::Tom => Self::TotalOrder,
            Protocol::TwoPhase => Self::Timeout(rules.lock_timeout),
            _ => Self::WoundWait,
        }
    }
}

/// A commit that needs a lock, and the one that holds it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Clash {
    Wound(CommitId),
    Wait { waiter: Rank, holder: Rank },
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Shared,
    Exclusive,
}

impl Mode {
    fn conflicts(self, other: Self) -> bool {
        self == Self::Exclusive || other == Self::Exclusive
    }
}

#[derive(Default)]
struct Claims {
    held: SmallVec<[(Rank, Mode); 1]>,
    queued: BTreeMap<Rank, Mode>,
    /// Until when each transaction that keeps losing holds younger writers off.
    reserved: BTreeMap<Age, Time>,
}

impl Claims {
    fn is_reserved_before(&self, age: Age) -> bool {
        self.reserved.first_key_value().is_some_and(|(&oldest, _)| oldest < age)
    }

    fn is_queued_before(&self, age: impl Fn(&Rank) -> bool, mode: Mode) -> bool {
        self.queued.iter().take_while(|(rank, _)| age(rank)).any(|(_, queued)| queued.conflicts(mode))
    }
}

pub(super) struct Locks {
    pub discipline: Discipline,
    claims: HashMap<Key, Claims>,
    expiries: BTreeMap<Time, Vec<(Age, Key)>>,
    /// Keys on which a claim ended, so that their waiters should try again.
    pub freed: Vec<Key>,
    clashes: Vec<Clash>,
    /// Since the last tick. A report that is lost is sent again with the next try after it.
    reported: BTreeSet<Clash>,
}

/// A key that is both read and written comes twice, the exclusive claim last.
fn modes(prepare: &Prepare) -> impl Iterator<Item = (&Key, Mode)> {
    let shared = prepare.reads.iter().map(|key| (key, Mode::Shared));
    shared.chain(prepare.writes.iter().map(|(key, _)| (key, Mode::Exclusive)))
}

impl Locks {
    pub fn new(discipline: Discipline) -> Self {
        let (claims, expiries, freed, clashes, reported) = Default::default();
        Self { discipline, claims, expiries, freed, clashes, reported }
    }

    /// Whether the commit may vote now. If not, it queues.
    pub fn acquire(&mut self, rank: Rank, prepare: &Prepare) -> bool {
        if self.discipline == Discipline::TotalOrder {
            let receipts = prepare.writes.iter().map(|(key, _)| key).filter(|key| key.is_receipt());
            let mut checked =
                prepare.reads.iter().chain(prepare.guards.iter().map(|(key, _)| key)).chain(receipts);
            return checked.all(|key| self.is_first(rank, key, Mode::Shared));
        }
        let free = self.are_free(rank, prepare);
        if free {
            self.hold(rank, prepare)
        } else {
            self.enqueue(rank, prepare)
        }
        free
    }

    pub fn may_apply(&self, rank: Rank, prepare: &Prepare) -> bool {
        self.discipline != Discipline::TotalOrder
            || prepare.writes.iter().all(|(key, _)| self.is_first(rank, key, Mode::Exclusive))
    }

    /// Whether the commit must abort for an older transaction's reservation. Without wounds it cannot wait for
    /// one, since the older commit could then wait for it on another replica. One that checks nothing is exempt.
    pub fn must_yield(&self, prepare: &Prepare) -> bool {
        let is_reserved =
            |key| self.claims.get(key).is_some_and(|claims| claims.is_reserved_before(prepare.age));
        self.discipline != Discipline::WoundWait
            && !(prepare.reads.is_empty() && prepare.guards.is_empty())
            && prepare.writes.iter().any(|(key, _)| is_reserved(key))
    }

    /// Tells the coordinators of the younger commits.
    pub fn report_clashes(&mut self, out: &mut Outbox) {
        for clash in self.clashes.drain(..).filter(|&clash| self.reported.insert(clash)) {
            match clash {
                Clash::Wound(id) => out.send(id.coordinator, Message::Wound { sequence: id.sequence }),
                Clash::Wait { waiter, holder } => {
                    let ((_, id), (_, older), is_waiter) =
                        (waiter.max(holder), waiter.min(holder), waiter > holder);
                    out.send(id.coordinator, Message::Wait { sequence: id.sequence, older, is_waiter });
                }
            }
        }
    }

    fn is_first(&self, rank: Rank, key: &Key, mode: Mode) -> bool {
        self.claims.get(key).is_none_or(|claims| !claims.is_queued_before(|&queued| queued < rank, mode))
    }

    /// Notes the holders that are in the commit's way.
    fn are_free(&mut self, rank: Rank, prepare: &Prepare) -> bool {
        let (mut free, wounds) = (true, self.discipline == Discipline::WoundWait);
        for (key, mode) in modes(prepare) {
            let Some(claims) = self.claims.get(key) else { continue };
            for &(holder, _) in claims.held.iter().filter(|(_, held)| held.conflicts(mode)) {
                free = false;
                if !wounds {
                    self.clashes.push(Clash::Wait { waiter: rank, holder });
                } else if holder > rank {
                    self.clashes.push(Clash::Wound(holder.1));
                }
            }
            if wounds {
                free &= mode == Mode::Shared || !claims.is_reserved_before(prepare.age);
                free &= !claims.is_queued_before(|&queued| queued < rank, mode);
            }
        }
        free
    }

    fn hold(&mut self, rank: Rank, prepare: &Prepare) {
        for (key, mode) in modes(prepare) {
            let claims = self.claims.entry(key.clone()).or_default();
            claims.queued.remove(&rank);
            claims.held.retain(|(holder, _)| *holder != rank);
            claims.held.push((rank, mode));
        }
    }

    pub fn enqueue(&mut self, rank: Rank, prepare: &Prepare) {
        for (key, mode) in modes(prepare) {
            self.claims.entry(key.clone()).or_default().queued.insert(rank, mode);
        }
    }

    /// Ends a commit's claims. Its reservations outlive an abort, because its retry needs them.
    pub fn release(&mut self, rank: Rank, prepare: &Prepare, committed: bool) {
        for (key, _) in modes(prepare) {
            self.reduce(key, |claims| {
                claims.held.retain(|(holder, _)| *holder != rank);
                claims.queued.remove(&rank);
                if committed {
                    claims.reserved.remove(&prepare.age);
                }
            });
        }
    }

    /// Whether a commit that writes the key holds its lock, or waits for it.
    pub fn has_writer(&self, key: &Key) -> bool {
        self.claims.get(key).is_some_and(|claims| {
            claims
                .held
                .iter()
                .map(|(_, mode)| mode)
                .chain(claims.queued.values())
                .any(|&it| it == Mode::Exclusive)
        })
    }

    pub fn has_queue(&self, key: &Key) -> bool {
        self.claims.get(key).is_some_and(|claims| !claims.queued.is_empty())
    }

    /// The commits that queue for a key, oldest first.
    pub fn queue(&self, key: &Key) -> Vec<CommitId> {
        self.claims.get(key).map_or_else(Vec::new, |claims| claims.queued.keys().map(|rank| rank.1).collect())
    }

    pub fn reserve(&mut self, age: Age, key: &Key, now: Time, span: Duration) {
        self.claims.entry(key.clone()).or_default().reserved.insert(age, now + span);
        self.expiries.entry(now + span).or_default().push((age, key.clone()));
    }

    pub fn end_reservation(&mut self, age: Age, key: &Key) {
        self.reduce(key, |claims| {
            claims.reserved.remove(&age);
        });
    }

    /// Whether a reserving reader is next in line for the key. Wounds a younger writer that holds it.
    pub fn is_turn_of(&mut self, age: Age, key: &Key) -> bool {
        let Some(claims) = self.claims.get(key) else { return true };
        if self.discipline != Discipline::WoundWait {
            return !claims.is_reserved_before(age);
        }
        if let Some(&((holder_age, holder), _)) =
            claims.held.iter().find(|(_, mode)| *mode == Mode::Exclusive)
        {
            self.clashes.extend((holder_age > age.0).then_some(Clash::Wound(holder)));
            return false;
        }
        !claims.is_reserved_before(age) && !claims.is_queued_before(|queued| queued.0 < age.0, Mode::Shared)
    }

    pub fn tick(&mut self, now: Time) {
        self.reported.clear();
        while let Some(entry) = self.expiries.first_entry().filter(|entry| *entry.key() <= now) {
            let (expiry, reservations) = entry.remove_entry();
            for (age, key) in reservations {
                let renewed =
                    self.claims.get(&key).is_none_or(|claims| claims.reserved.get(&age) != Some(&expiry));
                if !renewed {
                    self.end_reservation(age, &key);
                }
            }
        }
    }

    fn reduce(&mut self, key: &Key, change: impl FnOnce(&mut Claims)) {
        let Some(claims) = self.claims.get_mut(key) else { return };
        change(claims);
        if claims.held.is_empty() && claims.queued.is_empty() && claims.reserved.is_empty() {
            self.claims.remove(key);
        }
        if self.freed.last() != Some(key) {
            self.freed.push(key.clone());
        }
    }
}

//! The lock table, under wound-wait: the young wait for the old, and the old make the young abort.
//!
//! A commit takes all its locks on a node at once, or queues for all of them.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;
use smallvec::SmallVec;

use crate::ids::CommitId;
use crate::key::Key;
use crate::message::{Age, Prepare};
use crate::time::Time;

/// The lower rank goes first.
pub(super) type Rank = (Age, CommitId);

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

#[derive(Default)]
pub(super) struct Locks {
    claims: HashMap<Key, Claims>,
    expiries: BTreeMap<Time, Vec<(Age, Key)>>,
    /// Keys on which a claim ended, so that their waiters should try again.
    pub freed: Vec<Key>,
    /// Younger holders that an older transaction waits for.
    pub wounded: Vec<CommitId>,
}

/// A key that is both read and written comes twice, the exclusive claim last.
fn modes(prepare: &Prepare) -> impl Iterator<Item = (&Key, Mode)> {
    let shared = prepare.reads.iter().map(|key| (key, Mode::Shared));
    shared.chain(prepare.writes.iter().map(|(key, _)| (key, Mode::Exclusive)))
}

impl Locks {
    /// Whether the commit can have all its locks now. Wounds the younger holders that are in its way.
    pub fn are_free(&mut self, rank: Rank, prepare: &Prepare) -> bool {
        let mut free = true;
        for (key, mode) in modes(prepare) {
            let Some(claims) = self.claims.get(key) else { continue };
            for &(holder, _) in claims.held.iter().filter(|(_, held)| held.conflicts(mode)) {
                free = false;
                self.wounded.extend((holder > rank).then_some(holder.1));
            }
            free &= mode == Mode::Shared || !claims.is_reserved_before(rank.0);
            free &= !claims.is_queued_before(|&queued| queued < rank, mode);
        }
        free
    }

    pub fn hold(&mut self, rank: Rank, prepare: &Prepare) {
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
                    claims.reserved.remove(&rank.0);
                }
            });
        }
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
        if let Some(&((holder_age, holder), _)) =
            claims.held.iter().find(|(_, mode)| *mode == Mode::Exclusive)
        {
            self.wounded.extend((holder_age > age).then_some(holder));
            return false;
        }
        !claims.is_reserved_before(age) && !claims.is_queued_before(|queued| queued.0 < age, Mode::Shared)
    }

    pub fn expire_reservations(&mut self, now: Time) {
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

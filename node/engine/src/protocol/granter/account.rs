//! The read leases that a replica has granted to one leaseholder.

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::HashMap;

use crate::ids::Party;
use crate::key::Key;
use crate::protocol::invalidation::listed_bytes;
use crate::time::Time;

pub(super) struct Account {
    /// Where its notices go.
    pub party: Party,
    /// Each with the number of its revocation, if that is under way.
    keys: HashMap<Key, Option<u64>>,
    pub bytes: usize,
    /// The number of its latest revocation, or of its opening.
    pub number: u64,
    pub confirmed: u64,
    /// Oldest first.
    revocations: VecDeque<Revocation>,
    /// The end of the longest term that it has been sent, on the replica's clock.
    pub until: Time,
    /// When it was opened, or last heard from.
    pub heard_at: Time,
    /// A time that the leaseholder's clock had passed by then. None until it has been heard from.
    pub leaseholders_time: Option<Time>,
    pub renewed_at: Time,
    /// It has kept a write waiting, and gets no lease before this.
    pub barred_until: Time,
}

/// A revocation that the leaseholder may not have heard of yet.
struct Revocation {
    number: u64,
    sent_at: Time,
    /// A later term comes with word of this revocation, so the leases end by then in any case.
    until: Time,
    /// None stands for all.
    keys: Option<Vec<Key>>,
}

impl Account {
    pub fn new(party: Party, number: u64, now: Time) -> Self {
        Self {
            party,
            keys: HashMap::default(),
            bytes: 0,
            number,
            confirmed: 0,
            revocations: VecDeque::new(),
            until: Time::LONG_AGO,
            heard_at: now,
            leaseholders_time: None,
            renewed_at: Time::LONG_AGO,
            barred_until: Time::LONG_AGO,
        }
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    /// Whether the leaseholder may still be using a lease on the key.
    pub fn holds(&self, key: &Key) -> bool {
        self.keys.contains_key(key)
    }

    /// Whether it has a lease on the key that no revocation has named.
    pub fn needs_revoking(&self, key: &Key) -> bool {
        self.keys.get(key) == Some(&None)
    }

    /// Whether all its leases are being revoked.
    pub fn is_ending(&self) -> bool {
        self.revocations.back().is_some_and(|revocation| revocation.keys.is_none())
    }

    pub fn grant(&mut self, key: &Key) {
        if self.keys.insert(key.clone(), None).is_none() {
            self.bytes += listed_bytes(key);
        }
    }

    /// No keys stands for all.
    pub fn revoke(&mut self, number: u64, keys: Option<Vec<Key>>, now: Time) {
        for key in keys.iter().flatten() {
            *self.keys.get_mut(key).expect("only leased keys are revoked") = Some(number);
        }
        self.number = number;
        self.revocations.push_back(Revocation { number, sent_at: now, until: self.until, keys });
    }

    /// Forgets the leases that have ended, and gives the longest time that one of their revocations took.
    pub fn settle(&mut self, now: Time) -> Duration {
        let (confirmed, mut longest) = (self.confirmed, Duration::ZERO);
        while let Some(ended) = self.revocations.pop_front_if(|it| it.number <= confirmed || it.until <= now)
        {
            longest = longest.max(now.min(ended.until) - ended.sent_at);
            let Some(keys) = ended.keys else {
                (self.keys, self.bytes) = (HashMap::default(), 0);
                continue;
            };
            // If the write was aborted, the key may have a new lease by now.
            for key in keys {
                if self.keys.get(&key) == Some(&Some(ended.number)) {
                    self.keys.remove(&key);
                    self.bytes -= listed_bytes(&key);
                }
            }
        }
        longest
    }
}

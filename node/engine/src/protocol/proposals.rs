//! The stamps that a replica has offered to commits which it has yet to apply.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::clock::VectorClock;
use crate::message::Prepare;
use crate::reader::Replica;
use crate::time::Time;

pub(super) struct Proposals {
    replica: Arc<Replica>,
    /// At least the clock of every commit that this node took part in.
    pub clock: VectorClock,
    /// When each was made.
    pending: BTreeMap<u64, Time>,
}

#[derive(Clone, Copy)]
pub(super) struct Proposal {
    pub value: u64,
    /// What its keys are marked with. It is less than the value if a reader moved the counter meanwhile.
    mark: u64,
}

impl Proposals {
    pub fn new(replica: Arc<Replica>) -> Self {
        Self { replica, clock: VectorClock::default(), pending: BTreeMap::new() }
    }

    /// A reader moves the counter and then looks for marks, so marking must come first here.
    pub fn make(&mut self, prepare: &Prepare, now: Time) -> Proposal {
        // Time may have passed since the prepare came, and with it the ceiling of a read lease.
        self.replica.counter.raise(self.replica.counter.timely(now).unwrap_or(0));
        let mark = self.replica.counter.get() + 1;
        for (key, _) in &prepare.writes {
            self.replica.shards[key.partition()].write().mark(key, mark);
        }
        let value = self.replica.counter.propose();
        self.clock.raise(self.replica.entry(), value);
        self.pending.insert(value, now);
        self.publish();
        Proposal { value, mark }
    }

    /// After any writes, so that no reader finds a key neither marked nor changed.
    pub fn withdraw(&mut self, prepare: &Prepare, proposal: Proposal) {
        for (key, _) in &prepare.writes {
            self.replica.shards[key.partition()].write().unmark(key, proposal.mark);
        }
        self.pending.remove(&proposal.value);
        self.publish();
    }

    /// Puts every later proposal after this commit.
    pub fn follow(&mut self, clock: &VectorClock) {
        self.clock.merge(clock);
        self.replica.counter.raise(clock[self.replica.entry()]);
    }

    pub fn publish(&self) {
        self.replica.publish(self.pending.first_key_value().map(|(&value, &at)| (value, at)));
    }
}

//! A replica's side of a commit: lock, validate, vote, apply.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Replica;
use super::invalidation::Invalidator;
use super::locks::Locks;
use super::validation::validate;
use crate::clock::VectorClock;
use crate::ids::{CommitId, NodeId, VersionId};
use crate::key::Key;
use crate::membership::{Ledger, Record};
use crate::message::{Finished, Message, Prepare, Refusal};
use crate::node::{Change, Context, Outbox, Urgency};
use crate::sets::PartitionSet;
use crate::time::Time;
use crate::version::{Stamp, Version};

pub(super) struct Participant {
    replica: Arc<Replica>,
    /// At least the clock of every commit that this node took part in.
    clock: VectorClock,
    commits: BTreeMap<CommitId, Stage>,
    /// The proposals of the prepared commits that write here, and when each was made.
    pending: BTreeMap<u64, Time>,
    /// What each coordinator has finished with. Late copies of those messages must not start anything.
    finished: BTreeMap<NodeId, Finished>,
    pub locks: Locks,
    /// Wounded since the last tick. A wound that is lost is sent again with the next try after it.
    wounded: BTreeSet<CommitId>,
}

enum Stage {
    Queued(Arc<Prepare>),
    Prepared { prepare: Arc<Prepare>, vote: VectorClock },
    Refused(Refusal),
    Committed(PartitionSet),
    Aborted,
}

impl Participant {
    pub fn new(replica: Arc<Replica>) -> Self {
        Self {
            replica,
            clock: VectorClock::default(),
            commits: BTreeMap::new(),
            pending: BTreeMap::new(),
            finished: BTreeMap::new(),
            locks: Locks::default(),
            wounded: BTreeSet::new(),
        }
    }

    pub fn on_prepare(&mut self, from: NodeId, prepare: Arc<Prepare>, cx: &mut Context) {
        let Some(id) = self.unfinished(from, prepare.sequence) else { return };
        match self.commits.get(&id) {
            None | Some(Stage::Queued(_)) => self.try_prepare(id, prepare, cx),
            Some(Stage::Prepared { vote, .. }) => vote_yes(id, vote.clone(), &mut cx.out),
            Some(Stage::Refused(refusal)) => vote_no(id, refusal.clone(), &mut cx.out),
            Some(Stage::Committed(_) | Stage::Aborted) => {}
        }
    }

    /// Lets the commits that queue for a key try again.
    pub fn wake(&mut self, key: &Key, cx: &mut Context) {
        for id in self.locks.queue(key) {
            if let Some(Stage::Queued(prepare)) = self.commits.get(&id) {
                self.try_prepare(id, prepare.clone(), cx);
            }
        }
    }

    fn try_prepare(&mut self, id: CommitId, prepare: Arc<Prepare>, cx: &mut Context) {
        let rank = (prepare.age, id);
        let stage = if let Err(refusal) = validate(&prepare, &self.replica, cx) {
            if self.commits.contains_key(&id) {
                self.locks.release(rank, &prepare, false);
            }
            vote_no(id, refusal.clone(), &mut cx.out);
            Stage::Refused(refusal)
        } else if self.locks.are_free(rank, &prepare) {
            self.locks.hold(rank, &prepare);
            let vote = self.propose(&prepare, cx.out.now);
            cx.out.write(Change::Record(id, prepared_record(&prepare)));
            vote_yes(id, vote.clone(), &mut cx.out);
            Stage::Prepared { prepare, vote }
        } else {
            self.locks.enqueue(rank, &prepare);
            Stage::Queued(prepare)
        };
        self.commits.insert(id, stage);
    }

    /// A replica that writes takes the next value of its counter. One that was only read adds nothing.
    fn propose(&mut self, prepare: &Prepare, now: Time) -> VectorClock {
        if prepare.writes.is_empty() {
            return VectorClock::default();
        }
        let proposal = self.clock[self.replica.me] + 1;
        for (key, _) in &prepare.writes {
            self.replica.shards[key.partition()].write().pending.insert(key.clone(), proposal);
        }
        self.clock.raise(self.replica.me, proposal);
        self.pending.insert(proposal, now);
        self.publish();
        self.clock.clone()
    }

    pub fn on_decide(
        &mut self,
        from: NodeId,
        sequence: u64,
        clock: Option<VectorClock>,
        invalidator: &mut Invalidator,
        cx: &mut Context,
    ) {
        let Some(id) = self.unfinished(from, sequence) else { return };
        // Only an abort has a client waiting for the acknowledgement.
        let urgency = if clock.is_some() { Urgency::Lazy } else { Urgency::Commit };
        let stage = match (self.commits.remove(&id), clock) {
            (Some(Stage::Prepared { prepare, vote }), Some(clock)) => {
                self.apply(id, &prepare, clock, invalidator, cx);
                self.unlock(id, &prepare, &vote, true);
                Stage::Committed(prepare.partitions)
            }
            (Some(Stage::Prepared { prepare, vote }), None) => {
                cx.out.write(Change::Forget(id));
                self.clear_pending_keys(&prepare);
                self.unlock(id, &prepare, &vote, false);
                Stage::Aborted
            }
            (Some(Stage::Queued(prepare)), _) => {
                self.locks.release((prepare.age, id), &prepare, false);
                Stage::Aborted
            }
            (ended, _) => ended.unwrap_or(Stage::Aborted),
        };
        self.commits.insert(id, stage);
        cx.out.send_when_synced(urgency, from, Message::Applied { sequence });
    }

    fn apply(
        &mut self,
        id: CommitId,
        prepare: &Prepare,
        clock: VectorClock,
        invalidator: &mut Invalidator,
        cx: &mut Context,
    ) {
        // Also where keys were only read: whoever overwrites them next must come after this commit.
        self.clock.merge(&clock);
        let (version, own_stamp) = (VersionId::of(self.replica.view.cluster, id), clock[self.replica.me]);
        let stamp = Some(Arc::new(Stamp { epoch: id.epoch, clock }));
        for (key, value) in &prepare.writes {
            invalidator.record(own_stamp, key);
            cx.store.write(
                key.clone(),
                Version { id: version, value: value.clone(), stamp: stamp.clone() },
                &mut cx.out,
            );
        }
        cx.store.collect_down_to(cx.settings.garbage_limit_bytes);
        cx.out.write(Change::Record(id, Record::Committed { partitions: prepare.partitions }));
    }

    fn unlock(&mut self, id: CommitId, prepare: &Prepare, vote: &VectorClock, committed: bool) {
        self.pending.remove(&vote[self.replica.me]);
        self.publish();
        self.locks.release((prepare.age, id), prepare, committed);
    }

    pub fn on_finished(&mut self, from: NodeId, finished: Finished, out: &mut Outbox) {
        let range = self.id(from, 0)..self.id(from, finished.below);
        for (id, stage) in self.commits.extract_if(range, |id, _| finished.contains(id.sequence)) {
            if let Stage::Committed(_) = stage {
                out.write(Change::Forget(id));
            }
        }
        self.finished.insert(from, finished);
    }

    pub fn send_wounds(&mut self, out: &mut Outbox) {
        for id in self.locks.wounded.drain(..).filter(|&id| self.wounded.insert(id)) {
            out.send(id.coordinator, Message::Wound { sequence: id.sequence });
        }
    }

    pub fn tick(&mut self, now: Time) {
        self.wounded.clear();
        self.locks.expire_reservations(now);
    }

    /// The prepared commits that write a receipt in one of these partitions.
    pub fn prepared_with_receipt_in(&self, partitions: PartitionSet) -> Vec<CommitId> {
        let is_receipt = |key: &Key| key.is_receipt() && partitions.contains(key.partition());
        let matches = |stage: &Stage| matches!(stage, Stage::Prepared { prepare, .. } if prepare.writes.iter().any(|(key, _)| is_receipt(key)));
        self.commits.iter().filter(|(_, stage)| matches(stage)).map(|(&id, _)| id).collect()
    }

    pub fn is_prepared(&self, id: CommitId) -> bool {
        matches!(self.commits.get(&id), Some(Stage::Prepared { .. }))
    }

    /// Hands what is on disk over to the barrier.
    pub fn seal(self, ledger: &mut Ledger) {
        for (&id, stage) in &self.commits {
            match stage {
                Stage::Prepared { prepare, .. } => {
                    self.clear_pending_keys(prepare);
                    ledger.records.insert(id, prepared_record(prepare));
                }
                &Stage::Committed(partitions) => {
                    drop(ledger.records.insert(id, Record::Committed { partitions }))
                }
                Stage::Queued(_) | Stage::Refused(_) | Stage::Aborted => {}
            }
        }
    }

    fn clear_pending_keys(&self, prepare: &Prepare) {
        for (key, _) in &prepare.writes {
            self.replica.shards[key.partition()].write().pending.remove(key);
        }
    }

    fn publish(&self) {
        let oldest = self.pending.first_key_value().map(|(&proposal, &at)| (proposal, at));
        self.replica.publish(self.clock[self.replica.me], oldest);
    }

    fn id(&self, coordinator: NodeId, sequence: u64) -> CommitId {
        CommitId { epoch: self.replica.epoch(), coordinator, sequence }
    }

    fn unfinished(&self, coordinator: NodeId, sequence: u64) -> Option<CommitId> {
        let finished = self.finished.get(&coordinator).is_some_and(|finished| finished.contains(sequence));
        (!finished).then(|| self.id(coordinator, sequence))
    }
}

fn prepared_record(prepare: &Prepare) -> Record {
    Record::Prepared { partitions: prepare.partitions, writes: prepare.writes.clone() }
}

fn vote_yes(id: CommitId, clock: VectorClock, out: &mut Outbox) {
    out.send_when_synced(
        Urgency::Commit,
        id.coordinator,
        Message::Vote { sequence: id.sequence, vote: Ok(clock) },
    );
}

fn vote_no(id: CommitId, refusal: Refusal, out: &mut Outbox) {
    out.send(id.coordinator, Message::Vote { sequence: id.sequence, vote: Err(refusal) });
}

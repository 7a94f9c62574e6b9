//! A replica's side of a commit: take its turn, validate, revoke read leases, vote, apply.
//!
//! All protocols go this way. They differ in the [`Locks`]' discipline, and TOM first agrees on a place.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::granter::Granter;
use super::invalidation::Invalidator;
use super::locks::{Discipline, Locks, Rank};
use super::multicast::Tallies;
use super::proposals::{Proposal, Proposals};
use super::validation::validate;
use crate::Error;
use crate::clock::VectorClock;
use crate::ids::{CommitId, NodeId, VersionId};
use crate::io::{BatchId, Change, Context, Outbox, Record, Urgency};
use crate::key::Key;
use crate::ledger::Ledger;
use crate::message::{Finished, Message, Prepare, Refusal};
use crate::reader::Replica;
use crate::sets::{NodeSet, PartitionSet};
use crate::time::Time;

pub(super) struct Participant {
    replica: Arc<Replica>,
    commits: BTreeMap<CommitId, Stage>,
    proposals: Proposals,
    tallies: Tallies,
    /// What each coordinator has finished with. Late copies of those messages must not start anything.
    finished: BTreeMap<NodeId, Finished>,
    pub locks: Locks,
    pub granter: Granter,
    /// The commits that have had to wait for read leases, and may still do so.
    revoking: BTreeSet<CommitId>,
    /// When commits that had to queue give up, under a lock timeout.
    deadlines: VecDeque<(Time, CommitId)>,
}

enum Stage {
    /// Its place in the total order is not known yet.
    Ordering(Claim),
    Queued(Claim),
    /// It has its locks, and its record is in that batch. It has no stamp until the leases on its keys have ended.
    Revoking(Claim, BatchId),
    /// With its vote.
    Prepared(Claim, VectorClock),
    /// With its clock. Only in a total order does it stay here, behind earlier commits of its keys.
    Decided(Claim, VectorClock),
    Refused(Refusal),
    Committed(PartitionSet),
    Aborted,
}

/// What a commit holds here until it ends.
struct Claim {
    prepare: Arc<Prepare>,
    rank: Rank,
    proposal: Option<Proposal>,
}

impl Participant {
    pub fn new(replica: Arc<Replica>, granter: Granter) -> Self {
        let rules = replica.view.goal.rules;
        Self {
            commits: BTreeMap::new(),
            proposals: Proposals::new(replica.clone()),
            tallies: Tallies::new(rules.multicast),
            finished: BTreeMap::new(),
            locks: Locks::new(Discipline::of(&rules)),
            granter,
            revoking: BTreeSet::new(),
            deadlines: VecDeque::new(),
            replica,
        }
    }

    pub fn on_prepare(&mut self, from: NodeId, prepare: Arc<Prepare>, cx: &mut Context) {
        let Some(id) = self.unfinished(from, prepare.sequence) else { return };
        let stage = match self.commits.remove(&id) {
            None => self.begin(id, prepare, cx),
            Some(Stage::Queued(claim)) => self.try_vote(claim, cx),
            Some(stage) => {
                self.answer(id, &stage, &mut cx.out);
                stage
            }
        };
        self.commits.insert(id, stage);
    }

    fn begin(&mut self, id: CommitId, prepare: Arc<Prepare>, cx: &mut Context) -> Stage {
        let (mut claim, now) = (Claim { rank: (prepare.age.0, id), prepare, proposal: None }, cx.out.now);
        if let Err(error) = self.replica.counter.reach(claim.prepare.snapshot.needs(self.replica.me), now) {
            return self.refuse(claim, Refusal::Failed(error), &mut cx.out);
        }
        if self.locks.discipline == Discipline::TotalOrder {
            claim.rank.0 = claim.proposal.insert(self.proposals.make(&claim.prepare, now)).value;
            self.locks.enqueue(claim.rank, &claim.prepare);
            return self.announce(id, Stage::Ordering(claim), &mut cx.out);
        }
        let stage = self.try_vote(claim, cx);
        if let (Stage::Queued(_), Discipline::Timeout(timeout)) = (&stage, self.locks.discipline) {
            self.deadlines.push_back((now + timeout, id));
        }
        stage
    }

    pub fn on_propose(&mut self, from: NodeId, id: CommitId, all: NodeSet, at: u64, out: &mut Outbox) {
        if self.unfinished(id.coordinator, id.sequence).is_some() {
            self.tallies.on_propose(from, id, all, at, out);
        }
    }

    pub fn on_order(&mut self, id: CommitId, at: u64, cx: &mut Context) {
        self.step(id, |this, stage| {
            let Stage::Ordering(mut claim) = stage else { return stage };
            this.proposals.follow(&VectorClock::scalar(at));
            if at != claim.rank.0 {
                this.locks.release(claim.rank, &claim.prepare, false);
                claim.rank.0 = at;
                this.locks.enqueue(claim.rank, &claim.prepare);
            }
            this.try_vote(claim, cx)
        });
    }

    /// Lets the commits that queue for a key try again.
    pub fn wake(&mut self, key: &Key, invalidator: &mut Invalidator, cx: &mut Context) {
        for id in self.locks.queue(key) {
            self.step(id, |this, stage| match stage {
                Stage::Queued(claim) => this.try_vote(claim, cx),
                Stage::Decided(claim, clock) => this.try_apply(claim, clock, invalidator, cx),
                stage => stage,
            });
        }
    }

    /// Votes no if a key that was read has changed. Otherwise it takes the locks, and votes yes once its record is on
    /// disk. If the locks are not free, the commit queues and comes here again.
    fn try_vote(&mut self, claim: Claim, cx: &mut Context) -> Stage {
        let (prepare, (_, id)) = (&claim.prepare, claim.rank);
        if let Err(refusal) = validate(prepare, &self.replica, &self.locks, cx) {
            return self.refuse(claim, refusal, &mut cx.out);
        } else if !self.locks.acquire(claim.rank, prepare) {
            return Stage::Queued(claim);
        }
        self.granter.revoke(&prepare.writes, &mut cx.out);
        cx.out.write_with(|| Change::Record(id, claim.record()));
        let recorded_in = cx.out.sync(Urgency::Commit);
        self.vote_unless_leased(claim, recorded_in, &mut cx.out)
    }

    /// Lets the commits vote whose read leases have ended.
    pub fn resume_revoking(&mut self, out: &mut Outbox) {
        for id in std::mem::take(&mut self.revoking) {
            self.step(id, |this, stage| match stage {
                Stage::Revoking(claim, recorded_in) => this.vote_unless_leased(claim, recorded_in, out),
                stage => stage,
            });
        }
    }

    fn vote_unless_leased(&mut self, mut claim: Claim, recorded_in: BatchId, out: &mut Outbox) -> Stage {
        let (prepare, (_, id)) = (&claim.prepare, claim.rank);
        if self.granter.holds_up(&prepare.writes) {
            self.revoking.insert(id);
            return Stage::Revoking(claim, recorded_in);
        }
        let vote = match claim.proposal {
            Some(_) => VectorClock::scalar(claim.rank.0),
            // A replica that was only read adds nothing to the commit's clock.
            None if prepare.writes.is_empty() => VectorClock::default(),
            None => {
                claim.proposal = Some(self.proposals.make(prepare, out.now));
                self.proposals.clock.clone()
            }
        };
        out.send_after(
            recorded_in,
            id.coordinator,
            Message::Vote { sequence: id.sequence, vote: Ok(vote.clone()) },
        );
        Stage::Prepared(claim, vote)
    }

    fn refuse(&mut self, claim: Claim, refusal: Refusal, out: &mut Outbox) -> Stage {
        self.release(&claim, false);
        self.announce(claim.rank.1, Stage::Refused(refusal), out)
    }

    fn announce(&self, id: CommitId, stage: Stage, out: &mut Outbox) -> Stage {
        self.answer(id, &stage, out);
        stage
    }

    /// Sends what the others need from this node at that stage.
    fn answer(&self, id: CommitId, stage: &Stage, out: &mut Outbox) {
        let vote = |vote| Message::Vote { sequence: id.sequence, vote };
        match stage {
            Stage::Ordering(claim) => {
                self.tallies.propose(id, &claim.prepare, claim.rank.0, &self.replica.view, out)
            }
            Stage::Prepared(_, clock) => {
                out.send_when_synced(Urgency::Commit, id.coordinator, vote(Ok(clock.clone())))
            }
            Stage::Refused(refusal) => out.send(id.coordinator, vote(Err(refusal.clone()))),
            Stage::Queued(_)
            | Stage::Revoking(..)
            | Stage::Decided(..)
            | Stage::Committed(_)
            | Stage::Aborted => {}
        }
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
        let ended = match (self.commits.remove(&id), clock) {
            (Some(Stage::Prepared(claim, _)), Some(clock)) | (Some(Stage::Decided(claim, clock)), _) => {
                let stage = self.try_apply(claim, clock, invalidator, cx);
                self.commits.insert(id, stage);
                return;
            }
            (Some(Stage::Prepared(claim, _)), None) | (Some(Stage::Revoking(claim, _)), _) => {
                cx.out.write(Change::Forget(id));
                self.release(&claim, false);
                Stage::Aborted
            }
            (Some(Stage::Ordering(claim) | Stage::Queued(claim)), _) => {
                self.release(&claim, false);
                Stage::Aborted
            }
            (ended, _) => ended.unwrap_or(Stage::Aborted),
        };
        self.commits.insert(id, ended);
        cx.out.send_when_synced(urgency, from, Message::Applied { sequence });
    }

    fn try_apply(
        &mut self,
        claim: Claim,
        clock: VectorClock,
        invalidator: &mut Invalidator,
        cx: &mut Context,
    ) -> Stage {
        let (prepare, (_, id)) = (&claim.prepare, claim.rank);
        if !self.locks.may_apply(claim.rank, prepare) {
            return Stage::Decided(claim, clock);
        }
        // Also where keys were only read: whoever overwrites them next must come after this commit.
        self.proposals.follow(&clock);
        let (version, own_stamp) =
            (VersionId::of(self.replica.view.cluster, id), clock[self.replica.entry()]);
        assert!(
            claim.proposal.is_none_or(|it| it.value <= own_stamp),
            "a commit is stamped no earlier than proposed"
        );
        prepare.writes.iter().for_each(|(key, _)| invalidator.record(own_stamp, key));
        cx.store.shards.warm(&prepare.writes, |(key, _)| key);
        cx.journal.note(id, &clock, prepare, &cx.store, cx.out.now);
        cx.apply(id, version, &prepare.writes, Some(clock));
        cx.make_room();
        cx.out.send_when_synced(Urgency::Lazy, id.coordinator, Message::Applied { sequence: id.sequence });
        self.release(&claim, true);
        Stage::Committed(prepare.partitions)
    }

    fn release(&mut self, claim: &Claim, committed: bool) {
        match claim.proposal {
            Some(proposal) => self.proposals.withdraw(&claim.prepare, proposal),
            None => self.proposals.publish(),
        }
        self.locks.release(claim.rank, &claim.prepare, committed);
    }

    pub fn on_finished(&mut self, from: NodeId, finished: Finished, out: &mut Outbox) {
        let range = self.id(from, 0)..self.id(from, finished.below);
        for (id, stage) in self.commits.extract_if(range.clone(), |id, _| finished.contains(id.sequence)) {
            if let Stage::Committed(_) = stage {
                out.write(Change::Forget(id));
            }
        }
        self.tallies.forget(range, &finished);
        self.finished.insert(from, finished);
    }

    pub fn tick(&mut self, out: &mut Outbox) {
        self.locks.tick(out.now);
        self.granter.tick(out);
        self.resume_revoking(out);
        while let Some((_, id)) = self.deadlines.pop_front_if(|(deadline, _)| *deadline <= out.now) {
            self.step(id, |this, stage| match stage {
                Stage::Queued(claim) => this.refuse(claim, Refusal::Failed(Error::Conflict), out),
                stage => stage,
            });
        }
    }

    /// The prepared commits that write a receipt in one of these partitions.
    pub fn prepared_with_receipt_in(&self, partitions: PartitionSet) -> Vec<CommitId> {
        let is_receipt = |key: &Key| key.is_receipt() && partitions.contains(key.partition());
        let prepared = self.commits.values().filter_map(Stage::prepared);
        let matching = prepared.filter(|claim| claim.prepare.writes.iter().any(|(key, _)| is_receipt(key)));
        matching.map(|claim| claim.rank.1).collect()
    }

    pub fn is_prepared(&self, id: CommitId) -> bool {
        self.commits.get(&id).and_then(Stage::prepared).is_some()
    }

    /// Hands what is on disk over to the barrier, and gives the read leases that the barrier must wait for.
    pub fn seal(mut self, ledger: &mut Ledger) -> Granter {
        for (id, stage) in std::mem::take(&mut self.commits) {
            ledger.records.extend(stage.prepared().map(|claim| (id, claim.record())));
            match stage {
                Stage::Ordering(claim)
                | Stage::Queued(claim)
                | Stage::Revoking(claim, _)
                | Stage::Prepared(claim, _)
                | Stage::Decided(claim, _) => self.release(&claim, false),
                Stage::Committed(partitions) => {
                    drop(ledger.records.insert(id, Record::Committed { partitions }))
                }
                Stage::Refused(_) | Stage::Aborted => {}
            }
        }
        self.granter
    }

    fn step(&mut self, id: CommitId, next: impl FnOnce(&mut Self, Stage) -> Stage) {
        if let Some(stage) = self.commits.remove(&id) {
            let stage = next(self, stage);
            self.commits.insert(id, stage);
        }
    }

    fn id(&self, coordinator: NodeId, sequence: u64) -> CommitId {
        CommitId { epoch: self.replica.epoch(), coordinator, sequence }
    }

    fn unfinished(&self, coordinator: NodeId, sequence: u64) -> Option<CommitId> {
        let finished = self.finished.get(&coordinator).is_some_and(|finished| finished.contains(sequence));
        (!finished).then(|| self.id(coordinator, sequence))
    }
}

impl Stage {
    /// Its claim, if it has recorded a yes and is not applied yet.
    fn prepared(&self) -> Option<&Claim> {
        match self {
            Self::Revoking(claim, _) | Self::Prepared(claim, _) | Self::Decided(claim, _) => Some(claim),
            _ => None,
        }
    }
}

impl Claim {
    fn record(&self) -> Record {
        let (partitions, writes) = (self.prepare.partitions, self.prepare.writes.clone());
        Record::Prepared { partitions, writes, place: self.rank.0 }
    }
}

//! The coordinator's side of a commit. It keeps nothing on disk: the votes are the commit point.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::clock::VectorClock;
use crate::ids::{CommitId, NodeId, VersionId};
use crate::io::{Caller, Outbox, Response};
use crate::key::Key;
use crate::ledger::Orphan;
use crate::limits::{LARGE_BYTES, MAX_IN_FLIGHT, MAX_IN_FLIGHT_BYTES, OUTCOME_TIMEOUT, REQUEST_TIMEOUT};
use crate::message::{CommitRequest, Finished, Message, Prepare, Refusal};
use crate::reader::Replica;
use crate::sets::{NodeSet, PartitionSet};
use crate::time::{Resend, Time};
use crate::version::write_bytes;
use crate::{Error, Session};

pub(super) struct Coordinator {
    replica: Arc<Replica>,
    commits: BTreeMap<u64, Commit>,
    next_sequence: u64,
    /// The next sequence as of the last heartbeat. Few commits below it are still running.
    announced_below: u64,
    undecided_bytes: usize,
}

struct Commit {
    /// Until the client has its answer.
    request: Option<Caller>,
    /// When it began, plus any time that it may spend waiting for locks.
    timed_from: Time,
    partitions: PartitionSet,
    participants: NodeSet,
    /// Who has not voted or, once there is a decision, has not applied it.
    awaited: NodeSet,
    /// What the transaction has seen, and the votes so far.
    clock: VectorClock,
    phase: Phase,
    resend: Resend,
}

enum Phase {
    Voting {
        prepares: Vec<(NodeId, Arc<Prepare>)>,
        bytes: usize,
        /// Older commits that it has clashed with, and whether it was the one to wait.
        waits: BTreeSet<(CommitId, bool)>,
    },
    Committing,
    Aborting(Refusal),
}

impl Coordinator {
    pub fn new(replica: Arc<Replica>) -> Self {
        Self { replica, commits: BTreeMap::new(), next_sequence: 0, announced_below: 0, undecided_bytes: 0 }
    }

    /// Sends each replica of the keys a prepare with its share, unless the commit can be refused at once.
    pub fn begin(&mut self, request: Caller, commit: CommitRequest, out: &mut Outbox) -> Result<(), Error> {
        let keys = commit.reads.iter().chain(commit.writes.iter().map(|(key, _)| key));
        let partitions: PartitionSet = keys.map(Key::partition).collect();
        let bytes = commit.writes.iter().map(write_bytes).sum::<usize>();
        self.admit(partitions, bytes, out.now)?;
        let mut written =
            commit.writes.iter().map(|(key, _)| key.partition()).filter(|_| !commit.only_expires);
        if let Some(partition) = written.find(|&partition| self.replica.view.is_thin(partition)) {
            return Err(Error::TooFewCopies(partition.0));
        }
        let participants = self.replica.view.holders_of(partitions);
        let prepares =
            participants.iter().map(|node| (node, self.share(node, &commit, partitions))).collect();
        let started = Commit {
            request: Some(request),
            timed_from: out.now + self.replica.view.goal.rules.lock_wait(),
            partitions,
            participants,
            awaited: participants,
            clock: commit.seen,
            phase: Phase::Voting { prepares, bytes, waits: BTreeSet::new() },
            resend: Resend::new(out.now, bytes),
        };
        started.send(self.next_sequence, out);
        self.commits.insert(self.next_sequence, started);
        self.next_sequence += 1;
        self.undecided_bytes += bytes;
        Ok(())
    }

    /// A commit that needs a silent node is refused while its outcome is still certain.
    fn admit(&self, partitions: PartitionSet, bytes: usize, now: Time) -> Result<(), Error> {
        let headroom = if bytes < LARGE_BYTES { MAX_IN_FLIGHT_BYTES / 8 } else { 0 };
        if self.commits.len() >= MAX_IN_FLIGHT
            || self.undecided_bytes + bytes > MAX_IN_FLIGHT_BYTES + headroom
        {
            return Err(Error::Overloaded);
        }
        partitions.iter().try_for_each(|partition| {
            let is_online = self.replica.view.replicas(partition).offline.is_none();
            let is_usable = is_online && self.replica.check_lease(partition, now).is_ok();
            is_usable.then_some(()).ok_or(Error::PartitionUnavailable(partition.0))
        })
    }

    fn share(&self, node: NodeId, commit: &CommitRequest, partitions: PartitionSet) -> Arc<Prepare> {
        let holds = |key: &Key| self.replica.view.holders(key.partition()).contains(node);
        Arc::new(Prepare {
            sequence: self.next_sequence,
            age: commit.age,
            trace: commit.trace.clone(),
            snapshot: commit.snapshot.clone(),
            partitions,
            reads: commit.reads.iter().filter(|key| holds(key)).cloned().collect(),
            guards: commit.guards.iter().filter(|(key, _)| holds(key)).cloned().collect(),
            writes: commit.writes.iter().filter(|(key, _)| holds(key)).cloned().collect(),
        })
    }

    pub fn on_vote(
        &mut self,
        from: NodeId,
        sequence: u64,
        vote: Result<VectorClock, Refusal>,
        out: &mut Outbox,
    ) {
        let Some(commit) = self.commits.get_mut(&sequence) else { return };
        match (&mut commit.phase, vote) {
            (Phase::Voting { .. }, Ok(clock)) => {
                commit.clock.merge(&clock);
                commit.awaited.remove(from);
                if commit.awaited.is_empty() {
                    self.decide(sequence, Phase::Committing, NodeSet::default(), out);
                }
            }
            (Phase::Voting { .. }, Err(refusal)) => {
                self.decide(sequence, Phase::Aborting(refusal), NodeSet::only(from), out);
            }
            // A node that voted no has no record, which is all that an abort asks of it.
            (Phase::Aborting(_), Err(_)) => self.on_applied(from, sequence, out),
            (Phase::Aborting(_) | Phase::Committing, _) => {}
        }
    }

    /// Finds a deadlock between two commits. A longer cycle is left to the lock timeout.
    pub fn on_wait(&mut self, sequence: u64, older: CommitId, is_waiter: bool, out: &mut Outbox) {
        if let Some(Commit { phase: Phase::Voting { waits, .. }, .. }) = self.commits.get_mut(&sequence) {
            waits.insert((older, is_waiter));
            if waits.contains(&(older, !is_waiter)) {
                self.abort(sequence, Error::Conflict, out);
            }
        }
    }

    /// Aborts a commit unless it is decided.
    pub fn abort(&mut self, sequence: u64, error: Error, out: &mut Outbox) {
        if self.commits.get(&sequence).is_some_and(|commit| matches!(commit.phase, Phase::Voting { .. })) {
            self.decide(sequence, Phase::Aborting(Refusal::Failed(error)), NodeSet::default(), out);
        }
    }

    fn decide(&mut self, sequence: u64, decision: Phase, refused: NodeSet, out: &mut Outbox) {
        let commit = self.commits.get_mut(&sequence).expect("the caller found it");
        if let Phase::Voting { bytes, .. } = std::mem::replace(&mut commit.phase, decision) {
            self.undecided_bytes -= bytes;
        }
        commit.awaited = commit.participants - refused;
        commit.resend = Resend::new(out.now, 0);
        commit.send(sequence, out);
        self.conclude(sequence, out);
    }

    pub fn on_applied(&mut self, from: NodeId, sequence: u64, out: &mut Outbox) {
        if let Some(commit) = self.commits.get_mut(&sequence) {
            commit.awaited.remove(from);
            self.conclude(sequence, out);
        }
    }

    /// Answers the client as soon as no barrier could decide otherwise.
    fn conclude(&mut self, sequence: u64, out: &mut Outbox) {
        let (id, view) = (self.id(sequence), &self.replica.view);
        let commit = self.commits.get_mut(&sequence).expect("the caller found it");
        let response = match &commit.phase {
            _ if commit.request.is_none() => None,
            Phase::Voting { .. } => None,
            Phase::Committing => Some(Response::Committed {
                version: VersionId::of(view.cluster, id),
                session: Session { cluster: view.cluster, epoch: view.epoch, clock: commit.clock.clone() },
            }),
            // A barrier commits only with a yes from every partition, so one must have none left anywhere.
            Phase::Aborting(refusal) => (commit.partitions.iter())
                .any(|partition| (view.holders(partition) & commit.awaited).is_empty())
                .then(|| Response::Refused(refusal.clone())),
        };
        if let Some(response) = response {
            commit.respond(response, out);
        }
        if commit.awaited.is_empty() {
            self.commits.remove(&sequence);
        }
    }

    pub fn tick(&mut self, out: &mut Outbox) {
        let mut late = Vec::new();
        for (&sequence, commit) in &mut self.commits {
            let age = out.now - commit.timed_from;
            if age >= REQUEST_TIMEOUT && matches!(commit.phase, Phase::Voting { .. }) {
                late.push(sequence);
            } else if commit.resend.is_due(out.now) {
                commit.send(sequence, out);
            }
            if age >= OUTCOME_TIMEOUT {
                commit.respond(Response::Failed(Error::Unknown), out);
            }
        }
        late.into_iter().for_each(|sequence| self.abort(sequence, Error::Timeout, out));
    }

    /// Whether any client waits for an outcome.
    pub fn is_busy(&self) -> bool {
        self.commits.values().any(|commit| commit.request.is_some())
    }

    /// For the next heartbeat.
    pub fn finished(&mut self) -> Finished {
        let below = std::mem::replace(&mut self.announced_below, self.next_sequence);
        Finished { below, except: self.commits.range(..below).map(|(&sequence, _)| sequence).collect() }
    }

    /// The commits whose clients must now get their answer from the barrier.
    pub fn seal(self) -> Vec<Orphan> {
        let orphan = |(&sequence, commit): (&u64, &Commit)| {
            let (request, partitions, timed_from) = (commit.request?, commit.partitions, commit.timed_from);
            Some(Orphan { id: self.id(sequence), request, partitions, timed_from })
        };
        self.commits.iter().filter_map(orphan).collect()
    }

    fn id(&self, sequence: u64) -> CommitId {
        CommitId { epoch: self.replica.epoch(), coordinator: self.replica.me, sequence }
    }
}

impl Commit {
    /// Sends this phase's message to those who have not answered it.
    fn send(&self, sequence: u64, out: &mut Outbox) {
        if let Phase::Voting { prepares, .. } = &self.phase {
            for (node, prepare) in prepares.iter().filter(|(node, _)| self.awaited.contains(*node)) {
                out.send(*node, Message::Prepare(prepare.clone()));
            }
        } else {
            let clock = matches!(self.phase, Phase::Committing).then_some(&self.clock);
            self.awaited
                .iter()
                .for_each(|node| out.send(node, Message::Decide { sequence, clock: clock.cloned() }));
        }
    }

    fn respond(&mut self, response: Response, out: &mut Outbox) {
        if let Some(request) = self.request.take() {
            out.respond(request, response);
        }
    }
}

//! The GMU protocol and its cache, within one epoch. `docs/protocol.md` gives the rules.

mod cache;
mod coordinator;
mod fetches;
mod invalidation;
mod locks;
mod page;
mod participant;
mod reader;
mod reads;
mod validation;

use std::sync::Arc;

use gmu_intent::{CacheSettings, Strategy};
use itertools::Itertools;

pub(crate) use self::cache::Tolerance;
use self::coordinator::Coordinator;
use self::fetches::Fetches;
use self::invalidation::Invalidator;
use self::participant::Participant;
pub(crate) use self::reader::Blocked;
pub use self::reader::Reader;
use self::reads::Reads;
use crate::Error;
use crate::ids::{CommitId, NodeId};
use crate::membership::{Ledger, Orphan, Peer, View};
use crate::message::{Finished, Message};
use crate::node::{Context, Outbox, RequestId, Response, Task};
use crate::sets::PartitionSet;

pub(crate) struct Gmu {
    pub reader: Arc<Reader>,
    participant: Participant,
    coordinator: Coordinator,
    reads: Reads,
    fetches: Fetches,
    invalidator: Invalidator,
}

impl Gmu {
    pub fn open(view: Arc<View>, ledger: &Ledger, cx: &Context) -> Self {
        let (held, shards) = (ledger.held_keys(&view).collect(), cx.store.shards.clone());
        let reader = Arc::new(Reader::new((cx.out.me, cx.out.run), view, shards, held, &cx.settings.cache));
        Self {
            participant: Participant::new(reader.clone()),
            coordinator: Coordinator::new(reader.clone()),
            reads: Reads::new(reader.clone()),
            fetches: Fetches::default(),
            invalidator: Invalidator::new(&reader),
            reader,
        }
    }

    pub fn on_task(&mut self, request: RequestId, task: Task, out: &mut Outbox) {
        let started = match task {
            Task::Read { source, read } => self.fetches.begin(request, source, read, out),
            Task::Commit(commit) => self.coordinator.begin(request, commit, out),
            Task::Release { source, age, keys } => {
                out.send(source, Message::Release { age, keys });
                out.respond(request, Response::Done);
                Ok(())
            }
        };
        if let Err(error) = started {
            out.respond(request, Response::Failed(error));
        }
    }

    pub fn on_message(&mut self, from: NodeId, message: Message, cx: &mut Context) {
        let locks = &mut self.participant.locks;
        match message {
            Message::Read { id, read } => self.reads.on_read((from, id), read, locks, cx.out.now),
            Message::ReadReply { id, answer, set } => {
                set.inspect(|set| self.reader.cache.invalidate(from, set));
                self.fetches.on_reply(id, answer, &self.reader.cache, &mut cx.out);
            }
            Message::Release { age, keys } => keys.iter().for_each(|key| locks.end_reservation(age, key)),
            Message::Invalidate(set) => self.reader.cache.invalidate(from, &set),
            Message::Prepare(prepare) => self.participant.on_prepare(from, prepare, cx),
            Message::Vote { sequence, vote } => self.coordinator.on_vote(from, sequence, vote, &mut cx.out),
            Message::Wound { sequence } => self.coordinator.abort(sequence, Error::Conflict, &mut cx.out),
            Message::Decide { sequence, clock } => {
                self.participant.on_decide(from, sequence, clock, &mut self.invalidator, cx);
                if cx.settings.cache.strategy == Strategy::Eager {
                    self.invalidator.push(&self.reader, &cx.settings.cache, &mut cx.out);
                }
            }
            Message::Applied { sequence } => self.coordinator.on_applied(from, sequence, &mut cx.out),
            Message::Heartbeat(_)
            | Message::View(_)
            | Message::Report(_)
            | Message::Compare(_)
            | Message::Difference(_) => unreachable!("the node handles membership's messages"),
        }
        self.follow_up(cx);
    }

    pub fn tick(&mut self, cx: &mut Context) {
        self.participant.tick(cx.out.now);
        self.reads.tick(&mut self.participant.locks, cx.out.now);
        self.follow_up(cx);
        self.coordinator.tick(&mut cx.out);
        self.fetches.tick(&mut cx.out);
        self.invalidator.push(&self.reader, &cx.settings.cache, &mut cx.out);
        self.invalidator.trim();
    }

    /// Wakes whoever waits for a freed key, and sends what came of it.
    fn follow_up(&mut self, cx: &mut Context) {
        while !self.participant.locks.freed.is_empty() {
            // A hot key is freed once by each commit that leaves its queue, and needs one look for all.
            for key in std::mem::take(&mut self.participant.locks.freed).iter().sorted().dedup() {
                self.reads.wake(key, &mut self.participant.locks, cx.out.now);
                self.participant.wake(key, cx);
            }
        }
        self.participant.send_wounds(&mut cx.out);
        for ((node, id), answer) in self.reads.answered.drain(..) {
            let lazy = cx.settings.cache.strategy == Strategy::Lazy;
            let set = lazy.then(|| self.invalidator.take_set(node, &self.reader, cx.out.now)).flatten();
            cx.out.send(node, Message::ReadReply { id, answer, set });
        }
    }

    pub fn configure(&self, settings: &CacheSettings) {
        self.reader.configure(settings);
    }

    /// Takes the lease and the clock reading from a member's heartbeat.
    pub fn on_heard(&mut self, peer: &Peer) {
        let (view, node) = (&self.reader.view, peer.sender.node);
        if view.includes(node, peer.sender.run) {
            self.invalidator.compare_clocks(node, peer.heard_at, peer.sent_at);
        }
        if let Some(until) = peer.lease_in(view) {
            self.reader.extend_lease(node, until);
        }
    }

    /// For the next heartbeat. This node's own participant learns it here.
    pub fn finished(&mut self, out: &mut Outbox) -> Finished {
        let finished = self.coordinator.finished();
        self.on_finished(out.me, finished.clone(), out);
        finished
    }

    pub fn on_finished(&mut self, from: NodeId, finished: Finished, out: &mut Outbox) {
        self.participant.on_finished(from, finished, out);
    }

    pub fn prepared_with_receipt_in(&self, partitions: PartitionSet) -> Vec<CommitId> {
        self.participant.prepared_with_receipt_in(partitions)
    }

    pub fn is_prepared(&self, id: CommitId) -> bool {
        self.participant.is_prepared(id)
    }

    /// Ends the epoch here, and leaves its open commits to the barrier.
    pub fn seal(self, ledger: &mut Ledger, out: &mut Outbox) -> Vec<Orphan> {
        self.reader.seal();
        self.participant.seal(ledger);
        self.fetches.seal(out);
        self.coordinator.seal()
    }
}

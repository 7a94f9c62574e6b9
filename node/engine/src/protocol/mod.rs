//! The commit protocols and their cache, within one epoch. `docs/internals/protocol.md` gives the rules.

mod coordinator;
mod granter;
mod invalidation;
mod locks;
mod multicast;
mod participant;
mod proposals;
mod read_requester;
mod read_responder;
mod refetch;
mod validation;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use gmu_intent::{CacheSettings, LeaseCounts, LinkMode};
use itertools::{Itertools, izip};

use self::coordinator::Coordinator;
pub(crate) use self::granter::Granter;
use self::invalidation::Invalidator;
use self::participant::Participant;
pub(crate) use self::read_requester::{Post, ReadRequester};
use self::read_responder::{Asker, ReadResponder};
pub(crate) use self::refetch::Refetcher;
use crate::Error;
use crate::database::{Database, Databases};
use crate::ids::{CommitId, NodeId, Party, RunId, SubscriberId};
use crate::io::{BundleId, Caller, Context, Outbox, Output, Response, Task};
use crate::key::Key;
use crate::ledger::{Ledger, Orphan};
use crate::message::{
    Age, Answer, Confirmation, Finished, Invalidation, Message, Progress, Query, ReadReply, ReadRequest,
    Series,
};
use crate::reader::{Cache, EpochReader, Replica};
use crate::sets::PartitionSet;
use crate::time::Time;
use crate::view::View;

/// Its client asks again while it waits. So a flush that the view store holds up does not come long after.
const FLUSH_WISH_LASTS: Duration = Duration::from_secs(1);

pub(crate) struct EpochState {
    pub reader: Arc<EpochReader>,
    pub replica: Arc<Replica>,
    participant: Participant,
    coordinator: Coordinator,
    responder: ReadResponder,
    requester: ReadRequester,
    refetcher: Refetcher,
    invalidator: Invalidator,
    /// Those that the driver is serving. A second copy of one is dropped.
    bundles: BTreeSet<BundleId>,
    /// Until when somebody wants each database flushed.
    flush_wishes: [Time; Database::COUNT],
}

impl EpochState {
    /// `counts` are those of the read leases of earlier epochs.
    pub fn open(
        view: Arc<View>,
        withheld: PartitionSet,
        ledger: &Ledger,
        counts: LeaseCounts,
        cx: &mut Context,
    ) -> Self {
        let (me, settings) = (cx.out.me, cx.settings.cache);
        let (held, shards) = (ledger.held_keys(&view).collect(), cx.store.shards.clone());
        let replica = Arc::new(Replica::new(me, view.clone(), shards, held, withheld, &settings, cx.out.now));
        let cache = Cache::new(&view, cx.entries.clone(), &settings);
        let source = |partition| view.source(me, partition);
        let mut state = Self {
            reader: Arc::new(EpochReader::new(
                view.clone(),
                cache,
                Some(replica.clone()),
                Some(&cx.recency),
                source,
            )),
            participant: Participant::new(replica.clone(), Granter::new(replica.clone(), counts, cx.out.now)),
            coordinator: Coordinator::new(replica.clone()),
            responder: ReadResponder::new(replica.clone()),
            requester: ReadRequester::default(),
            refetcher: Refetcher::default(),
            invalidator: Invalidator::new(replica.clone(), settings, cx.out.now),
            bundles: BTreeSet::new(),
            flush_wishes: [Time::LONG_AGO; Database::COUNT],
            replica,
        };
        state.configure(&settings, &mut cx.out);
        state
    }

    pub fn on_task(&mut self, caller: Caller, task: Task, out: &mut Outbox) {
        match task {
            Task::Read { source, read } => {
                self.requester.begin(caller.local(), (source, read), &self.reader, out);
            }
            Task::Commit(commit) => {
                if let Err(error) = self.coordinator.begin(caller, *commit, out) {
                    out.respond(caller, error.into());
                }
            }
            Task::Release { source, age, keys } => {
                out.send(source, Message::Release { age, keys });
                out.respond(caller, Response::Done);
            }
        }
    }

    /// Subscribers send these too. `early` is an answer that was found a moment ago, outside the node.
    pub fn on_read(&mut self, asker: Asker, read: Arc<ReadRequest>, early: Option<Answer>, cx: &mut Context) {
        match (&read.query, early) {
            (Query::Bundle(bundle), _) => {
                let id = BundleId { epoch: self.replica.epoch(), sender: asker.0, number: asker.1 };
                if self.bundles.insert(id) {
                    cx.out.emit(Output::Serve(id, bundle.clone()));
                }
            }
            (Query::Changes(inquiry), _) => {
                let (counter, now) = (&self.replica.counter, cx.out.now);
                counter.raise(inquiry.reach);
                let excerpt = cx.journal.answer(inquiry, self.replica.closed(now).0, counter.proposed(), now);
                self.responder.answered.push((asker, read, Ok(Answer::Changes(excerpt.into()))));
            }
            (Query::Flush(databases), _) => {
                databases.iter().for_each(|it| self.flush_wishes[it.index()] = cx.out.now + FLUSH_WISH_LASTS);
                self.responder.answered.push((asker, read, Ok(Answer::Noted)));
            }
            (_, Some(answer)) if self.invalidator.can_cover(&answer) => {
                self.responder.answered.push((asker, read, Ok(answer)));
            }
            _ => self.responder.on_read(asker, read, &mut self.participant.locks, cx.out.now),
        }
        self.follow_up(cx);
    }

    /// The databases that the next view should empty.
    pub fn wished_flush(&self, now: Time) -> Databases {
        Databases::ALL.iter().filter(|database| now < self.flush_wishes[database.index()]).collect()
    }

    pub fn on_served(&mut self, id: BundleId, answer: Result<Bytes, Error>, out: &mut Outbox) {
        if self.bundles.remove(&id) {
            let reply = ReadReply { id: id.number, answer: answer.map(Answer::Bundle), series: Series::NONE };
            out.send(id.sender, Message::ReadReply(reply));
        }
    }

    /// Subscribers send these too.
    pub fn on_release(&mut self, age: Age, keys: &[Key], cx: &mut Context) {
        keys.iter().for_each(|key| self.participant.locks.end_reservation(age, key));
        self.follow_up(cx);
    }

    pub fn on_invalidation(&self, from: NodeId, invalidation: &Invalidation) {
        self.reader.cache.invalidate(from, invalidation);
    }

    pub fn on_message(&mut self, from: NodeId, message: Message, cx: &mut Context) {
        match message {
            Message::Release { age, keys } => return self.on_release(age, &keys, cx),
            Message::ReadReply(reply) => {
                self.requester.on_reply(reply, &self.reader, &mut cx.out);
                self.refetcher.advance(&mut self.requester, &self.reader, &mut cx.out);
            }
            Message::Invalidate(invalidation) => self.on_invalidation(from, &invalidation),
            Message::Prepare(prepare) => self.participant.on_prepare(from, prepare, cx),
            Message::Propose { id, participants, at } => {
                self.participant.on_propose(from, id, participants, at, &mut cx.out)
            }
            Message::Order { id, at } => self.participant.on_order(id, at, cx),
            Message::Wait { sequence, older, is_waiter } => {
                self.coordinator.on_wait(sequence, older, is_waiter, &mut cx.out)
            }
            Message::Vote { sequence, vote } => self.coordinator.on_vote(from, sequence, vote, &mut cx.out),
            Message::Wound { sequence } => self.coordinator.abort(sequence, Error::Conflict, &mut cx.out),
            Message::Decide { sequence, clock } => {
                self.participant.on_decide(from, sequence, clock, &mut self.invalidator, cx);
            }
            Message::Applied { sequence } => self.coordinator.on_applied(from, sequence, &mut cx.out),
            Message::Used(hashes) => self.reader.on_used(&hashes, cx.out.now),
            // The node passes these to `on_read`, to membership and to its read leases,
            Message::Read { .. }
            | Message::Heartbeat(_)
            | Message::View(_)
            | Message::Report(_)
            | Message::Compare(_)
            | Message::Difference(_)
            | Message::Audit(_)
            | Message::Audited { .. }
            | Message::Notice(_)
            | Message::Confirm(_) => {}
            // and these pass only between nodes and subscribers.
            Message::Ping { .. }
            | Message::Pong { .. }
            | Message::Welcome { .. }
            | Message::Forward { .. }
            | Message::Outcome { .. } => {}
        }
        self.follow_up(cx);
    }

    pub fn tick(&mut self, cx: &mut Context) {
        self.participant.tick(&mut cx.out);
        if let Some(progress) = self.progress(cx.out.now, cx.out.now) {
            self.reader.on_progress(cx.out.me, &progress);
        }
        self.responder.tick(&mut self.participant.locks, cx.out.now);
        self.follow_up(cx);
        self.coordinator.tick(&mut cx.out);
        self.requester.tick(&mut cx.out);
        self.refetcher.tick(&self.reader);
        self.refetcher.advance(&mut self.requester, &self.reader, &mut cx.out);
        self.invalidator.tick(cx.out.now);
        self.reader
            .take_uses()
            .into_iter()
            .for_each(|(node, hashes)| cx.out.send(node, Message::Used(hashes)));
    }

    /// The last step for each input, since it adds to the messages that the others have sent.
    pub fn dispatch_invalidations(&mut self, out: &mut Outbox) {
        self.invalidator.dispatch(out);
    }

    /// Wakes whoever waits for a freed key, and sends all that the last input has led to.
    fn follow_up(&mut self, cx: &mut Context) {
        while !self.participant.locks.freed.is_empty() {
            let mut freed = std::mem::take(&mut self.participant.locks.freed);
            freed.retain(|key| self.responder.awaits(key) || self.participant.locks.has_queue(key));
            // A hot key is freed once by each commit that leaves its queue, and needs one look for all.
            for key in freed.iter().sorted().dedup() {
                self.responder.wake(key, &mut self.participant.locks, cx.out.now);
                self.participant.wake(key, &mut self.invalidator, cx);
            }
        }
        self.participant.locks.report_clashes(&mut cx.out);
        self.send_read_replies(cx);
    }

    /// Every answer to a read leaves here, so that the invalidator learns who now has which key.
    fn send_read_replies(&mut self, cx: &mut Context) {
        for ((party, id), read, mut answer) in self.responder.answered.drain(..) {
            let mut series = Series::NONE;
            if let Ok(Answer::Keys { found, .. }) = &mut answer {
                series = self.invalidator.on_answered(party, &read, found, cx.out.now);
                if let (Query::Keys { keys, .. }, [_, ..]) = (&read.query, &read.wishes[..]) {
                    let Participant { granter, locks, .. } = &mut self.participant;
                    granter.grant(party, izip!(keys, &read.wishes, found.iter_mut()), locks, &mut cx.out);
                }
                for (place, found) in found.iter_mut().enumerate() {
                    if read.knows(place, &found.version) {
                        found.version.value = None;
                    }
                }
            }
            cx.out.send(party, Message::ReadReply(ReadReply { id, answer, series }));
        }
    }

    pub fn configure(&mut self, settings: &CacheSettings, out: &mut Outbox) {
        self.replica.configure(settings);
        self.reader.cache.configure(settings);
        self.reader.cache.enable_leases(self.reader.view.has_leases(settings));
        self.invalidator.configure(*settings);
        self.participant.granter.configure(settings, out);
    }

    pub fn granter(&self) -> &Granter {
        &self.participant.granter
    }

    pub fn on_confirmation(&mut self, run: RunId, confirmation: Confirmation, out: &mut Outbox) {
        self.participant.granter.on_confirmation(run, confirmation, out);
        self.participant.resume_revoking(out);
    }

    /// Ends the read leases that this node has granted, and gives back those that it holds.
    pub fn retire(&mut self, out: &mut Outbox) {
        self.participant.granter.stop(out);
        for (source, confirmation) in self.reader.give_back_leases(out.now) {
            out.send(source, Message::Confirm(confirmation));
        }
    }

    /// A member's heartbeat has come. `clocks` has our time at its arrival, and the member's when it was sent.
    pub fn on_heartbeat(&mut self, node: NodeId, clocks: (Time, Time), has_hits: bool) {
        self.invalidator.on_heard(node.into(), clocks, has_hits);
    }

    /// For a heartbeat or a pong, if clocks are scalar. `current_at` is a time that its receiver has passed.
    pub fn progress(&self, now: Time, current_at: Time) -> Option<Progress> {
        let counter = &self.replica.counter;
        Some(Progress { elapsed: counter.elapsed(now)?, proposed: counter.proposed(), current_at })
    }

    pub fn on_progress(&self, from: NodeId, progress: &Progress, now: Time) {
        self.replica.counter.catch_up(progress.elapsed, now);
        self.replica.counter.raise(progress.proposed);
        self.reader.on_progress(from, progress);
    }

    /// `clocks` has our time, and the time at which the subscriber sent the ping.
    pub fn on_ping(&mut self, id: SubscriberId, run: RunId, clocks: (Time, Time), has_hits: bool) {
        self.participant.granter.on_ping(id, run);
        self.invalidator.on_heard(Party::Subscriber(id), clocks, has_hits);
    }

    pub fn forget(&mut self, id: SubscriberId) {
        self.participant.granter.forget(id);
        self.invalidator.forget(Party::Subscriber(id));
    }

    pub fn links(&self, now: Time) -> impl Iterator<Item = (Party, LinkMode, Option<Duration>)> {
        self.invalidator.choices(now)
    }

    pub fn is_coordinating(&self) -> bool {
        self.coordinator.is_busy()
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

    /// Ends the epoch here, and leaves its open commits and its read leases to the barrier.
    pub fn seal(mut self, ledger: &mut Ledger, out: &mut Outbox) -> (Vec<Orphan>, Granter) {
        self.reader.seal();
        let granter = self.participant.seal(ledger);
        self.requester.seal(out);
        (self.coordinator.seal(), granter)
    }
}

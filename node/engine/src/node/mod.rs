//! One storage node, as a state machine.
//!
//! **The rule:** a [`Node`] does nothing by itself. It has no socket, disk, thread or clock. A *driver* tells it what
//! has happened, and then does what it asks for. So the server and the simulator run the very same code, and a
//! simulated run can be repeated exactly. A driver must:
//!
//! 1. Call [`Node::handle`] with each [`Input`] and the present time. That includes an [`Input::Tick`] every
//!    [`Settings::tick_interval`].
//! 2. Then call [`Node::drain`], and carry out each [`Output`]. It may lose, delay or repeat messages. It must store
//!    batches of writes in order, and report with [`Input::Synced`] when they are safe.
//!
//! This is one commit, as the driver of a replica sees it:
//!
//! | The driver gives | The node asks for |
//! |---|---|
//! | the coordinator's prepare | a write, with the record of its vote |
//! | `Synced`, for that write | a message: its vote of yes |
//! | the coordinator's decision | a write, which says that the record's values now count |
//!
//! Most reads never come here. When an epoch opens, [`Output::Opened`] hands the driver an [`EpochReader`], through
//! which transactions on any thread read this node's keys and its cache.

mod epochs;
mod health;
mod heartbeats;
mod leases;
mod subscribers;

use std::collections::BTreeMap;
use std::sync::Arc;

use self::epochs::Open;
pub use self::health::{Health, State};
use crate::Error;
use crate::feed::Journal;
pub use crate::ids::{
    ClusterId, CommitId, DiskId, Epoch, NodeId, PartitionId, Party, Position, RunId, SubscriberId,
};
pub use crate::io::{
    Batch, BatchId, BundleId, Change, Input, Output, Record, Recovered, Request, RequestId, Response,
    Settings, Urgency,
};
use crate::io::{Context, Need, Outbox};
use crate::ledger::{Ledger, Orphans};
use crate::limits::{CLEANUP_PER_TICK, REQUEST_TIMEOUT};
use crate::membership::{Barrier, Peers, Proposer, Sender, Witness, checksum, difference};
use crate::message::{Answer, Envelope, Holdings, Message};
use crate::protocol::Granter;
pub use crate::reader::EpochReader;
use crate::reader::{Entries, Recency};
pub use crate::sets::{NodeSet, PartitionSet};
pub use crate::store::{Flushed, Store, Usage, Walk};
pub use crate::time::Time;
pub use crate::view::{Goal, GoalNode, LastCopy, Member, Offline, Replicas, StaleCopy, View};

/// One run of one storage node.
pub struct Node {
    cx: Context,
    disk: Disk,
    /// The newest that this node knows of, whether or not it is a member.
    view: Option<Arc<View>>,
    /// Set while it is a member. It stays after the epoch opens, to answer those who are slower.
    barrier: Option<Barrier>,
    /// Set while the epoch is open.
    open: Option<Open>,
    /// The read leases of the last epoch that was open, until the next one is.
    sealed_granter: Option<Granter>,
    ledger: Ledger,
    orphans: Orphans,
    peers: Peers,
    proposer: Proposer,
    witness: Witness,
    /// Transactions that wait for an epoch to open: the least that will do, and since when.
    beginning: Vec<(RequestId, Epoch, Time)>,
    /// When each was last heard.
    subscribers: BTreeMap<SubscriberId, Time>,
    retiring: bool,
    /// It leaves as soon as its read leases have ended.
    wants_to_leave: bool,
    leaving: bool,
    started_at: Time,
    ticked_at: Time,
    heartbeat_at: Time,
    /// What it last told the others that it holds, and when.
    holdings: (Arc<Holdings>, Time),
    /// When it was last able to serve.
    served_at: Time,
    /// Since it joined, it has had every partition that lacked a copy.
    caught_up: bool,
    /// Its copies have not been found to agree with those of the other replicas since it started.
    is_unproven: bool,
}

struct Disk {
    id: DiskId,
    epoch: Epoch,
    complete: bool,
}

impl Node {
    /// A node that has just started. It is not a member of any view until one names this run.
    pub fn new(me: NodeId, run: RunId, settings: Settings, recovered: Recovered, now: Time) -> Self {
        let mut out = Outbox::new(me, run, now, &settings);
        recovered.view.iter().for_each(|view| out.enter(view));
        Self {
            witness: Witness::new(me, &recovered),
            disk: Disk { id: recovered.disk, epoch: out.epoch, complete: recovered.complete },
            cx: Context {
                entries: Entries::new(run, settings.cache.max_bytes),
                recency: Arc::new(Recency::new(settings.data_limit_bytes, now)),
                settings,
                store: recovered.store,
                journal: Journal::new(),
                out,
            },
            view: recovered.view.map(Arc::new),
            barrier: None,
            open: None,
            sealed_granter: None,
            ledger: Ledger { records: recovered.records },
            orphans: Orphans::default(),
            peers: Peers::default(),
            proposer: Proposer::new(now),
            beginning: Vec::new(),
            subscribers: BTreeMap::new(),
            retiring: false,
            wants_to_leave: false,
            leaving: false,
            started_at: now,
            ticked_at: now,
            heartbeat_at: Time::LONG_AGO,
            holdings: (Arc::default(), Time::LONG_AGO),
            served_at: Time::LONG_AGO,
            caught_up: false,
            is_unproven: true,
        }
    }

    /// Takes one input. `now` must not be earlier than the input's arrival, nor than the last `now`.
    pub fn handle(&mut self, now: Time, input: Input) {
        let (idle_for, pace) = (now - std::mem::replace(&mut self.cx.out.now, now), self.peers.pace);
        if idle_for > pace.heartbeat() {
            self.peers.excuse(idle_for);
        }
        if now - self.ticked_at >= pace.stall() {
            self.proposer.hold_off_until(now + 2 * pace.stall());
        }
        match input {
            Input::Tick => self.tick(),
            Input::Message(from, envelope) => self.on_message(from, envelope, None),
            Input::Answered(from, envelope, answer) => self.on_message(from, envelope, Some(answer)),
            Input::Request(id, Request(need)) => self.on_request(id, need),
            Input::Served(id, answer) => {
                if let Some(open) = &mut self.open {
                    open.state.on_served(id, answer, &mut self.cx.out);
                }
            }
            Input::Synced(batch_id) => {
                self.cx.out.on_synced(batch_id);
                self.advance();
            }
            Input::ViewStored(view) => self.on_view_stored(view),
            Input::ViewStoreFailed => self.proposer.on_answer(None, now),
            Input::Settings(settings) => {
                self.open.iter_mut().for_each(|open| open.state.configure(&settings.cache, &mut self.cx.out));
                self.cx.settings = *settings;
            }
            Input::Retire => self.retire(),
            Input::Leave => {
                self.retire();
                self.wants_to_leave = true;
                self.leave_if_free();
            }
        }
        while let Some(message) = self.cx.out.looped.pop_front() {
            self.on_data(self.cx.out.me, message, None);
        }
        self.open.iter_mut().for_each(|open| open.state.dispatch_invalidations(&mut self.cx.out));
    }

    /// Everything that the inputs so far have asked for. Their writes come as one batch.
    pub fn drain(&mut self) -> impl Iterator<Item = Output> {
        self.cx.out.drain(self.cx.store.usage)
    }

    /// The keys that it holds.
    pub fn store(&self) -> &Store {
        &self.cx.store
    }

    /// The settings in force.
    pub fn settings(&self) -> &Settings {
        &self.cx.settings
    }

    fn tick(&mut self) {
        let now = self.cx.out.now;
        self.ticked_at = now;
        self.sealed_granter.iter_mut().for_each(|granter| granter.tick(&mut self.cx.out));
        self.advance();
        if let Some(open) = &mut self.open {
            open.state.tick(&mut self.cx);
            open.auditor.tick(&mut self.cx);
            open.purge(CLEANUP_PER_TICK, &mut self.cx);
        }
        self.cx.store.collect_expired(now);
        self.cx.make_room();
        self.witness.store(&mut self.cx.out);
        self.cx.out.sync_lazy_writes();
        self.orphans.expire(&mut self.cx.out);
        for (id, ..) in self.beginning.extract_if(.., |&mut (.., since)| now - since >= REQUEST_TIMEOUT) {
            self.cx.out.respond(id, Error::NotServing.into());
        }
        self.forget_silent_subscribers();
        self.leave_if_free();
        self.send_heartbeats_if_due();
        self.note_service();
        self.propose();
    }

    fn on_request(&mut self, id: RequestId, need: Need) {
        let out = &mut self.cx.out;
        match (need, &mut self.open) {
            (Need::Reader(_), _) if self.leaving || self.barrier.is_none() => {
                out.respond(id, Error::NotServing.into())
            }
            (Need::Reader(epoch), Some(open)) if epoch <= out.epoch => {
                out.respond(id, Response::Reader(open.state.reader.clone()));
            }
            (Need::Reader(epoch), _) => self.beginning.push((id, epoch, out.now)),
            (Need::Task((_, epoch), task), Some(open)) if epoch == out.epoch => {
                open.state.on_task(id.into(), task, out)
            }
            (Need::Task(..), _) => out.respond(id, Error::ViewChanged.into()),
        }
    }

    fn on_message(&mut self, from: Party, envelope: Envelope, early: Option<Answer>) {
        match from {
            Party::Node(node) => self.on_envelope(node, envelope, early),
            Party::Subscriber(subscriber) => self.on_subscriber(subscriber, envelope, early),
        }
    }

    fn on_envelope(&mut self, node: NodeId, envelope: Envelope, early: Option<Answer>) {
        let (Envelope { cluster, epoch, run, message, invalidation, position, newest, .. }, out) =
            (envelope, &mut self.cx.out);
        let is_foreign = cluster.zip(out.cluster).is_some_and(|(theirs, ours)| theirs != ours);
        // A node whose release is too old for the cluster is not heard, and so is never admitted.
        if node == out.me || is_foreign || newest < out.version {
            return;
        }
        let is_member = self.view.as_ref().is_some_and(|view| view.includes(node, run));
        if let Some(view) = self.view.as_ref().filter(|_| is_member && self.barrier.is_some()) {
            self.witness.note(node, view.members[&node].disk, position);
        }
        match (message, &mut self.barrier) {
            (Message::Heartbeat(heartbeat), _) => {
                self.on_heartbeat(Sender { node, run, cluster, epoch, newest }, *heartbeat, is_member);
            }
            (Message::View(view), _) => self.on_view_gossiped(view),
            (Message::Notice(notice), _) => self.on_notice(node, &notice),
            (Message::Confirm(confirmation), _) => self.on_confirmation(run, confirmation),
            _ if epoch != out.epoch || !is_member => {}
            (_, None) => {}
            (Message::Report(report), Some(barrier)) => {
                barrier.on_report(node, &report, out);
                self.advance();
            }
            (message, Some(barrier)) => {
                if self.open.is_none() {
                    barrier.on_opened_elsewhere();
                    self.advance();
                }
                self.open
                    .iter()
                    .zip(invalidation)
                    .for_each(|(open, invalidation)| open.state.on_invalidation(node, &invalidation));
                self.on_data(node, message, early);
            }
        }
    }

    /// A message of the open epoch, from one of its members.
    fn on_data(&mut self, from: NodeId, message: Message, early: Option<Answer>) {
        let Some(open) = &mut self.open else { return };
        match message {
            // Nobody may learn from a copy that is not trusted.
            Message::Compare(compare) if open.state.replica.withheld.contains(compare.partition) => {}
            Message::Audit(audit) => self
                .cx
                .out
                .send(from, Message::Audited { id: audit.id, sum: checksum(&audit, &self.cx.store) }),
            Message::Audited { id, sum } => open.auditor.on_audited(id, sum, &self.cx.store),
            Message::Compare(compare) => {
                self.cx.out.send(from, Message::Difference(difference(&compare, &self.cx.store)))
            }
            Message::Difference(difference) => {
                open.transfer.on_difference(difference, !self.caught_up, &open.state, &mut self.cx);
                self.advance();
            }
            Message::Read { id, read } => open.state.on_read((from.into(), id), read, early, &mut self.cx),
            message => open.state.on_message(from, message, &mut self.cx),
        }
    }
}

//! Where a node's parts put what they want done, and learn when their writes are safe.

use std::collections::VecDeque;

use gmu_intent::ClusterVersion;

use super::{Batch, BatchId, Caller, Change, Output, Response, Settings, Urgency};
use crate::ids::{ClusterId, Epoch, NodeId, Party, Position, RunId};
use crate::limits::{DISK_HUNG_AFTER, LAZY_SYNC_AFTER};
use crate::message::{Envelope, Message, Refusal};
use crate::store::Usage;
use crate::time::Time;
use crate::view::View;

pub(crate) struct Outbox {
    pub me: NodeId,
    pub run: RunId,
    pub now: Time,
    pub cluster: Option<ClusterId>,
    pub epoch: Epoch,
    /// The cluster's version in that epoch, and the highest that this node supports.
    pub version: ClusterVersion,
    pub newest: ClusterVersion,
    outputs: Vec<Output>,
    /// How many of them `take_recent` has gone over.
    seen: usize,
    /// Messages to this node itself. They take the same path as any other, less the network.
    pub(crate) looped: VecDeque<Message>,
    /// Messages that wait for the disk.
    deferred: VecDeque<(BatchId, NodeId, Message)>,
    volatile: bool,
    /// The batch that is being gathered.
    changes: Vec<Change>,
    urgency: Urgency,
    issued: BatchId,
    synced: BatchId,
    /// The syncs that are under way, and when each was asked for.
    syncing: VecDeque<(BatchId, Time)>,
    /// When the first write since the last sync was made.
    lazy_since: Option<Time>,
    /// Where the disk will be after the last batch, after each that is not safe yet, and after the last that is.
    position: Position,
    unsynced_positions: VecDeque<(BatchId, Position)>,
    synced_position: Position,
}

impl Outbox {
    pub(crate) fn new(me: NodeId, run: RunId, now: Time, settings: &Settings) -> Self {
        Self {
            me,
            run,
            now,
            cluster: None,
            epoch: Epoch(0),
            version: ClusterVersion::FIRST,
            newest: settings.newest_version,
            outputs: Vec::new(),
            seen: 0,
            looped: VecDeque::new(),
            deferred: VecDeque::new(),
            volatile: settings.volatile,
            changes: Vec::new(),
            urgency: Urgency::Lazy,
            issued: BatchId::default(),
            synced: BatchId::default(),
            syncing: VecDeque::new(),
            lazy_since: None,
            position: Position::default(),
            unsynced_positions: VecDeque::new(),
            synced_position: Position::default(),
        }
    }

    pub fn emit(&mut self, output: Output) {
        self.outputs.push(output);
    }

    pub fn respond(&mut self, caller: impl Into<Caller>, response: Response) {
        let (subscriber, id) = match caller.into() {
            Caller::Local(request) => return self.emit(Output::Respond(request, response)),
            Caller::Subscriber(subscriber, id) => (subscriber, id),
        };
        let outcome = match response {
            Response::Committed { version, session } => Ok((version, session)),
            Response::Refused(refusal) => Err(refusal),
            Response::Failed(error) => Err(Refusal::Failed(error)),
            _ => unreachable!("subscribers forward only commits"),
        };
        self.send(Party::Subscriber(subscriber), Message::Outcome { id, outcome });
    }

    pub fn send(&mut self, to: impl Into<Party>, message: Message) {
        let (to, &Self { cluster, epoch, run, version, newest, .. }) = (to.into(), &*self);
        // A node tells of a view before it takes it up, and an earlier version would leave out some of its fields.
        let version = if let Message::View(view) = &message { view.version } else { version };
        let position = if let Party::Node(_) = to { self.synced_position } else { Position::default() };
        if to == Party::Node(self.me) {
            self.looped.push_back(message);
        } else {
            self.emit(Output::Send(
                to,
                Envelope { cluster, epoch, run, message, invalidation: None, position, version, newest },
            ));
        }
    }

    /// The messages of this epoch that were sent since the last call, in order.
    pub fn take_recent(&mut self) -> impl Iterator<Item = (Party, &mut Envelope)> {
        let (from, epoch) = (std::mem::replace(&mut self.seen, self.outputs.len()), self.epoch);
        self.outputs[from..].iter_mut().filter_map(move |output| match output {
            Output::Send(to, envelope) if envelope.epoch == epoch => Some((*to, envelope)),
            _ => None,
        })
    }

    /// Sends a message once all the writes so far are safe.
    pub fn send_when_synced(&mut self, urgency: Urgency, to: NodeId, message: Message) {
        let batch_id = self.sync(urgency);
        self.send_after(batch_id, to, message);
    }

    /// Sends a message once a batch is safe, for which a sync has been asked.
    pub fn send_after(&mut self, batch_id: BatchId, to: NodeId, message: Message) {
        if self.is_synced(batch_id) {
            self.send(to, message);
        } else {
            self.deferred.push_back((batch_id, to, message));
        }
    }

    pub fn write(&mut self, change: Change) {
        self.write_with(|| change);
    }

    /// A node without a disk does not even make the change.
    pub fn write_with(&mut self, change: impl FnOnce() -> Change) {
        if !self.volatile {
            self.changes.push(change());
        }
    }

    /// Asks for all the writes so far to be made safe, and gives the batch that must be synced for that.
    pub fn sync(&mut self, urgency: Urgency) -> BatchId {
        let batch_id = BatchId(self.issued.0 + u64::from(!self.changes.is_empty()));
        if batch_id > self.syncing.back().map_or(self.synced, |&(requested, _)| requested) {
            self.urgency = self.urgency.max(urgency);
        }
        batch_id
    }

    pub fn is_synced(&self, batch_id: BatchId) -> bool {
        batch_id <= self.synced
    }

    pub(crate) fn on_synced(&mut self, batch_id: BatchId) {
        self.synced = self.synced.max(batch_id);
        while self.syncing.pop_front_if(|(requested, _)| *requested <= batch_id).is_some() {}
        while let Some((_, position)) =
            self.unsynced_positions.pop_front_if(|(written, _)| *written <= batch_id)
        {
            self.synced_position = position;
        }
        while let Some((_, to, message)) = self.deferred.pop_front_if(|(awaited, ..)| *awaited <= batch_id) {
            self.send(to, message);
        }
    }

    pub(crate) fn sync_lazy_writes(&mut self) {
        if self.lazy_since.is_some_and(|since| self.now - since >= LAZY_SYNC_AFTER) {
            self.lazy_since = None;
            self.sync(Urgency::Commit);
        }
    }

    pub(crate) fn is_disk_hung(&self) -> bool {
        self.syncing.front().is_some_and(|&(_, since)| self.now - since >= DISK_HUNG_AFTER)
    }

    /// Messages of the old epoch that have not left must not go out under the new one.
    pub(crate) fn enter(&mut self, view: &View) {
        (self.cluster, self.epoch, self.version) = (Some(view.cluster), view.epoch, view.version);
        self.looped.clear();
        self.deferred.clear();
    }

    /// What a node remembers of others does not count, or two idle nodes would keep each other writing.
    fn add_position(&mut self) {
        let before = self.position;
        for change in &self.changes {
            match change {
                Change::View(view) if view.version >= ClusterVersion::SECOND => {
                    self.position = Position { epoch: view.epoch, batches: 1 }
                }
                Change::Remember(..) => {}
                _ if self.position == before && before != Position::default() => self.position.batches += 1,
                _ => {}
            }
        }
        if self.position != before {
            self.changes.push(Change::Position(self.position));
            self.unsynced_positions.push_back((self.issued, self.position));
        }
    }

    pub(crate) fn drain(&mut self, usage: Usage) -> std::vec::Drain<'_, Output> {
        if !self.changes.is_empty() || self.urgency > Urgency::Lazy {
            self.issued.0 += u64::from(!self.changes.is_empty());
            self.add_position();
            let (changes, urgency) = (std::mem::take(&mut self.changes), std::mem::take(&mut self.urgency));
            if urgency == Urgency::Lazy {
                self.lazy_since.get_or_insert(self.now);
            } else {
                self.lazy_since = None;
                self.syncing.push_back((self.issued, self.now));
            }
            self.emit(Output::Write(Batch { changes, batch_id: self.issued, urgency, usage }));
        }
        self.seen = 0;
        self.outputs.drain(..)
    }
}

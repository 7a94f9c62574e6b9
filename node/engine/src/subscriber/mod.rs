//! A cache that holds no partition, as a state machine. Cache members and clients run one.
//!
//! It has no entry in any clock and no place in any view, so it comes and goes unnoticed. It has one
//! connection to each node, on which messages may be lost but are never repeated.

mod forwards;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use gmu_intent::{CacheSettings, ClusterVersion};

use self::forwards::Forwards;
use crate::Error;
use crate::ids::{ClusterId, Epoch, NodeId, Position, RunId};
use crate::io::{Need, Request, RequestId, Response, Task};
use crate::limits::{HEARTBEAT, REQUEST_TIMEOUT, UNREADY_AFTER};
use crate::message::{CommitRequest, Envelope, Invalidation, Message, Refusal};
use crate::protocol::{Post, ReadRequester, Refetcher};
use crate::reader::{Cache, Entries, EpochReader, Recency, confirm};
use crate::sets::NodeSet;
use crate::time::Time;
use crate::view::View;

/// How often a subscriber wants [`Input::Tick`].
pub const TICK: Duration = Duration::from_millis(100);
/// A node that has been silent for this long gets no commits, whose outcomes would stay unknown.
const DOUBT_AFTER: Duration = HEARTBEAT.saturating_mul(3);
/// This long after a node retires, each subscriber has heard of it or doubts it, so no commit is on its way there.
pub const RETIREMENT_NOTICE: Duration = DOUBT_AFTER.saturating_add(HEARTBEAT);

/// Something that happens to a subscriber.
pub enum Input {
    /// Time has passed.
    Tick,
    /// There is a new connection to a node.
    Connected(NodeId),
    /// The same, by way of another node. It may end at any time, for that node or for a direct one.
    Relayed(NodeId),
    /// The connection has ended.
    Disconnected(NodeId),
    /// The process will soon end, so it gives back its read leases.
    Retire,
    /// A node sent this.
    Message(NodeId, Envelope),
    /// A transaction needs something. It gets exactly one [`Output::Respond`].
    Request(RequestId, Request),
}

/// Something that a subscriber wants done.
pub enum Output {
    /// Send this on the present connection, or drop it.
    Send(NodeId, Envelope),
    /// Answer a request.
    Respond(RequestId, Response),
    /// Transactions read through this from now on. Each member of its view needs a connection.
    Opened(Arc<EpochReader>),
}

/// One run of one subscriber.
pub struct Subscriber {
    out: Outbox,
    holds_leases: bool,
    max_bytes: u64,
    entries: Entries,
    recency: Arc<Recency>,
    /// The cluster's, but for the size. None until the first view.
    settings: Option<CacheSettings>,
    reader: Option<Arc<EpochReader>>,
    requester: ReadRequester,
    forwards: Forwards,
    refetcher: Refetcher,
    /// Transactions that wait for an epoch: the least that will do, and since when.
    beginning: Vec<(RequestId, Epoch, Time)>,
    connected: NodeSet,
    /// Those of them that no other node relays.
    direct: NodeSet,
    /// When each node last answered a ping, and whether it takes commits.
    heard: BTreeMap<NodeId, (Time, bool)>,
    pinged_at: Time,
}

struct Outbox {
    run: RunId,
    now: Time,
    cluster: Option<ClusterId>,
    epoch: Epoch,
    version: ClusterVersion,
    outputs: Vec<Output>,
}

impl Post for Outbox {
    fn now(&self) -> Time {
        self.now
    }

    fn ask(&mut self, node: NodeId, message: Message) {
        // Any release must understand a ping, in case the cluster has been replaced by an older one.
        let version =
            if matches!(message, Message::Ping { .. }) { ClusterVersion::FIRST } else { self.version };
        let (&mut Self { cluster, epoch, run, .. }, newest) = (&mut *self, ClusterVersion::NEWEST);
        let envelope = Envelope {
            cluster,
            epoch,
            run,
            message,
            invalidation: None,
            position: Position::default(),
            version,
            newest,
        };
        self.outputs.push(Output::Send(node, envelope));
    }

    fn answer(&mut self, request: RequestId, response: Response) {
        self.outputs.push(Output::Respond(request, response));
    }
}

impl Subscriber {
    /// A subscriber that knows no view, with a cache of this size. Only a cache member may hold read leases.
    pub fn new(run: RunId, max_bytes: u64, holds_leases: bool, now: Time) -> Self {
        Self {
            out: Outbox {
                run,
                now,
                cluster: None,
                epoch: Epoch(0),
                version: ClusterVersion::FIRST,
                outputs: Vec::new(),
            },
            holds_leases,
            max_bytes,
            entries: Entries::new(run, max_bytes),
            recency: Arc::new(Recency::new(max_bytes, now)),
            settings: None,
            reader: None,
            requester: ReadRequester::default(),
            forwards: Forwards::default(),
            refetcher: Refetcher::default(),
            beginning: Vec::new(),
            connected: NodeSet::default(),
            direct: NodeSet::default(),
            heard: BTreeMap::new(),
            pinged_at: now,
        }
    }

    /// Takes one input. `now` must not be earlier than the last.
    pub fn handle(&mut self, now: Time, input: Input) {
        self.out.now = now;
        match input {
            Input::Tick => self.tick(),
            Input::Connected(node) => {
                self.direct.insert(node);
                self.on_connected(node);
            }
            Input::Relayed(node) => self.on_connected(node),
            Input::Disconnected(node) => {
                self.connected.remove(node);
                self.direct.remove(node);
                self.heard.entry(node).and_modify(|(_, coordinates)| *coordinates = false);
                self.forwards.on_disconnected(node, &mut self.out);
            }
            Input::Retire => self.retire(),
            Input::Message(node, envelope) => self.on_envelope(node, envelope),
            Input::Request(id, Request(need)) => self.on_request(id, need),
        }
        if let Some(reader) = &self.reader {
            self.refetcher.advance(&mut self.requester, reader, &mut self.out);
        }
    }

    /// Everything that the inputs so far have asked for.
    pub fn drain(&mut self) -> impl Iterator<Item = Output> {
        self.out.outputs.drain(..)
    }

    /// Whether half of the members have answered lately.
    pub fn is_ready(&self) -> bool {
        let heard = self.heard.values().filter(|(at, _)| self.out.now - *at < UNREADY_AFTER).count();
        self.reader.as_ref().is_some_and(|reader| heard * 2 >= reader.view.members.len())
    }

    /// The cache's settings, once a node has told them.
    pub fn settings(&self) -> Option<CacheSettings> {
        self.settings
    }

    /// The size of its cache.
    pub fn cache_bytes(&self) -> u64 {
        self.entries.bytes()
    }

    fn tick(&mut self) {
        let now = self.out.now;
        if now - self.pinged_at >= HEARTBEAT - TICK / 2 {
            self.pinged_at = now;
            let used = self.reader.as_ref().map(|reader| reader.cache.take_used());
            self.ping(self.connected, used.unwrap_or_default());
        }
        for (node, hashes) in self.reader.iter().flat_map(|reader| reader.take_uses()) {
            self.out.ask(node, Message::Used(hashes));
        }
        self.requester.tick(&mut self.out);
        self.forwards.tick(&mut self.out);
        self.reader.iter().for_each(|reader| self.refetcher.tick(reader));
        for (id, ..) in self.beginning.extract_if(.., |&mut (.., since)| now - since >= REQUEST_TIMEOUT) {
            self.out.answer(id, Error::NotServing.into());
        }
    }

    fn retire(&mut self) {
        if let Some(reader) = self.reader.as_ref().filter(|_| self.holds_leases) {
            for (node, confirmation) in reader.give_back_leases(self.out.now) {
                self.out.ask(node, Message::Confirm(confirmation));
            }
        }
        self.holds_leases = false;
    }

    fn on_connected(&mut self, node: NodeId) {
        self.connected.insert(node);
        self.ping(NodeSet::only(node), NodeSet::default());
        self.requester.resend_to(node, &mut self.out);
    }

    fn ping(&mut self, nodes: NodeSet, used: NodeSet) {
        for node in nodes.iter() {
            self.out.ask(node, Message::Ping { sent_at: self.out.now, has_hits: used.contains(node) });
        }
    }

    fn on_envelope(
        &mut self,
        node: NodeId,
        Envelope { cluster, epoch, message, invalidation, .. }: Envelope,
    ) {
        let is_current = (cluster, epoch) == (self.out.cluster, self.out.epoch);
        match (message, &self.reader) {
            (Message::Welcome { view, cache }, _) => self.on_welcome(view, &cache),
            (Message::Outcome { id, outcome }, _) => {
                if matches!(outcome, Err(Refusal::Failed(Error::ViewChanged))) {
                    self.heard.entry(node).and_modify(|(_, coordinates)| *coordinates = false);
                }
                self.forwards.on_outcome(id, outcome, &mut self.out);
                self.invalidate(node, invalidation.filter(|_| is_current));
            }
            (Message::ReadReply(reply), Some(reader)) => {
                let reader = reader.clone();
                self.invalidate(node, invalidation.filter(|_| is_current));
                self.requester.on_reply(reply, &reader, &mut self.out);
            }
            (Message::Invalidate(invalidation), _) if is_current => self.invalidate(node, Some(invalidation)),
            (Message::Notice(notice), Some(reader))
                if cluster == self.out.cluster && notice.leaseholder == self.out.run =>
            {
                self.out.ask(node, Message::Confirm(confirm(Some(reader), node, &notice, self.out.now)));
            }
            (Message::Pong { cache, coordinates, progress }, Some(reader)) if is_current => {
                let settings = CacheSettings { max_bytes: self.max_bytes, ..*cache };
                if self.settings.replace(settings) != Some(settings) {
                    reader.cache.configure(&settings);
                    reader.cache.enable_leases(self.holds_leases && reader.view.has_leases(&settings));
                }
                self.heard.insert(node, (self.out.now, coordinates));
                progress.inspect(|progress| reader.on_progress(node, progress));
            }
            _ => {}
        }
    }

    fn invalidate(&mut self, node: NodeId, invalidation: Option<Invalidation>) {
        if let (Some(invalidation), Some(reader)) = (invalidation, &self.reader) {
            self.refetcher.has_cut_off |= reader.cache.invalidate(node, &invalidation);
        }
    }

    /// The driver connects to one cluster at a time, so a view of another means that it was replaced.
    fn on_welcome(&mut self, view: Arc<View>, cache: &CacheSettings) {
        let out = &mut self.out;
        if out.cluster.is_some_and(|ours| ours != view.cluster) {
            self.entries = Entries::new(out.run, self.max_bytes);
        } else if view.epoch <= out.epoch {
            return;
        }
        self.reader.iter().for_each(|reader| reader.seal());
        self.requester.seal(out);
        (out.cluster, out.epoch, out.version) = (Some(view.cluster), view.epoch, view.version);

        let settings = self.settings.insert(CacheSettings { max_bytes: self.max_bytes, ..*cache });
        let (cache, salt) = (Cache::new(&view, self.entries.clone(), settings), out.run.0 as u8);
        cache.enable_leases(self.holds_leases && view.has_leases(settings));
        let source = |partition| view.source_among(view.replicas(partition).in_sync, partition, salt);
        let reader = self.reader.insert(Arc::new(EpochReader::new(
            view.clone(),
            cache,
            None,
            Some(&self.recency),
            source,
        )));
        out.outputs.push(Output::Opened(reader.clone()));
        for (id, ..) in self.beginning.extract_if(.., |(_, epoch, _)| *epoch <= view.epoch) {
            out.answer(id, Response::Reader(reader.clone()));
        }
        self.refetcher = Refetcher::default();
        self.refetcher.has_cut_off = true;
        self.heard.retain(|node, _| view.members.contains_key(node));
        self.ping(self.connected, NodeSet::default());
    }

    fn on_request(&mut self, id: RequestId, need: Need) {
        let out = &mut self.out;
        match (need, &self.reader) {
            (Need::Reader(epoch), Some(reader)) if epoch <= out.epoch => {
                out.answer(id, Response::Reader(reader.clone()));
            }
            (Need::Reader(epoch), _) => self.beginning.push((id, epoch, out.now)),
            (Need::Task(at, task), Some(reader)) if at == (reader.view.cluster, out.epoch) => match task {
                Task::Read { source, read } => {
                    self.requester.begin(Some(id), (source, read), reader, out);
                }
                Task::Release { source, age, keys } => {
                    out.ask(source, Message::Release { age, keys });
                    out.answer(id, Response::Done);
                }
                Task::Commit(commit) => match self.coordinator(&commit, &reader.view) {
                    Ok(node) => {
                        let lock_wait = reader.view.goal.rules.lock_wait();
                        self.forwards.begin(id, (node, commit), lock_wait, &mut self.out)
                    }
                    Err(error) => self.out.answer(id, error.into()),
                },
            },
            (Need::Task(..), _) => out.answer(id, Error::ViewChanged.into()),
        }
    }

    /// A replica of the first key written, so that the commit involves no further node. A relayed connection comes
    /// last, since its end would leave the outcome unknown.
    fn coordinator(&self, commit: &CommitRequest, view: &View) -> Result<NodeId, Error> {
        let partition = commit.writes.first().expect("a commit writes").0.partition();
        let is_willing = |node: &NodeId| {
            self.heard
                .get(node)
                .is_some_and(|&(at, coordinates)| coordinates && self.out.now - at < DOUBT_AFTER)
        };
        let choose =
            |nodes: NodeSet| view.source_among(nodes.filter(is_willing), partition, self.out.run.0 as u8);
        let (in_sync, members) = (view.replicas(partition).in_sync, view.member_set());
        let node =
            [in_sync & self.direct, members & self.direct, in_sync, members].into_iter().find_map(choose);
        node.ok_or(Error::PartitionUnavailable(partition.0))
    }
}

//! Everything outside the engine: time, machines, the network and the view store.

mod applied;
mod disk;
mod files;
mod machine;
mod network;
mod releases;
mod subscribers;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::channel::oneshot;
use gmu_engine::message::Envelope;
use gmu_engine::node::{
    Batch, BatchId, BundleId, DiskId, Epoch, Goal, GoalNode, Input, Node, NodeId, Output, Party, RunId,
    Settings, Urgency, View,
};
use gmu_engine::{Rounds, Worker};
use gmu_intent::{CacheSettings, ClusterVersion, Rules};

use self::applied::Applied;
use self::disk::Disk;
use self::machine::{Clock, Machine, Process};
use self::network::Network;
pub use self::network::{Fate, Meter};
pub use self::releases::Release;
use self::subscribers::CacheProcess;
pub use self::subscribers::FIRST_SUBSCRIBER;
use crate::client::Attempted;
use crate::{Failure, Totals};

/// The most by which a clock runs fast or slow, in thousandths.
pub const MAX_DRIFT: i64 = 20;

/// A cluster and its surroundings. The default has no faults of any kind.
#[derive(Clone, Debug)]
#[allow(missing_docs, reason = "fields are described where their names do not say enough")]
pub struct Setup {
    pub seed: u64,
    pub nodes: usize,
    pub subscribers: usize,
    pub replication_factor: usize,
    /// Zero for none.
    pub zones: usize,
    pub rules: Rules,
    pub cache: CacheSettings,
    pub min_copies: Option<usize>,
    pub failover_after: Option<Duration>,
    pub replace_after: Duration,
    pub data_limit_bytes: u64,
    pub garbage_limit_bytes: u64,
    /// Commits are acknowledged before they are synced.
    pub is_async: bool,
    /// The mean time of a message, and of a sync.
    pub latency: Duration,
    /// The share of messages that take far longer. With none, every delay is the mean exactly.
    pub stragglers: Option<f64>,
    pub loss: f64,
    pub duplication: f64,
    pub skewed_clocks: bool,
    /// The highest cluster version that the first nodes and subscribers support.
    pub release: ClusterVersion,
    pub planted: Option<Planted>,
}

/// A fault in a node's driver, which the checks must notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Planted {
    /// Checkpoints are published without waiting for the log.
    HastyCheckpoints,
    /// A read's answer is sent as if nothing had changed since its keys were looked up.
    LateAnswersPassForCurrent,
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            seed: 0,
            nodes: 3,
            subscribers: 0,
            replication_factor: 2,
            zones: 0,
            rules: Rules::default(),
            cache: CacheSettings::default(),
            min_copies: None,
            failover_after: None,
            replace_after: Duration::from_secs(300),
            data_limit_bytes: u64::MAX,
            garbage_limit_bytes: u64::MAX,
            is_async: false,
            latency: Duration::from_millis(1),
            stragglers: None,
            loss: 0.0,
            duplication: 0.0,
            skewed_clocks: false,
            release: ClusterVersion::NEWEST,
            planted: None,
        }
    }
}

impl Setup {
    pub(crate) fn goal_node(&self, ordinal: usize) -> GoalNode {
        let zone = ordinal.checked_rem(self.zones).map(|zone| format!("zone-{zone}"));
        GoalNode { name: format!("node-{ordinal}"), zone, draining: false }
    }
}

pub enum Event {
    Tick(usize, RunId),
    SubscriberTick(usize),
    Deliver {
        from: usize,
        to: usize,
        envelope: Envelope,
    },
    Synced(usize, RunId, BatchId, Urgency),
    /// A call reaches the view store, with a view and the epoch that it replaces if it is a proposal.
    StoreCall(usize, RunId, Option<(Arc<View>, Epoch)>),
    Input(usize, RunId, Input),
    /// The newest intent reaches a machine.
    Intent(usize),
    Wake(oneshot::Sender<()>),
}

/// What a node runs on a task of its own.
pub enum Chore {
    Work(Worker),
    Serve(BundleId, Bytes),
}

pub struct World {
    pub setup: Setup,
    pub random: fastrand::Rng,
    /// In microseconds.
    pub now: u64,
    queue: BinaryHeap<Reverse<(u64, u64, usize)>>,
    events: Vec<Option<Event>>,
    free_slots: Vec<usize>,
    /// Empty between inputs. It is kept for its memory.
    outputs: Vec<Output>,
    /// The last number that `unique` gave.
    counter: u64,
    pub machines: Vec<Machine>,
    /// How often a node has been killed.
    pub kills: u64,
    pub subscribers: Vec<CacheProcess>,
    pub network: Network,
    pub intent: Settings,
    pub stored_view: Option<Arc<View>>,
    /// How many faults keep the view store from each node.
    pub store_outages: BTreeMap<usize, usize>,
    pub history: Vec<Attempted>,
    pub applied: Applied,
    pub counted: Vec<gmu_engine::Event>,
    /// What the simulator counts itself.
    pub totals: Totals,
    /// The queues of each process that has been asked for as a host.
    pub rounds: BTreeMap<(usize, RunId), Rc<Rounds>>,
    /// Tasks that processes have started, and that have yet to be polled.
    pub spawned: Vec<(usize, RunId, Chore)>,
    /// The first rule that was seen to be broken while the cluster ran.
    pub broken: Option<Failure>,
    pub trace: bool,
}

impl World {
    pub fn new(setup: Setup) -> Self {
        let nodes = (0..setup.nodes).map(|ordinal| setup.goal_node(ordinal)).collect();
        let intent = Settings {
            goal: Goal {
                revision: 1,
                replication_factor: setup.replication_factor,
                rules: setup.rules,
                nodes,
                min_copies: setup.min_copies,
                failover_after: setup.failover_after,
                eviction: Default::default(),
            },
            replace_after: setup.replace_after,
            accept_data_loss: None,
            volatile: false,
            cache: setup.cache,
            data_limit_bytes: setup.data_limit_bytes,
            garbage_limit_bytes: setup.garbage_limit_bytes,
            disk_full: false,
            newest_version: setup.release,
            hold_version: false,
        };
        Self {
            random: fastrand::Rng::with_seed(setup.seed),
            setup,
            now: 0,
            queue: BinaryHeap::new(),
            events: Vec::new(),
            free_slots: Vec::new(),
            outputs: Vec::new(),
            counter: 0,
            machines: Vec::new(),
            kills: 0,
            subscribers: Vec::new(),
            network: Network::default(),
            intent,
            stored_view: None,
            store_outages: BTreeMap::new(),
            history: Vec::new(),
            applied: Applied::default(),
            counted: Vec::new(),
            totals: Totals::default(),
            rounds: BTreeMap::new(),
            spawned: Vec::new(),
            broken: None,
            trace: false,
        }
    }

    pub fn chance(&mut self, share: f64) -> bool {
        share > 0.0 && self.random.f64() < share
    }

    /// A number that no earlier call has given.
    pub fn unique(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }

    pub fn note(&self, what: impl FnOnce() -> String) {
        if self.trace {
            eprintln!("{:>10.3} ms  {}", self.now as f64 / 1000.0, what());
        }
    }

    pub fn schedule(&mut self, delay_micros: u64, event: Event) {
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.events.push(None);
            self.events.len() - 1
        });
        self.events[slot] = Some(event);
        let order = self.unique();
        self.queue.push(Reverse((self.now + delay_micros, order, slot)));
    }

    pub fn blank_disk(&mut self) -> Disk {
        Disk::blank(DiskId(self.unique()), self.setup.seed)
    }

    fn new_clock(&mut self) -> Clock {
        let drift = if self.setup.skewed_clocks { self.random.i64(-MAX_DRIFT..=MAX_DRIFT) } else { 0 };
        Clock { origin: self.random.i64(-1 << 40..1 << 40), drift }
    }

    pub fn start_all(&mut self) {
        (0..self.setup.nodes).for_each(|ordinal| self.start(ordinal));
        (0..self.setup.subscribers).for_each(|_| self.start_subscriber());
    }

    /// Starts a node's process, on a new machine if the ordinal is new.
    pub fn start(&mut self, ordinal: usize) {
        while self.machines.len() <= ordinal {
            let (disk, settings) = (self.blank_disk(), self.intent.clone());
            let wall_offset = if self.setup.skewed_clocks { self.random.u64(..3_000_000) } else { 0 };
            let (release, process) = (Release::of(self.intent.newest_version), None);
            self.machines.push(Machine { disk, settings, release, process, disk_busy_until: 0, wall_offset });
            self.connect_subscribers_to(NodeId::new(self.machines.len() - 1).expect("a small ordinal"));
        }
        if self.machines[ordinal].process.is_some() {
            return;
        }
        self.note(|| format!("node {ordinal} starts"));
        let (run, clock) = (RunId(self.random.u64(..)), self.new_clock());
        let recovered = self.machines[ordinal].disk.open().unwrap_or_else(|cause| {
            self.broken.get_or_insert(Failure::Damaged(ordinal, cause));
            self.machines[ordinal].disk = self.blank_disk();
            self.machines[ordinal].disk.open().expect("a blank disk is sound")
        });
        self.totals.replays += u64::from(recovered.view.is_some());
        let (machine, me) = (&mut self.machines[ordinal], NodeId::new(ordinal).expect("a small ordinal"));
        let release = machine.release;
        let stored_version = recovered.view.as_ref().map(|view| view.version).unwrap_or_default();
        let settings = Settings { newest_version: release.claims, ..machine.settings.clone() };
        let node = Node::new(me, run, settings, recovered, clock.at(self.now));
        machine.process = Some(Process {
            run,
            release,
            node,
            clock,
            reader: None,
            waiting: BTreeMap::new(),
            backlog: None,
        });
        self.check_readable(ordinal, stored_version);
        let delay = self.delay();
        self.schedule(delay, Event::Tick(ordinal, run));
    }

    pub fn process(&mut self, ordinal: usize, run: RunId) -> Option<&mut Process> {
        self.machines[ordinal].process.as_mut().filter(|process| process.run == run)
    }

    /// Lets the next event happen.
    pub fn step(&mut self) {
        let Reverse((at, _, slot)) =
            self.queue.pop().expect("the test waits for something that cannot happen");
        self.now = at;
        self.free_slots.push(slot);
        match self.events[slot].take().expect("a queued slot is filled") {
            Event::Tick(ordinal, run) => self.tick(ordinal, run),
            Event::SubscriberTick(number) => self.tick_subscriber(number),
            Event::Deliver { from, to, envelope } => {
                self.note(|| format!("{from} -> {to}  epoch {}  {}", envelope.epoch.0, describe(&envelope)));
                self.deliver(from, to, envelope);
            }
            Event::Synced(ordinal, run, batch_id, urgency) if self.process(ordinal, run).is_some() => {
                let has_published = self.machines[ordinal].disk.sync(batch_id, urgency, self.setup.is_async);
                self.totals.checkpoints += u64::from(has_published);
                self.feed(ordinal, Input::Synced(batch_id));
            }
            Event::StoreCall(ordinal, run, proposal) => self.call_store(ordinal, run, proposal),
            Event::Input(ordinal, run, mut input) if self.process(ordinal, run).is_some() => {
                if self.setup.planted == Some(Planted::LateAnswersPassForCurrent) {
                    self.backdate(ordinal, &mut input);
                }
                self.feed(ordinal, input)
            }
            Event::Intent(ordinal) => {
                self.machines[ordinal].settings = self.intent.clone();
                self.feed(ordinal, Input::Settings(Box::new(self.intent.clone())));
            }
            Event::Wake(sleeper) => drop(sleeper),
            Event::Synced(..) | Event::Input(..) => {}
        }
    }

    fn tick(&mut self, ordinal: usize, run: RunId) {
        let Some(process) = self.process(ordinal, run) else { return };
        let interval = process.node.settings().tick_interval();
        if process.backlog.is_none() {
            self.feed(ordinal, Input::Tick);
        }
        self.schedule(interval.as_micros() as u64, Event::Tick(ordinal, run));
    }

    /// In an outage a call may still take effect, with only its answer lost.
    fn call_store(&mut self, ordinal: usize, run: RunId, proposal: Option<(Arc<View>, Epoch)>) {
        let is_out = self.store_outages.get(&ordinal).is_some_and(|&outages| outages > 0);
        let stored = self.stored_view.as_ref().map(|view| view.epoch).unwrap_or_default();
        if let Some((view, _)) = proposal.filter(|&(_, replaces)| replaces == stored)
            && (!is_out || self.setup.stragglers.is_some() && self.chance(0.1))
        {
            self.note(|| format!("node {ordinal} stores {:?}", view.summary()));
            self.stored_view = Some(releases::as_stored(&view));
        }
        let answer =
            if is_out { Input::ViewStoreFailed } else { Input::ViewStored(self.stored_view.clone()) };
        let delay = self.delay() * if is_out { 100 } else { 3 };
        self.schedule(delay, Event::Input(ordinal, run, answer));
    }

    pub fn feed(&mut self, ordinal: usize, input: Input) {
        let Some(process) = self.machines.get_mut(ordinal).and_then(|machine| machine.process.as_mut())
        else {
            return;
        };
        if let Some(backlog) = &mut process.backlog {
            return backlog.push(input);
        }
        process.node.handle(process.clock.at(self.now), input);
        let (run, mut outputs) = (process.run, std::mem::take(&mut self.outputs));
        outputs.extend(process.node.drain());
        outputs.drain(..).for_each(|output| self.carry_out(ordinal, run, output));
        self.outputs = outputs;
    }

    fn carry_out(&mut self, ordinal: usize, run: RunId, output: Output) {
        let process = self.process(ordinal, run).expect("it has just run");
        let proposal = match output {
            Output::Send(Party::Node(to), envelope) => return self.send(ordinal, to.index(), envelope),
            Output::Send(Party::Subscriber(to), envelope) => {
                return self.subscriber_of(to).map_or((), |to| self.send(ordinal, to, envelope));
            }
            Output::Write(batch) => return self.write(ordinal, run, batch),
            Output::Respond(id, response) => {
                return drop(process.waiting.remove(&id).expect("one response per request").send(response));
            }
            Output::Serve(id, bundle) => return self.spawned.push((ordinal, run, Chore::Serve(id, bundle))),
            Output::Opened(reader) => return process.reader = Some(reader),
            Output::Installed(view) => {
                self.applied.note_view(&view);
                return self.note(|| format!("node {ordinal} installs epoch {}", view.epoch.0));
            }
            Output::ForeignCluster => panic!("node {ordinal} found a second cluster"),
            Output::Free(_) => return,
            Output::FetchView => None,
            Output::ProposeView { view, replaces } => Some((view, replaces)),
        };
        let delay = self.delay() * 3;
        self.schedule(delay, Event::StoreCall(ordinal, run, proposal));
    }

    fn write(&mut self, ordinal: usize, run: RunId, batch: Batch) {
        batch.changes.iter().for_each(|change| self.applied.note(ordinal, change));
        if batch.urgency > Urgency::Lazy {
            let done = (self.now + self.delay()).max(self.machines[ordinal].disk_busy_until);
            self.machines[ordinal].disk_busy_until = done;
            self.schedule(done - self.now, Event::Synced(ordinal, run, batch.batch_id, batch.urgency));
        }
        self.machines[ordinal].disk.push(batch, self.setup.planted == Some(Planted::HastyCheckpoints));
    }
}

fn describe(envelope: &Envelope) -> String {
    format!("{:?}", envelope.message).chars().take(240).collect()
}

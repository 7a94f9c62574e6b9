//! Drives the engine's subscriber with real time and connections, for cache members and caching clients.

mod dial;
mod links;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use arc_swap::ArcSwapOption;
use gmu_engine::message::{Direction, Envelope, Traffic};
use gmu_engine::node::{EpochReader, NodeId, Request, RunId};
use gmu_engine::subscriber::{Input, Output, Subscriber, TICK};
use gmu_intent::CacheSettings;
use gmu_runtime::{Replies, Reply, clock};
use gmu_transport::Dialer;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio_util::sync::{CancellationToken, DropGuard};

pub use self::dial::{Location, subscribe};

/// How a subscription starts.
pub struct Options {
    /// `HOST:PORT` of listeners for its side. There must be at least one.
    pub endpoints: Vec<String>,
    /// How it connects.
    pub dialer: Dialer,
    /// Who it is for.
    pub side: Side,
    /// The size of its cache.
    pub cache_bytes: u64,
    /// Is called with the size of each message that is sent or received.
    pub count_bytes: Box<dyn Fn(Direction, Traffic, usize) + Send + Sync>,
}

/// Who subscribes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    /// It calls the nodes' gRPC ports, and only reads.
    Client,
    /// It calls their peer ports, forwards commits too, and holds read leases.
    Member,
}

/// A subscription at one moment.
pub struct Health {
    /// Whether half of the nodes answer.
    pub ready: bool,
    /// Its cache's settings, once the nodes have told them.
    pub settings: Option<CacheSettings>,
    /// What its cache takes.
    pub cache_bytes: u64,
    /// The nodes that it has a connection of its own to.
    pub direct: usize,
    /// The nodes that it reaches through an endpoint.
    pub relayed: usize,
}

/// A cache of a cluster's keys. Its tasks end when it is dropped.
pub struct Subscription {
    driver: Arc<Driver>,
    _tasks: DropGuard,
}

struct Driver {
    options: Options,
    engine: Mutex<Engine>,
    reader: ArcSwapOption<EpochReader>,
    ready: AtomicBool,
    location: ArcSwapOption<Location>,
    /// Picks the endpoint, modulo their number. A failure moves it on.
    endpoint_index: AtomicUsize,
    members_changed: Notify,
    opened: Notify,
    may_have_moved: Notify,
}

struct Engine {
    subscriber: Subscriber,
    replies: Replies,
    /// The way into each open stream, and whether it is relayed.
    links: BTreeMap<NodeId, (mpsc::Sender<Envelope>, bool)>,
}

impl Subscription {
    /// Starts connecting, on the present tokio runtime.
    pub fn start(options: Options) -> Self {
        let (run, holds_leases) = (RunId(clock::random_id()), options.side == Side::Member);
        let subscriber = Subscriber::new(run, options.cache_bytes, holds_leases, clock::now());
        let engine = Engine { subscriber, replies: Replies::default(), links: BTreeMap::new() };
        let driver = Arc::new(Driver {
            options,
            engine: Mutex::new(engine),
            reader: ArcSwapOption::empty(),
            ready: AtomicBool::new(false),
            location: ArcSwapOption::empty(),
            endpoint_index: AtomicUsize::new(0),
            members_changed: Notify::new(),
            opened: Notify::new(),
            may_have_moved: Notify::new(),
        });
        let (stop, shared) = (CancellationToken::new(), driver.clone());
        tokio::spawn(stop.clone().run_until_cancelled_owned(async move {
            tokio::join!(links::locate(shared.clone()), links::follow_members(shared.clone()), shared.tick())
        }));
        Self { driver, _tasks: stop.drop_guard() }
    }

    /// What transactions read through, once a node has sent a view.
    pub fn reader(&self) -> Option<Arc<EpochReader>> {
        self.driver.reader.load_full()
    }

    /// As in [`Health`], without taking a lock.
    pub fn is_ready(&self) -> bool {
        self.driver.ready.load(Relaxed)
    }

    /// Gives the engine a transaction's request.
    pub fn submit(&self, request: Request) -> Reply {
        let (id, reply) = self.driver.engine.lock().replies.expect();
        self.driver.feed([Input::Request(id, request)]);
        reply
    }

    /// Gives back its read leases, since the process will soon end.
    pub fn retire(&self) {
        self.driver.feed([Input::Retire]);
    }

    /// Where the nodes were at the last look.
    pub fn location(&self) -> Option<Arc<Location>> {
        self.driver.location.load_full()
    }

    /// Its state.
    pub fn health(&self) -> Health {
        let Engine { subscriber, links, .. } = &*self.driver.engine.lock();
        let relayed = links.values().filter(|(_, is_relayed)| *is_relayed).count();
        let (ready, settings, cache_bytes) =
            (subscriber.is_ready(), subscriber.settings(), subscriber.cache_bytes());
        Health { ready, settings, cache_bytes, direct: links.len() - relayed, relayed }
    }
}

impl Driver {
    fn feed(&self, inputs: impl IntoIterator<Item = Input>) {
        let Engine { subscriber, replies, links } = &mut *self.engine.lock();
        let now = clock::now();
        inputs.into_iter().for_each(|input| subscriber.handle(now, input));
        for output in subscriber.drain() {
            match output {
                // The engine copes with a message that finds no stream, or a full one.
                Output::Send(node, envelope) => {
                    _ = links.get(&node).is_some_and(|(queue, _)| queue.try_send(envelope).is_ok())
                }
                Output::Respond(id, response) => replies.give(id, response),
                Output::Opened(reader) => {
                    tracing::debug!(epoch = reader.view().epoch.0, "epoch opened");
                    self.reader.store(Some(reader));
                    self.members_changed.notify_one();
                    self.may_have_moved.notify_one();
                    self.opened.notify_waiters();
                }
            }
        }
        self.ready.store(subscriber.is_ready(), Relaxed);
    }

    async fn tick(&self) {
        loop {
            tokio::time::sleep(TICK).await;
            self.feed([Input::Tick]);
        }
    }

    fn endpoint(&self) -> &str {
        let endpoints = &self.options.endpoints;
        &endpoints[self.endpoint_index.load(Relaxed) % endpoints.len()]
    }

    fn cluster_id(&self) -> Option<u64> {
        self.location.load().as_ref().map(|location| location.cluster_id)
    }

    fn address_of(&self, node: NodeId) -> Option<String> {
        let location = self.location.load_full()?;
        let member = location.intent.members.get(node.index())?;
        match self.options.side {
            Side::Client => member.client_address.clone(),
            Side::Member => Some(member.address.clone()),
        }
    }
}

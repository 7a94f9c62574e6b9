//! Feeds the engine, and hands what it returns to the links, the disk, the view store and the clients.

mod bundles;
mod disk;
mod queues;
mod spans;
mod views;

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use anyhow::anyhow;
use arc_swap::ArcSwapOption;
use bytes::Bytes;
use gmu_cluster::view_store::Call;
use gmu_engine::message::Envelope;
use gmu_engine::node::{BundleId, EpochReader, Health, Input, Node, Output, Party, Request, Response, View};
use gmu_intent::ClusterVersion;
use gmu_runtime::{Replies, Reply, clock, wakes};
use gmu_storage::Writes;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{mpsc, oneshot};

pub use self::queues::{Queue, Queues};
use self::spans::Spans;
use crate::links::Links;

/// Empty until a storage node has loaded its data, and for good on any other kind of node.
pub type DriverSlot = Arc<OnceLock<Arc<Driver>>>;

type Responses = Vec<(oneshot::Sender<Response>, Response)>;

pub struct Driver {
    /// Held only for work in memory: everything that the node asks for goes into a queue.
    engine: Mutex<Engine>,
    pub reader: ArcSwapOption<EpochReader>,
    /// The cluster's version in the newest view that the node knows.
    pub version: ArcSwapOption<ClusterVersion>,
    pub outlets: Outlets,
}

struct Engine {
    node: Node,
    replies: Replies,
    spans: Spans,
}

pub struct Outlets {
    pub links: Links,
    pub subscribers: Queues,
    /// None if there is no disk.
    pub writes: Option<Writes>,
    pub bundles: mpsc::UnboundedSender<(BundleId, Bytes)>,
    pub view_calls: mpsc::UnboundedSender<Call>,
    /// Whatever is sent here ends the process.
    pub fatal: mpsc::UnboundedSender<anyhow::Error>,
}

impl Driver {
    pub fn new(node: Node, outlets: Outlets) -> Self {
        let version = ArcSwapOption::from_pointee(node.health().view.map(|view| view.version));
        let engine = Mutex::new(Engine { node, replies: Replies::default(), spans: Spans::default() });
        Self { engine, reader: ArcSwapOption::empty(), version, outlets }
    }

    pub fn feed(&self, inputs: impl IntoIterator<Item = Input>) {
        self.step(|engine, responses| self.run(engine, inputs, responses));
    }

    /// Feeds a peer's messages. It looks up what they read before it takes the engine.
    pub fn receive(&self, from: Party, envelopes: Vec<Envelope>) {
        let (reader, now) = (self.reader.load_full(), clock::now());
        self.feed(Vec::from_iter(
            envelopes.into_iter().map(|it| Input::received(from, it, reader.as_deref(), now)),
        ));
    }

    pub fn submit(&self, request: Request) -> Reply {
        self.step(|engine, responses| {
            let (id, reply) = engine.replies.expect();
            self.run(engine, [Input::Request(id, request)], responses);
            reply
        })
    }

    /// Wakes nobody before it has let go of the engine.
    fn step<T>(&self, work: impl FnOnce(&mut Engine, &mut Responses) -> T) -> T {
        wakes::deferring(|| {
            let mut responses = Responses::new();
            let result = work(&mut self.lock(), &mut responses);
            responses.into_iter().for_each(|(client, response)| drop(client.send(response)));
            result
        })
    }

    pub fn with_node<T>(&self, look: impl FnOnce(&Node) -> T) -> T {
        look(&self.lock().node)
    }

    pub fn health(&self) -> Health {
        self.with_node(Node::health)
    }

    pub fn fail(&self, error: anyhow::Error) {
        // Nobody listens once the process is ending anyway.
        let _ = self.outlets.fatal.send(error);
    }

    /// Only a thread that has to wait looks at the clock.
    fn lock(&self) -> MutexGuard<'_, Engine> {
        self.engine.try_lock().unwrap_or_else(|| {
            let (began, engine) = (Instant::now(), self.engine.lock());
            self.outlets.links.metrics.engine_waits.inc_by(began.elapsed().as_secs_f64());
            engine
        })
    }

    fn run(&self, engine: &mut Engine, inputs: impl IntoIterator<Item = Input>, responses: &mut Responses) {
        let Engine { node, replies, spans } = engine;
        let now = clock::now();
        for input in inputs {
            spans.on_input(&input, now);
            node.handle(now, input);
        }
        for output in node.drain() {
            if let Output::Send(to, envelope) = &output {
                spans.on_sent(*to, &envelope.message);
            }
            self.carry_out(output, replies, responses);
        }
    }

    fn carry_out(&self, output: Output, replies: &mut Replies, responses: &mut Responses) {
        let Outlets { links, subscribers, writes, bundles, view_calls, .. } = &self.outlets;
        match output {
            Output::Send(Party::Node(to), envelope) => links.send(to, envelope),
            Output::Send(Party::Subscriber(to), envelope) => subscribers.send(to, envelope),
            Output::Write(batch) => writes.as_ref().expect("a volatile node writes nothing").push(batch),
            Output::Respond(id, response) => {
                responses.extend(replies.take(id).map(|client| (client, response)))
            }
            Output::Serve(id, bundle) => drop(bundles.send((id, bundle))),
            Output::Free(flushed) => drop(std::thread::spawn(move || drop(flushed))),
            Output::FetchView => drop(view_calls.send(Call::Fetch)),
            Output::ProposeView { view, replaces } => drop(view_calls.send(Call::Propose { view, replaces })),
            Output::Installed(view) => {
                self.version.store(Some(Arc::new(view.version)));
                log_view(&view);
            }
            Output::Opened(reader) => self.open(reader),
            Output::ForeignCluster => self.fail(anyhow!(
                "the data folder belongs to another cluster than the stored view does; give this node its \
                 own volume or an empty one"
            )),
        }
    }

    fn open(&self, reader: Arc<EpochReader>) {
        tracing::info!(epoch = reader.view().epoch.0, "epoch opened");
        self.reader.store(Some(reader));
    }
}

fn log_view(view: &View) {
    let summary = view.summary();
    tracing::info!(
        epoch = summary.epoch,
        cluster_version = view.version.0,
        protocol = %summary.rules,
        members = ?view.member_set(),
        under_replicated = summary.under_replicated,
        unavailable = summary.unavailable,
        lost = summary.lost,
        moving = summary.moving,
        "view installed"
    );
}

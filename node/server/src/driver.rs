//! Feeds the engine, and hands what it returns to the links, the disk, the view store and the clients.

use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use arc_swap::ArcSwapOption;
use foldhash::HashMap;
use gmu_engine::node::{Health, Input, Node, Output, Reader, Request, RequestId, Response, Settings, View};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use crate::clock;
use crate::peers::Links;
use crate::storage::Writes;
use crate::view_store::Call;

/// By then the transactions of an ended epoch have failed and let go of its cache.
const RETIRE_AFTER: Duration = Duration::from_secs(1);

pub struct Driver {
    /// Held only for work in memory: everything that the node asks for goes into a queue.
    engine: Mutex<Engine>,
    pub reader: ArcSwapOption<Reader>,
    pub outlets: Outlets,
}

struct Engine {
    node: Node,
    waiting: HashMap<RequestId, oneshot::Sender<Response>>,
    next_request: u64,
}

pub struct Outlets {
    pub links: Links,
    /// None if there is no disk.
    pub writes: Option<Writes>,
    pub view_calls: mpsc::UnboundedSender<Call>,
    /// Whatever is sent here ends the process.
    pub fatal: mpsc::UnboundedSender<anyhow::Error>,
    pub runtime: tokio::runtime::Handle,
}

impl Driver {
    pub fn new(node: Node, outlets: Outlets) -> Self {
        let engine = Mutex::new(Engine { node, waiting: HashMap::default(), next_request: 0 });
        Self { engine, reader: ArcSwapOption::empty(), outlets }
    }

    pub fn feed(&self, inputs: impl IntoIterator<Item = Input>) {
        self.run(&mut self.engine.lock(), inputs);
    }

    pub fn submit(&self, request: Request, reply: oneshot::Sender<Response>) {
        let mut engine = self.engine.lock();
        let id = RequestId(engine.next_request);
        engine.next_request += 1;
        engine.waiting.insert(id, reply);
        self.run(&mut engine, [Input::Request(id, request)]);
    }

    pub fn health(&self) -> Health {
        self.engine.lock().node.health()
    }

    pub fn settings(&self) -> Settings {
        self.engine.lock().node.settings().clone()
    }

    pub fn tick_interval(&self) -> Duration {
        self.engine.lock().node.settings().tick_interval()
    }

    pub fn fail(&self, error: anyhow::Error) {
        // Nobody listens once the process is ending anyway.
        let _ = self.outlets.fatal.send(error);
    }

    fn run(&self, Engine { node, waiting, .. }: &mut Engine, inputs: impl IntoIterator<Item = Input>) {
        let now = clock::now();
        inputs.into_iter().for_each(|input| node.handle(now, input));
        for output in node.drain() {
            match output {
                Output::Send(to, envelope) => self.outlets.links.send(to, envelope),
                Output::Write(batch) => self.outlets.writes.as_ref().expect("a volatile node writes nothing").push(batch),
                // The client may have gone.
                Output::Respond(id, response) => drop(waiting.remove(&id).map(|reply| reply.send(response))),
                Output::FetchView => drop(self.outlets.view_calls.send(Call::Fetch)),
                Output::ProposeView { view, replaces } => drop(self.outlets.view_calls.send(Call::Propose { view, replaces })),
                Output::Installed(view) => log_view(&view),
                Output::Opened(reader) => self.open(reader),
                Output::ForeignCluster => self.fail(anyhow!(
                    "the data folder belongs to another cluster than the stored view does; give this node its \
                     own volume or an empty one"
                )),
            }
        }
    }

    /// Freeing a full cache takes a while, so the last epoch's is freed away from the lock.
    fn open(&self, reader: Arc<Reader>) {
        tracing::info!(epoch = reader.view().epoch.0, "epoch opened");
        let old = self.reader.swap(Some(reader));
        self.outlets.runtime.spawn(async move {
            tokio::time::sleep(RETIRE_AFTER).await;
            tokio::task::spawn_blocking(|| drop(old));
        });
    }
}

fn log_view(view: &View) {
    let summary = view.summary();
    tracing::info!(
        epoch = summary.epoch,
        members = ?view.member_set(),
        under_replicated = summary.under_replicated,
        unavailable = summary.unavailable,
        lost = summary.lost,
        moving = summary.moving,
        "view installed"
    );
}

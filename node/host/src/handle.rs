//! The way to a node: its services, its intent and its back end.

use std::future::poll_fn;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures::future::BoxFuture;
use gmu_engine::message::Trace;
use gmu_engine::node::{EpochReader, Request, Time};
use gmu_engine::{
    Commands, Error, Event, Home, Host, Key, RoundHost, Rounds, Stored, Transaction, Use, Worker,
};
use gmu_intent::{ClusterVersion, Intent};
use gmu_runtime::{Replies, clock, wakes};
use gmu_traces::Span;
use parking_lot::Mutex;

use crate::backend::Backend;
use crate::bus::Announcing;
use crate::services::Services;

/// The way to a node. It exists before the data is loaded, so that probes get answers meanwhile.
#[derive(Clone)]
pub struct Handle(Arc<Shared>);

struct Shared {
    services: Services,
    intent: Mutex<Intent>,
    backend: OnceLock<Box<dyn Backend>>,
    rounds: Rounds,
    command_runner: OnceLock<Box<CommandRunner>>,
}

/// The Redis front end's [`RoundHost::run_commands`].
pub type CommandRunner = dyn for<'a> Fn(
        &'a Commands,
        Transaction<Handle>,
        &'a mut Vec<(Key, Stored)>,
    ) -> BoxFuture<'a, (Transaction<Handle>, Option<Vec<Bytes>>)>
    + Send
    + Sync;

impl Handle {
    /// A node that refuses every transaction until a back end is attached.
    pub fn new(services: Services, intent: Intent) -> Self {
        let (intent, rounds) = (Mutex::new(intent), Rounds::new(clock::random_id()));
        Self(Arc::new(Shared {
            services,
            intent,
            backend: OnceLock::new(),
            rounds,
            command_runner: OnceLock::new(),
        }))
    }

    /// Lets the node's rounds run Redis commands, its own clients' and those of other nodes.
    pub fn attach_command_runner(&self, command_runner: Box<CommandRunner>) {
        assert!(self.0.command_runner.set(command_runner).is_ok(), "a node has one Redis front end");
    }

    /// Gives the node its one back end.
    pub fn attach(&self, backend: impl Backend + 'static) {
        assert!(self.0.backend.set(Box::new(backend)).is_ok(), "a node has one back end");
    }

    /// None until the data is loaded.
    pub fn backend(&self) -> Option<&dyn Backend> {
        self.0.backend.get().map(Box::as_ref)
    }

    /// What its parts share.
    pub fn services(&self) -> &Services {
        &self.0.services
    }

    /// Whether it should get requests.
    pub fn is_ready(&self) -> bool {
        !self.services().unready.is_cancelled() && self.backend().is_some_and(Backend::is_ready)
    }

    /// The cluster's version, as far as this node knows. It never falls.
    pub fn cluster_version(&self) -> ClusterVersion {
        self.backend().and_then(Backend::cluster_version).unwrap_or(ClusterVersion::FIRST)
    }

    /// Syncs all that it has written.
    pub async fn close(&self) -> anyhow::Result<()> {
        match self.backend() {
            Some(backend) => backend.close().await,
            None => Ok(()),
        }
    }

    /// None until a cache member has found the storage nodes.
    pub fn intent(&self) -> Option<Intent> {
        Some(self.with_intent(Intent::clone)).filter(|intent| !intent.members.is_empty())
    }

    /// Looks at the intent, which lists no member while it is not known.
    pub fn with_intent<T>(&self, look: impl FnOnce(&Intent) -> T) -> T {
        match self.backend().and_then(Backend::intent) {
            Some(intent) => look(&intent),
            None => look(&self.0.intent.lock()),
        }
    }

    /// Takes note of a new intent.
    pub fn set_intent(&self, intent: Intent) {
        *self.0.intent.lock() = intent;
    }

    /// The peer address that the intent lists for a storage node.
    pub fn address_of(&self, ordinal: usize) -> Option<String> {
        self.with_intent(|intent| Some(intent.members.get(ordinal)?.address.clone()))
    }
}

impl Host for Handle {
    type Reply = Announcing;
    type Sleep = tokio::time::Sleep;

    fn now(&self) -> Time {
        clock::now()
    }

    fn unix_micros(&self) -> u64 {
        clock::unix_micros()
    }

    fn reader(&self) -> Option<Arc<EpochReader>> {
        self.backend()?.reader()
    }

    fn submit(&self, request: Request) -> Announcing {
        Announcing::submit(&self.services().bus, request, |request| match self.backend() {
            Some(backend) => backend.submit(request),
            None => Replies::at_once(Error::NotServing.into()),
        })
    }

    fn sleep(&self, span: std::time::Duration) -> Self::Sleep {
        tokio::time::sleep(span)
    }

    fn trace(&self) -> Trace {
        Span::current().traceparent().map(Into::into)
    }

    fn let_others_run(&self) -> impl Future<Output = ()> {
        tokio::task::yield_now()
    }

    fn note_use(&self, kind: Use, keys: &[Key]) {
        self.services().hot_keys.note(kind, keys);
    }

    fn record(&self, event: Event) {
        let is_of_reads = matches!(event, Event::Reads(..) | Event::Hits(..) | Event::Missed(_));
        if !is_of_reads || !self.backend().is_some_and(Backend::counts_reads) {
            self.services().metrics.record(event);
        }
    }
}

impl RoundHost for Handle {
    fn rounds(&self) -> &Rounds {
        &self.0.rounds
    }

    fn spawn(&self, worker: Worker) {
        // The commits that it begins together then share their frames and their syncs.
        let mut work = Box::pin(worker.run(self.clone()));
        tokio::spawn(poll_fn(move |context| wakes::deferring(|| work.as_mut().poll(context))));
    }

    fn home(&self, key: &Key) -> Option<Home> {
        self.backend()?.home(key)
    }

    async fn run_commands(
        &self,
        commands: &Commands,
        transaction: Transaction<Self>,
        scripts: &mut Vec<(Key, Stored)>,
    ) -> (Transaction<Self>, Option<Vec<Bytes>>) {
        match self.0.command_runner.get() {
            Some(run) => run(commands, transaction, scripts).await,
            None => (transaction, None),
        }
    }
}

//! The way to a node: its services, its intent and its back end.

use std::sync::{Arc, OnceLock};

use gmu_engine::message::Trace;
use gmu_engine::node::{EpochReader, Request, Time};
use gmu_engine::{Error, Event, Host};
use gmu_intent::Intent;
use gmu_runtime::{Replies, Reply, clock};
use gmu_traces::Span;
use parking_lot::Mutex;

use crate::backend::Backend;
use crate::services::Services;

/// The way to a node. It exists before the data is loaded, so that probes get answers meanwhile.
#[derive(Clone)]
pub struct Handle(Arc<Shared>);

struct Shared {
    services: Services,
    intent: Mutex<Intent>,
    backend: OnceLock<Box<dyn Backend>>,
}

impl Handle {
    /// A node that refuses every transaction until a back end is attached.
    pub fn new(services: Services, intent: Intent) -> Self {
        Self(Arc::new(Shared { services, intent: Mutex::new(intent), backend: OnceLock::new() }))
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
    type Reply = Reply;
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

    fn submit(&self, request: Request) -> Reply {
        match self.backend() {
            Some(backend) => backend.submit(request),
            None => Replies::at_once(Error::NotServing.into()),
        }
    }

    fn sleep(&self, span: std::time::Duration) -> Self::Sleep {
        tokio::time::sleep(span)
    }

    fn trace(&self) -> Trace {
        Span::current().traceparent().map(Into::into)
    }

    fn record(&self, event: Event) {
        if !(matches!(event, Event::Reads(..)) && self.backend().is_some_and(Backend::counts_reads)) {
            self.services().metrics.record(event);
        }
    }
}

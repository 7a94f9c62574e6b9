//! What the front ends hold of the node.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use futures::FutureExt;
use futures::future::Map;
use gmu_engine::node::{Reader, Request, Response, Time};
use gmu_engine::{Error, Event, Host};
use gmu_intent::{Intent, Memory, NodeStatus};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use crate::admission::{Admission, Permit};
use crate::driver::Driver;
use crate::memory::Budget;
use crate::metrics::Metrics;
use crate::{clock, intent};

/// It exists before the data is loaded, so that probes get answers meanwhile.
#[derive(Clone)]
pub struct Handle(pub Arc<Shared>);

pub struct Shared {
    pub name: String,
    pub intent: ArcSwap<Intent>,
    pub budget: Budget,
    pub metrics: Arc<Metrics>,
    pub driver: OnceLock<Arc<Driver>>,
    /// Cancelled when the node should get no new clients.
    pub unready: CancellationToken,
    admission: Admission,
}

impl Handle {
    pub fn new(name: String, intent: Intent, budget: Budget) -> Self {
        Self(Arc::new(Shared {
            name,
            intent: ArcSwap::from_pointee(intent),
            budget,
            metrics: Arc::new(Metrics::new()),
            driver: OnceLock::new(),
            unready: CancellationToken::new(),
            admission: Admission::new(budget.request_bytes),
        }))
    }

    pub fn status(&self) -> NodeStatus {
        let (intent, health) = (self.0.intent.load(), self.0.driver.get().map(|driver| driver.health()));
        let usage = health.as_ref().map(|health| health.usage).unwrap_or_default();
        let settings = self.0.driver.get().map(|driver| driver.settings());
        NodeStatus {
            name: self.0.name.clone(),
            cluster: intent.cluster.clone(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            ready: self.is_ready(),
            state: health.as_ref().map_or("loading its data".to_owned(), |health| health.state.to_string()),
            keys: usage.keys,
            memory: Memory { data_bytes: usage.data_bytes, data_limit_bytes: self.0.budget.data_bytes },
            replication_factor: intent.replication_factor,
            durability: intent.durability,
            cache: settings.unwrap_or_else(|| intent::settings(&intent, &self.0.budget, false)).cache,
            view: health.and_then(|health| health.view).map(|view| view.summary()),
        }
    }

    pub fn is_ready(&self) -> bool {
        !self.0.unready.is_cancelled() && self.0.driver.get().is_some_and(|driver| driver.health().ready)
    }

    pub fn metrics_text(&self) -> String {
        if let Some(driver) = self.0.driver.get() {
            self.0.metrics.show(&driver.health(), self.0.budget.data_bytes);
        }
        self.0.metrics.text()
    }

    /// Takes a share of the bound on requests in progress.
    pub fn admit(&self, bytes: usize) -> Result<Permit, Error> {
        self.0.admission.admit(bytes)
    }

    pub fn observe(&self, operation: &'static str, elapsed: Duration) {
        self.0.metrics.observe(operation, elapsed);
    }
}

type Received = Result<Response, oneshot::error::RecvError>;

impl Host for Handle {
    type Reply = Map<oneshot::Receiver<Response>, fn(Received) -> Response>;
    type Sleep = tokio::time::Sleep;

    fn now(&self) -> Time {
        clock::now()
    }

    fn unix_micros(&self) -> u64 {
        clock::unix_micros()
    }

    fn reader(&self) -> Option<Arc<Reader>> {
        self.0.driver.get()?.reader.load_full()
    }

    fn submit(&self, request: Request) -> Self::Reply {
        let (reply, received) = oneshot::channel();
        match self.0.driver.get() {
            Some(driver) => driver.submit(request, reply),
            None => drop(reply.send(Error::NotServing.into())),
        }
        received.map(|received| received.unwrap_or(Error::Unknown.into()))
    }

    fn sleep(&self, span: Duration) -> Self::Sleep {
        tokio::time::sleep(span)
    }

    fn record(&self, event: Event) {
        self.0.metrics.record(event);
    }
}

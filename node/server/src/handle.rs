//! What the front ends hold of the node.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use gmu_engine::message::Trace;
use gmu_engine::node::{NodeId, Reader, Request, Time};
use gmu_engine::{Error, Event, Host};
use gmu_intent::Intent;
use gmu_subscription::{Options, Replies, Reply, Side, Subscription, clock};
use gmu_traces::Span;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::admission::{Admission, Permit};
use crate::driver::Driver;
use crate::memory::Budget;
use crate::metrics::{Counts, Metrics};
use crate::security::Security;

/// The way to a node. It exists before the data is loaded, so that probes get answers meanwhile.
#[derive(Clone)]
pub struct Handle(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub name: String,
    pub core: Core,
    pub budget: Budget,
    pub security: Arc<Security>,
    pub metrics: Arc<Metrics>,
    /// Cancelled when the node should get no new clients.
    pub unready: CancellationToken,
    admission: Admission,
}

pub(crate) enum Core {
    Storage { intent: Mutex<Intent>, driver: OnceLock<Arc<Driver>> },
    Cache(Subscription),
}

impl Handle {
    pub(crate) fn of_storage(name: String, intent: Intent, budget: Budget, security: Arc<Security>) -> Self {
        let core = Core::Storage { intent: Mutex::new(intent), driver: OnceLock::new() };
        Self::new(name, core, budget, security, Arc::new(Metrics::new()))
    }

    pub(crate) fn of_cache(
        name: String,
        endpoints: Vec<String>,
        budget: Budget,
        security: Arc<Security>,
    ) -> Self {
        let metrics = Arc::new(Metrics::new());
        let counted = metrics.clone();
        let count_bytes =
            Box::new(move |direction, traffic, bytes| counted.byte_counter(direction)(traffic, bytes));
        let options = Options {
            endpoints,
            dialer: security.member_dialer(),
            side: Side::Member,
            cache_bytes: budget.cache_bytes,
            count_bytes,
        };
        Self::new(name, Core::Cache(Subscription::start(options)), budget, security, metrics)
    }

    fn new(name: String, core: Core, budget: Budget, security: Arc<Security>, metrics: Arc<Metrics>) -> Self {
        let (unready, admission) = (CancellationToken::new(), Admission::new(budget.request_bytes));
        Self(Arc::new(Shared { name, core, budget, security, metrics, unready, admission }))
    }

    /// Whether it should get requests.
    pub fn is_ready(&self) -> bool {
        !self.0.unready.is_cancelled()
            && match &self.0.core {
                Core::Storage { driver, .. } => driver.get().is_some_and(|driver| driver.health().ready),
                Core::Cache(subscription) => subscription.is_ready(),
            }
    }

    /// Its counters so far.
    pub fn counts(&self) -> Counts {
        self.0.metrics.counts()
    }

    /// Syncs all that it has written. It writes nothing afterwards.
    pub async fn close(&self) -> anyhow::Result<()> {
        match self.driver().and_then(|driver| driver.outlets.writes.as_ref()) {
            Some(writes) => writes.close().await,
            None => Ok(()),
        }
    }

    /// None on a cache member, and until a storage node has loaded its data.
    pub(crate) fn driver(&self) -> Option<&Arc<Driver>> {
        match &self.0.core {
            Core::Storage { driver, .. } => driver.get(),
            Core::Cache(_) => None,
        }
    }

    /// None until a cache member has found the storage nodes.
    pub(crate) fn intent(&self) -> Option<Intent> {
        match &self.0.core {
            Core::Storage { intent, .. } => Some(intent.lock().clone()),
            Core::Cache(subscription) => subscription.location().map(|location| location.intent.clone()),
        }
    }

    pub(crate) fn peer_address(&self, node: NodeId) -> Option<String> {
        match self.driver() {
            Some(driver) => driver.outlets.links.address_of(node),
            None => Some(self.intent()?.members.get(node.index())?.address.clone()),
        }
    }

    /// Takes a share of the bound on requests in progress.
    pub(crate) fn admit(&self, bytes: usize) -> Result<Permit, Error> {
        self.0.admission.admit(bytes)
    }

    pub(crate) fn observe(&self, operation: &'static str, elapsed: Duration) {
        self.0.metrics.observe(operation, elapsed);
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

    fn reader(&self) -> Option<Arc<Reader>> {
        match &self.0.core {
            Core::Storage { driver, .. } => driver.get()?.reader.load_full(),
            Core::Cache(subscription) => subscription.reader(),
        }
    }

    fn submit(&self, request: Request) -> Reply {
        match (&self.0.core, self.driver()) {
            (Core::Cache(subscription), _) => subscription.submit(request),
            (_, Some(driver)) => driver.submit(request),
            (_, None) => Replies::at_once(Error::NotServing.into()),
        }
    }

    fn sleep(&self, span: Duration) -> Self::Sleep {
        tokio::time::sleep(span)
    }

    fn trace(&self) -> Trace {
        Span::current().traceparent().map(Into::into)
    }

    fn record(&self, event: Event) {
        self.0.metrics.record(event);
    }
}

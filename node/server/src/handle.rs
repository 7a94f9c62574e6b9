//! What the front ends hold of the node.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use gmu_engine::message::Trace;
use gmu_engine::node::{Input, NodeId, Reader, Request, Time};
use gmu_engine::{Error, Event, Host};
use gmu_intent::{Intent, Protocol, Rules};
use gmu_subscription::{Options, Replies, Reply, Side, Subscription, clock};
use gmu_traces::Span;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::admission::{Admission, Permit};
use crate::driver::Driver;
use crate::dur::Member;
use crate::memory::Budget;
use crate::metrics::{Counts, Metrics};
use crate::security::Security;
use crate::turns::Turns;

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
    pub turns: Turns,
    admission: Admission,
}

pub(crate) enum Core {
    Storage {
        intent: Mutex<Intent>,
        driver: OnceLock<Arc<Driver>>,
    },
    Cache(Subscription),
    /// A core or a vnode. The latter has an empty intent until the leader sends one.
    RamDur {
        intent: Mutex<Intent>,
        member: OnceLock<Arc<Member>>,
    },
}

impl Handle {
    pub(crate) fn of_storage(name: String, intent: Intent, budget: Budget, security: Arc<Security>) -> Self {
        let core = match (intent.rules.is_ram_dur(), Mutex::new(intent)) {
            (true, intent) => Core::RamDur { intent, member: OnceLock::new() },
            (false, intent) => Core::Storage { intent, driver: OnceLock::new() },
        };
        Self::new(name, core, budget, security, Arc::new(Metrics::new()))
    }

    pub(crate) fn of_vnode(name: String, budget: Budget, security: Arc<Security>) -> Self {
        let intent = Intent { rules: Rules::of(Protocol::RamDur), ..Intent::default() };
        Self::of_storage(name, intent, budget, security)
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
        Self(Arc::new(Shared {
            name,
            core,
            budget,
            security,
            metrics,
            unready,
            turns: Turns::default(),
            admission,
        }))
    }

    /// Whether it should get requests.
    pub fn is_ready(&self) -> bool {
        !self.0.unready.is_cancelled()
            && match &self.0.core {
                Core::Storage { driver, .. } => driver.get().is_some_and(|driver| driver.health().ready),
                Core::Cache(subscription) => subscription.is_ready(),
                Core::RamDur { member, .. } => member.get().is_some_and(|member| member.is_ready()),
            }
    }

    /// Its counters so far.
    pub fn counts(&self) -> Counts {
        self.0.metrics.counts()
    }

    /// Syncs all that it has written, and writes nothing afterwards. A core has its log, and just runs on.
    pub async fn close(&self) -> anyhow::Result<()> {
        // A tick hands the disk what this node has last heard of the others' disks.
        self.driver().inspect(|driver| driver.feed([Input::Tick]));
        match self.driver().and_then(|driver| driver.outlets.writes.as_ref()) {
            Some(writes) => writes.close().await,
            None => Ok(()),
        }
    }

    /// None on a cache member, and until a storage node has loaded its data.
    pub(crate) fn driver(&self) -> Option<&Arc<Driver>> {
        match &self.0.core {
            Core::Storage { driver, .. } => driver.get(),
            Core::Cache(_) | Core::RamDur { .. } => None,
        }
    }

    /// Only under RAM-DUR, once the data is loaded.
    pub(crate) fn member(&self) -> Option<&Arc<Member>> {
        self.member_slot()?.get()
    }

    pub(crate) fn set_member(&self, member: Arc<Member>) {
        self.member_slot().expect("it runs RAM-DUR").get_or_init(|| member);
    }

    fn member_slot(&self) -> Option<&OnceLock<Arc<Member>>> {
        if let Core::RamDur { member, .. } = &self.0.core { Some(member) } else { None }
    }

    /// None until a cache member has found the storage nodes.
    pub(crate) fn intent(&self) -> Option<Intent> {
        Some(self.with_intent(Intent::clone)).filter(|intent| !intent.members.is_empty())
    }

    pub(crate) fn with_intent<T>(&self, look: impl FnOnce(&Intent) -> T) -> T {
        match &self.0.core {
            Core::Storage { intent, .. } | Core::RamDur { intent, .. } => look(&intent.lock()),
            Core::Cache(subscription) => match subscription.location() {
                Some(location) => look(&location.intent),
                None => look(&Intent::default()),
            },
        }
    }

    /// A cache member's subscription keeps its own.
    pub(crate) fn set_intent(&self, new: Intent) {
        if let Core::Storage { intent, .. } | Core::RamDur { intent, .. } = &self.0.core {
            *intent.lock() = new;
        }
    }

    pub(crate) fn address_of(&self, ordinal: usize) -> Option<String> {
        self.with_intent(|intent| Some(intent.members.get(ordinal)?.address.clone()))
    }

    pub(crate) fn peer_address(&self, node: NodeId) -> Option<String> {
        match self.driver() {
            Some(driver) => driver.outlets.links.address_of(node),
            None => self.address_of(node.index()),
        }
    }

    /// Takes a share of the bound on requests in progress.
    pub(crate) fn admit(&self, bytes: usize) -> Result<Permit, Error> {
        self.0.admission.admit(bytes)
    }

    pub(crate) fn observe(&self, operation: &'static str, elapsed: Duration) {
        self.0.metrics.latencies(operation).observe(elapsed.as_secs_f64());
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
            Core::RamDur { member, .. } => member.get()?.reader(),
        }
    }

    fn submit(&self, request: Request) -> Reply {
        let reply = match &self.0.core {
            Core::Storage { driver, .. } => driver.get().map(|driver| driver.submit(request)),
            Core::Cache(subscription) => Some(subscription.submit(request)),
            Core::RamDur { member, .. } => member.get().map(|member| member.submit(request)),
        };
        reply.unwrap_or_else(|| Replies::at_once(Error::NotServing.into()))
    }

    fn sleep(&self, span: Duration) -> Self::Sleep {
        tokio::time::sleep(span)
    }

    fn trace(&self) -> Trace {
        Span::current().traceparent().map(Into::into)
    }

    fn record(&self, event: Event) {
        // Only the member knows where its reads were served.
        if !matches!((&self.0.core, event), (Core::RamDur { .. }, Event::Reads(..))) {
            self.0.metrics.record(event);
        }
    }
}

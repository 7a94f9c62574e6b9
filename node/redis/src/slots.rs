//! The open connections: the bound on their number, and what each shows of itself to the others.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use bytes::Bytes;
use gmu_engine::{Database, Freshness};
use gmu_host::bus::{Bus, StaleQueue};
use gmu_host::{Flow, Flows, Metrics, Services};
use gmu_runtime::clock;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::reply::RespVersion;
use super::tracking::Settings;

/// A process numbers its connections from a random place below 2 to this power. So the id of a connection to another
/// node, or to an earlier process, names none here. A JavaScript number still holds every id.
const FIRST_ID_BITS: u32 = 52;

pub struct ConnectionSlots {
    pub limit: usize,
    taken: Mutex<BTreeMap<i64, Arc<Slot>>>,
    first_id: i64,
    total: AtomicI64,
    metrics: Arc<Metrics>,
    bus: Arc<Bus>,
}

pub struct Slot {
    pub id: i64,
    /// The connection must end after its current command.
    pub leave: CancellationToken,
    /// The client's end, and this node's.
    pub addresses: (String, String),
    pub flow: Arc<Flow>,
    pub opened_at: Instant,
    pub profile: Mutex<Profile>,
    /// The invalidations that other connections have redirected to this one.
    pub redirected: StaleQueue,
}

/// A connection's state after its last command.
#[derive(Default)]
pub struct Profile {
    pub name: Option<Bytes>,
    pub user: Option<Arc<str>>,
    pub database: Database,
    pub is_monitor: bool,
    pub library_name: Bytes,
    pub library_version: Bytes,
    pub resp_version: RespVersion,
    pub freshness: Freshness,
    pub is_cached_user: bool,
    pub tracking: Option<Settings>,
    pub last_command: Option<(&'static str, Instant)>,
    /// To channels, patterns and shard channels.
    pub subscriptions: [usize; 3],
    /// The commands since MULTI.
    pub queued: Option<usize>,
    /// Ends its blocking command. It is closed once that has ended by itself.
    pub unblock: Option<oneshot::Sender<Unblock>>,
}

/// How another client ends a blocking command.
pub enum Unblock {
    AsTimeout,
    AsError,
}

impl ConnectionSlots {
    pub fn new(limit: usize, services: &Services) -> Self {
        let first_id = 1 + (clock::random_id() >> (u64::BITS - FIRST_ID_BITS)) as i64;
        let (metrics, bus) = (services.metrics.clone(), services.bus.clone());
        Self { limit, taken: Mutex::default(), first_id, total: AtomicI64::new(0), metrics, bus }
    }

    /// None if all are taken. An idle connection keeps its slot, since its client may count on it.
    pub fn take(&self, socket: &TcpStream, flows: &Flows, stop: &CancellationToken) -> Option<Arc<Slot>> {
        let plain =
            |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port()).to_string();
        let addresses =
            [socket.peer_addr(), socket.local_addr()].map(|it| it.map(plain).unwrap_or_default()).into();
        let mut taken = self.taken.lock();
        if taken.len() >= self.limit {
            self.metrics.refused_connections.inc();
            return None;
        }
        let (id, leave) = (self.first_id + self.total.fetch_add(1, Relaxed), stop.child_token());
        let (profile, redirected) = (Mutex::default(), self.bus.stale_queue());
        let slot = Arc::new(Slot {
            id,
            leave,
            addresses,
            flow: flows.open(true),
            opened_at: Instant::now(),
            profile,
            redirected,
        });
        taken.insert(id, slot.clone());
        self.metrics.redis_connections.inc();
        Some(slot)
    }

    pub fn give_back(&self, slot: &Slot) {
        self.taken.lock().remove(&slot.id);
        self.metrics.redis_connections.dec();
    }

    pub fn find(&self, id: i64) -> Option<Arc<Slot>> {
        self.taken.lock().get(&id).cloned()
    }

    /// The oldest first.
    pub fn all(&self) -> Vec<Arc<Slot>> {
        self.taken.lock().values().cloned().collect()
    }

    pub fn count(&self) -> usize {
        self.taken.lock().len()
    }

    /// How many have ever been taken.
    pub fn total(&self) -> i64 {
        self.total.load(Relaxed)
    }
}

impl Profile {
    pub fn is_blocked(&self) -> bool {
        self.unblock.as_ref().is_some_and(|unblock| !unblock.is_closed())
    }

    pub fn is_subscribed(&self) -> bool {
        self.subscriptions != [0; 3]
    }
}

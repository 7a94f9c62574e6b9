//! What transactions read through. They do so on their own tasks, and never take the node's lock.

mod cache;
mod counter;
mod floors;
mod page;
mod replica;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

pub(crate) use self::cache::{Cache, Entries};
use self::floors::Floors;
pub(crate) use self::page::read_page;
pub(crate) use self::replica::{Blocked, Replica};
use crate::Error;
use crate::clock::VectorClock;
use crate::ids::{Epoch, NodeId, PartitionId};
use crate::message::Progress;
use crate::time::Time;
use crate::view::View;

/// The cache of a node or a subscriber during one epoch, and a node's own keys.
pub struct EpochReader {
    pub(crate) view: Arc<View>,
    pub(crate) cache: Cache,
    pub(crate) replica: Option<Arc<Replica>>,
    floors: Floors,
    /// The one replica that each partition is read from.
    sources: Vec<Option<NodeId>>,
    sealed: AtomicBool,
    /// For each node: a value that its counter is known to have reached, on better authority than a session token.
    proven: Vec<AtomicU64>,
}

impl EpochReader {
    pub(crate) fn new(
        view: Arc<View>,
        cache: Cache,
        replica: Option<Arc<Replica>>,
        source: impl Fn(PartitionId) -> Option<NodeId>,
    ) -> Self {
        let sources = PartitionId::all().map(source).collect();
        let proven = (0..view.width()).map(|_| AtomicU64::new(0)).collect();
        Self {
            proven,
            floors: Floors::new(&view),
            view,
            cache,
            replica,
            sources,
            sealed: AtomicBool::new(false),
        }
    }

    /// The view of this epoch.
    pub fn view(&self) -> &View {
        &self.view
    }

    /// Whether the epoch has ended here.
    pub fn is_sealed(&self) -> bool {
        self.sealed.load(SeqCst)
    }

    /// The most that a transaction which begins now could lag by reading from the cache.
    pub fn staleness(&self, now: Time) -> Duration {
        self.cache.staleness(now)
    }

    /// The earliest instant that a cached transaction may read at, if clocks are scalar and all members were
    /// heard in time.
    pub(crate) fn floor(&self, now: Time) -> Option<u64> {
        self.floors.floor(now, self.cache.max_staleness())
    }

    pub(crate) fn on_progress(&self, node: NodeId, progress: &Progress) {
        self.floors.hear(node, progress, self.cache.max_staleness());
    }

    /// Takes note of a clock that came from a node.
    pub(crate) fn prove(&self, clock: &VectorClock) {
        for ((_, value), proven) in clock.entries().zip(&self.proven) {
            // Most clocks are old news, and a load is far cheaper than a write that every thread shares.
            if value > proven.load(Relaxed) {
                proven.fetch_max(value, Relaxed);
            }
        }
    }

    pub(crate) fn is_proven(&self, node: NodeId, value: u64) -> bool {
        value <= self.proven.get(node.index()).map_or(0, |proven| proven.load(Relaxed))
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.view.epoch
    }

    pub(crate) fn source(&self, partition: PartitionId) -> Result<NodeId, Error> {
        self.sources[partition.index()].ok_or(Error::PartitionUnavailable(partition.0))
    }

    /// The source's keys, if the source is this very node.
    pub(crate) fn local(&self, source: NodeId) -> Option<&Replica> {
        self.replica.as_deref().filter(|replica| replica.me == source)
    }

    pub(crate) fn seal(&self) {
        self.sealed.store(true, SeqCst);
        self.replica.iter().for_each(|replica| replica.seal());
    }
}

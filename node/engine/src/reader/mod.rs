//! What transactions read through. They do so on their own tasks, and never take the node's lock.

mod answer;
mod cache;
mod counter;
mod floors;
mod page;
mod recency;
mod replica;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use gmu_intent::ClusterVersion;

pub use self::cache::Miss;
pub(crate) use self::cache::{Cache, Entries, Reliance};
use self::floors::Floors;
pub(crate) use self::recency::Recency;
pub(crate) use self::replica::{Blocked, Replica};
use crate::Error;
use crate::clock::VectorClock;
use crate::dropped::Dropped;
use crate::ids::{Epoch, NodeId, PartitionId};
use crate::key::Key;
use crate::message::{Confirmation, Notice, Progress};
use crate::range::Range;
use crate::store::{Repacker, Repacking};
use crate::time::Time;
use crate::view::View;

/// The cache of a node or a subscriber during one epoch, and a node's own keys.
pub struct EpochReader {
    pub(crate) view: Arc<View>,
    pub(crate) cache: Cache,
    pub(crate) replica: Option<Arc<Replica>>,
    /// None unless the cluster evicts keys.
    pub(crate) recency: Option<Arc<Recency>>,
    floors: Floors,
    /// The one replica that each partition is read from.
    sources: Vec<Option<NodeId>>,
    sealed: AtomicBool,
    /// For each node: a value that its counter is known to have reached, on better authority than a session token.
    proven: Vec<AtomicU64>,
}

/// Where the requests on a hot key run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Home {
    /// On this node.
    Here,
    /// On that one.
    There(NodeId),
}

impl EpochReader {
    pub(crate) fn new(
        view: Arc<View>,
        cache: Cache,
        replica: Option<Arc<Replica>>,
        recency: Option<&Arc<Recency>>,
        source: impl Fn(PartitionId) -> Option<NodeId>,
    ) -> Self {
        let sources = PartitionId::all().map(source).collect();
        let proven = (0..view.width()).map(|_| AtomicU64::new(0)).collect();
        Self {
            proven,
            floors: Floors::new(&view),
            recency: recency.filter(|_| !view.goal.eviction.is_none()).cloned(),
            view,
            cache,
            replica,
            sources,
            sealed: AtomicBool::new(false),
        }
    }

    /// The repacking that this node's own keys need. To be asked about once a second.
    pub fn repacking(&self, repacker: &mut Repacker) -> Vec<Repacking> {
        self.replica.as_ref().map(|replica| repacker.look_at(&replica.shards)).unwrap_or_default()
    }

    /// Makes the reads of those keys that this node holds faster, if they follow at once.
    pub(crate) fn warm(&self, keys: &[Key]) {
        self.replica.iter().for_each(|replica| replica.shards.warm(keys, |key| key));
    }

    /// The view of this epoch.
    pub fn view(&self) -> &View {
        &self.view
    }

    /// Whether the epoch has ended here.
    pub fn is_sealed(&self) -> bool {
        self.sealed.load(SeqCst)
    }

    /// The key's first replica in sync. None if the cluster's version has no bundles, or the key cannot be written.
    ///
    /// While a failure has left the key one copy, each node runs its own rounds. If that copy failed too, nobody could
    /// tell what became of a bundle, whereas a round fails at its read, and so is known to have written nothing.
    pub fn home(&self, key: &Key) -> Option<Home> {
        let is_possible = self.view.version >= ClusterVersion::SECOND && !self.view.is_thin(key.partition());
        let in_sync = self.view.replicas(key.partition()).in_sync;
        let node = in_sync.first().filter(|_| is_possible)?;
        let is_last_copy = in_sync.len() == 1 && self.view.goal.copies() > 1;
        Some(if is_last_copy || self.local(node).is_some() { Home::Here } else { Home::There(node) })
    }

    /// The collections that writes to this node's own keys may have dropped since the last call.
    pub fn take_dropped(&self) -> Dropped {
        self.replica.as_ref().map(|replica| replica.shards.drop_log.take()).unwrap_or_default()
    }

    /// Whether this is a storage node's reader, and that node holds no key of the range. It sends no message.
    pub fn holds_none_of(&self, range: &Range) -> bool {
        self.replica.as_ref().is_some_and(|replica| {
            range.starts().all(|(partition, start)| {
                replica.shards[partition]
                    .read()
                    .keys_from(start)
                    .next()
                    .is_none_or(|key| !range.contains(key))
            })
        })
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

    /// Another process has read the keys with these hashes.
    pub(crate) fn on_used(&self, hashes: &[u32], now: Time) {
        if let Some(recency) = &self.recency {
            hashes.iter().for_each(|&hash| _ = recency.note(hash, now));
        }
    }

    /// What to tell each other node of the reads here since the last call.
    pub(crate) fn take_uses(&self) -> BTreeMap<NodeId, Vec<u32>> {
        let mut uses = BTreeMap::<_, Vec<_>>::new();
        for (partition, hash) in self.recency.iter().flat_map(|recency| recency.take_unreported()) {
            for node in self.view.holders(partition).iter().filter(|&node| self.local(node).is_none()) {
                uses.entry(node).or_default().push(hash);
            }
        }
        uses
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

    /// Stops using read leases for good, and gives what tells the other members so.
    pub(crate) fn give_back_leases(&self, now: Time) -> impl Iterator<Item = (NodeId, Confirmation)> {
        self.cache.retire();
        let is_told =
            |&node: &NodeId| self.view.version >= ClusterVersion::SECOND && self.local(node).is_none();
        self.view
            .members
            .keys()
            .copied()
            .filter(is_told)
            .map(move |node| (node, self.cache.confirmation(0, now)))
    }

    pub(crate) fn seal(&self) {
        self.sealed.store(true, SeqCst);
        self.replica.iter().for_each(|replica| replica.seal());
    }
}

/// A leaseholder's answer to a notice. `reader` is the one that it has open, so any other is sealed and uses no lease.
pub(crate) fn confirm(
    reader: Option<&EpochReader>,
    source: NodeId,
    notice: &Notice,
    now: Time,
) -> Confirmation {
    match reader.filter(|reader| reader.epoch() == notice.epoch) {
        Some(reader) => reader.cache.on_notice(source, notice, now),
        None => Confirmation {
            epoch: notice.epoch,
            heard: notice.to,
            sent_at: now,
            used_at: None,
            wants_none: false,
            is_last: false,
        },
    }
}

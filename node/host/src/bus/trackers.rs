//! This node's clients that keep a cache of their own, and must hear when its keys change.
//!
//! While a node has such a client it listens to one topic, on which every node announces all the keys that it commits.
//!
//! **The rule:** a client notes the [`Moment`] before a `fresh` read begins, and tracks each key from that moment on.
//! Say it reads `k` while another node commits `k`:
//!
//! - A commit that was announced before that moment had been acknowledged, so the read sees it.
//! - One that is announced before `k` is entered in the table has left a trace in [`Changes`], so `k` is
//!   stale at once.
//! - One that is announced later finds `k` in the table.
//!
//! When an announcement may have been lost, everything is stale.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use gmu_engine::{Databases, Key};

use super::announcing::{AUTHOR, Author};
use super::stale::{Backlog, Stale, StaleQueue};
use super::tracked::{Changes, Moment, TrackedKeys, TrackedPrefixes};
use super::{Bus, Interest, LINGER, Topic};
use crate::metrics::Metrics;

pub(super) struct Trackers {
    queues: HashMap<u64, Arc<StaleQueue>>,
    last_id: u64,
    keys: TrackedKeys,
    /// For the keys.
    limit_bytes: usize,
    prefixes: TrackedPrefixes,
    /// The same by client, with the databases in which it may hear of keys.
    prefixes_of: HashMap<u64, (BTreeSet<Bytes>, Databases)>,
    changes: Changes,
    interest: Interest,
    /// When a client last left.
    left_at: Instant,
    backlog: Arc<Backlog>,
    metrics: Arc<Metrics>,
}

/// One client's place among those that track keys, until it is dropped.
pub struct Tracker {
    bus: Arc<Bus>,
    id: u64,
    queue: Arc<StaleQueue>,
}

impl Trackers {
    /// The stale keys that clients have yet to hear of may take `limit_bytes`. The tracked ones may take half as
    /// much, so there is room for all of them to become stale at once.
    pub fn new(limit_bytes: usize, metrics: Arc<Metrics>) -> Self {
        let (queues, last_id, keys, prefixes, prefixes_of, changes, interest) = Default::default();
        let (left_at, backlog) = (Instant::now(), Arc::new(Backlog::new(limit_bytes)));
        Self {
            queues,
            last_id,
            keys,
            limit_bytes: limit_bytes / 2,
            prefixes,
            prefixes_of,
            changes,
            interest,
            left_at,
            backlog,
            metrics,
        }
    }

    /// The author is not told of its own keys, and goes on tracking them.
    pub fn note_changes(&mut self, keys: &[Key], author: Option<&Author>) {
        for key in keys {
            self.changes.note(key);
            let spared = author.filter(|author| author.keys.contains(key)).map(|author| author.tracker);
            let by_prefix = self
                .prefixes
                .clients_of(key)
                .filter(|id| Some(*id) != spared && key.is_among(self.prefixes_of[id].1));
            for id in self.keys.take_clients(key, spared).into_iter().chain(by_prefix) {
                self.tell(id, key.clone());
            }
        }
        self.show_count();
    }

    fn tell(&self, id: u64, key: Key) {
        if let Some(queue) = self.queues.get(&id) {
            queue.push_key(key);
        }
    }

    /// Gives the keys back, so that the caller can go through them without holding the lock.
    fn take_keys(&mut self) -> TrackedKeys {
        let keys = std::mem::take(&mut self.keys);
        self.show_count();
        keys
    }

    fn show_count(&self) {
        self.metrics.tracked_keys.set(self.keys.count() as i64);
    }
}

impl Bus {
    /// A queue for what other clients track on behalf of one client.
    pub fn stale_queue(&self) -> StaleQueue {
        StaleQueue::new(self.trackers.lock().backlog.clone())
    }

    /// Whether any client in the cluster tracks keys.
    pub fn has_trackers(&self) -> bool {
        self.listeners(&Topic::ALL_KEYS) > 0
    }

    /// Makes this node's clients drop everything. It also names each tracked key, since Lettuce heeds only names.
    pub(super) fn flush_trackers(&self) {
        let mut all = self.trackers.lock();
        let (keys, queues) = (all.take_keys(), all.queues.clone());
        queues.values().for_each(|queue| queue.push(Stale::Everything));
        drop(all);
        for (key, id) in keys.into_entries() {
            queues.get(&id).inspect(|queue| queue.push_key(key));
        }
    }

    /// Ends the interest in all keys, if no client has tracked any lately.
    pub fn forget_idle_trackers(&self) {
        let mut all = self.trackers.lock();
        if all.interest != Interest::Untold && all.queues.is_empty() && all.left_at.elapsed() > LINGER {
            all.interest = Interest::Untold;
            self.routes.lock().set_interest(None, &Topic::ALL_KEYS, 0);
            let keys = all.take_keys();
            drop((all, keys));
        }
    }
}

impl Tracker {
    /// Returns when the other nodes announce their commits to this one.
    pub async fn start(bus: Arc<Bus>) -> Self {
        let (tracker, interest) = Self::join(bus);
        if interest != Interest::Confirmed {
            tracker.bus.confirm().await;
            tracker.bus.trackers.lock().interest = Interest::Confirmed;
        }
        // A gap during that wait, as a node reports when it starts, came before the client's first read.
        tracker.queue.take(usize::MAX);
        tracker
    }

    fn join(bus: Arc<Bus>) -> (Self, Interest) {
        let (queue, mut all) = (Arc::new(bus.stale_queue()), bus.trackers.lock());
        all.last_id += 1;
        let (id, interest) = (all.last_id, all.interest);
        all.queues.insert(id, queue.clone());
        if interest == Interest::Untold {
            all.interest = Interest::Told;
            bus.routes.lock().set_interest(None, &Topic::ALL_KEYS, 1);
        }
        drop(all);
        bus.metrics.tracking_clients.inc();
        (Self { bus, id, queue }, interest)
    }

    /// What its client must drop.
    pub fn queue(&self) -> &StaleQueue {
        &self.queue
    }

    /// To be noted before a read begins.
    pub fn now(&self) -> Moment {
        self.bus.trackers.lock().changes.now()
    }

    /// Reports the first change of each key after that moment. Room is made by reporting other keys as stale.
    pub fn track(&self, keys: impl Iterator<Item = Key>, since: Moment) {
        let mut all = self.bus.trackers.lock();
        for key in keys {
            while all.keys.bytes() > all.limit_bytes
                && let Some((evicted, id)) = all.keys.evict()
            {
                all.tell(id, evicted);
            }
            if all.changes.may_have_changed(&key, since) {
                self.queue.push_key(key);
            } else {
                all.keys.insert(key, self.id);
            }
        }
        all.show_count();
    }

    /// Reports every change of the keys that begin so, in any of these databases.
    pub fn track_prefix(&self, prefix: &[u8], databases: Databases) {
        let (prefix, mut all) = (Bytes::copy_from_slice(prefix), self.bus.trackers.lock());
        all.prefixes.insert(prefix.clone(), self.id);
        let own = all.prefixes_of.entry(self.id).or_default();
        own.0.insert(prefix);
        own.1 = databases;
    }

    /// Those that it tracks, in order.
    pub fn prefixes(&self) -> Vec<Bytes> {
        self.bus
            .trackers
            .lock()
            .prefixes_of
            .get(&self.id)
            .into_iter()
            .flat_map(|own| &own.0)
            .cloned()
            .collect()
    }

    /// Whether it would report a change of this key.
    pub fn tracks(&self, key: &Key) -> bool {
        let all = self.bus.trackers.lock();
        all.keys.contains(key, self.id) || all.prefixes.clients_of(key).any(|id| id == self.id)
    }

    /// Runs a commit, and does not report its changes to these keys.
    pub async fn ignoring<T>(&self, keys: BTreeSet<Key>, commit: impl Future<Output = T>) -> T {
        AUTHOR.scope(Arc::new(Author { tracker: self.id, keys }), commit).await
    }
}

impl Drop for Tracker {
    fn drop(&mut self) {
        let mut all = self.bus.trackers.lock();
        all.queues.remove(&self.id);
        for prefix in all.prefixes_of.remove(&self.id).unwrap_or_default().0 {
            all.prefixes.remove(&prefix, self.id);
        }
        all.left_at = Instant::now();
        self.bus.metrics.tracking_clients.dec();
    }
}

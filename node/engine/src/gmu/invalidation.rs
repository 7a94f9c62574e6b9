//! The sending side of the cache: which keys changed, and when each peer hears of it.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included};

use gmu_intent::{CacheSettings, Strategy};

use super::Reader;
use crate::ids::{NodeId, PartitionId};
use crate::key::{Key, Space};
use crate::limits::MAX_CHANGE_LOG_BYTES;
use crate::message::{InvalidationSet, Message};
use crate::node::Outbox;
use crate::sets::{NodeSet, PartitionSet};
use crate::time::Time;

/// Sets go out this many times per staleness bound even if nothing changes, so that caches stay usable.
const RENEWALS_PER_BOUND: u32 = 4;

pub(super) struct Invalidator {
    /// The keys that changed, by their stamp in this node's entry.
    log: BTreeMap<u64, Vec<Key>>,
    log_bytes: usize,
    /// The highest stamp that left the log before every peer had heard of it.
    horizon: u64,
    peers: BTreeMap<NodeId, Peer>,
    /// The nodes whose leases this one needs to know that its keys are current.
    co_holders: NodeSet,
}

struct Peer {
    /// The partitions that it reads from this node.
    partitions: PartitionSet,
    told_to: u64,
    told_at: Time,
    /// One of our times, and a time that its clock had passed by then.
    clocks: Option<(Time, Time)>,
}

impl Invalidator {
    pub fn new(reader: &Reader) -> Self {
        let (view, me) = (&reader.view, reader.me);
        let peer = |node| {
            let partitions: PartitionSet =
                PartitionId::all().filter(|&partition| view.source(node, partition) == Some(me)).collect();
            let peer = Peer { partitions, told_to: 0, told_at: Time::LONG_AGO, clocks: None };
            (node != me && !partitions.is_empty()).then_some((node, peer))
        };
        Self {
            log: BTreeMap::new(),
            log_bytes: 0,
            horizon: 0,
            peers: view.member_set().iter().filter_map(peer).collect(),
            co_holders: view.holders_of(view.in_sync_on(me)),
        }
    }

    pub fn compare_clocks(&mut self, node: NodeId, ours: Time, theirs: Time) {
        if let Some(peer) = self.peers.get_mut(&node) {
            peer.clocks = Some((ours, theirs));
        }
    }

    pub fn record(&mut self, stamp: u64, key: &Key, strategy: Strategy) {
        if strategy == Strategy::None || self.peers.is_empty() {
            self.horizon = self.horizon.max(stamp);
        } else if key.is_in(Space::User) {
            self.log_bytes += logged_bytes(key);
            self.log.entry(stamp).or_default().push(key.clone());
            while self.log_bytes > MAX_CHANGE_LOG_BYTES {
                self.horizon = self.horizon.max(self.drop_first());
            }
        }
    }

    /// Sends the sets that the strategy makes due.
    pub fn push(&mut self, reader: &Reader, settings: &CacheSettings, out: &mut Outbox) {
        let renewal = settings.max_staleness / RENEWALS_PER_BOUND;
        let interval = match settings.strategy {
            Strategy::Eager => std::time::Duration::ZERO,
            Strategy::Batch => settings.batch_interval,
            Strategy::Lazy | Strategy::None => return,
        };
        let (closed, _) = reader.closed(out.now);
        let is_due = |peer: &Peer| {
            let waited = out.now - peer.told_at;
            waited >= renewal || closed > peer.told_to && waited >= interval
        };
        let due: NodeSet =
            self.peers.iter().filter(|(_, peer)| is_due(peer)).map(|(&node, _)| node).collect();
        for node in due.iter() {
            if let Some(set) = self.take_set(node, reader, out.now) {
                out.send(node, Message::Invalidate(set));
            }
        }
    }

    /// All that a peer has not been told yet.
    pub fn take_set(&mut self, node: NodeId, reader: &Reader, now: Time) -> Option<InvalidationSet> {
        let peer = self.peers.get_mut(&node)?;
        let (to, closed_at) = reader.closed(now);
        let from = peer.told_to.max(self.horizon.min(to));
        let changed = self.log.range((Excluded(from), Included(to))).flat_map(|(_, keys)| keys);
        let mut keys: Vec<Key> =
            changed.filter(|key| peer.partitions.contains(key.partition())).cloned().collect();
        keys.sort_unstable();
        keys.dedup();
        // Once a lease has lapsed, a newer epoch may have commits that this node knows nothing of.
        let current_at = closed_at.min(reader.leased_until(self.co_holders));
        let current_at =
            peer.clocks.map_or(Time::LONG_AGO, |(ours, theirs)| current_at.translate(ours, theirs));
        (peer.told_to, peer.told_at) = (to, now);
        Some(InvalidationSet { from, to, keys, current_at })
    }

    /// Forgets what every peer has been told.
    pub fn trim(&mut self) {
        let told_to = self.peers.values().map(|peer| peer.told_to).min().unwrap_or(u64::MAX);
        while self.log.first_key_value().is_some_and(|(&stamp, _)| stamp <= told_to) {
            self.drop_first();
        }
    }

    fn drop_first(&mut self) -> u64 {
        let (stamp, keys) = self.log.pop_first().expect("the log is not empty");
        self.log_bytes -= keys.iter().map(logged_bytes).sum::<usize>();
        stamp
    }
}

fn logged_bytes(key: &Key) -> usize {
    key.encoded().len() + 64
}

//! Compares replicas in the background, a page of keys at a time, values included.
//!
//! The checksums of two replicas may differ only because a commit is on its way. But a replica marks a key from its
//! vote until it applies the write, and no replica applies a write before all have voted. So if neither has a mark on
//! the page, and the asker's checksum is the same before and after, then the two copies really differ.
//!
//! Nothing tells which of them is right, so both go on serving and the difference is reported.

use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use gmu_intent::ClusterVersion;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::ids::{NodeId, PartitionId};
use crate::io::{Context, Outbox};
use crate::key::Key;
use crate::limits::{PAGE_BYTES, PAGE_KEYS};
use crate::message::{Audit, Message};
use crate::sets::PartitionSet;
use crate::store::{Shard, Store};
use crate::time::Time;
use crate::view::View;

const PAGE_EVERY: Duration = Duration::from_millis(500);

/// The asking side. Each replica in sync compares itself with the first.
pub(crate) struct Auditor {
    view: Arc<View>,
    partitions: Vec<PartitionId>,
    /// The place of the next page: which of those partitions, and after which key.
    next: (usize, Option<Key>),
    asked: Option<(Audit, u64)>,
    asked_at: Time,
    pub differing: PartitionSet,
}

impl Auditor {
    pub fn new(view: Arc<View>, out: &Outbox) -> Self {
        let audits = view.version >= ClusterVersion::SECOND;
        let ours = view.partitions_where(|it| audits && it.in_sync.iter().skip(1).any(|node| node == out.me));
        // Each epoch starts somewhere else, so that frequent views leave no partition out.
        let next = (view.epoch.0 as usize * 101, None);
        let (partitions, differing) = (ours.iter().collect(), PartitionSet::default());
        Self { view, partitions, next, asked: None, asked_at: out.now, differing }
    }

    /// A page whose answer is lost or spoiled waits for the next round.
    pub fn tick(&mut self, cx: &mut Context) {
        if self.partitions.is_empty() || cx.out.now - self.asked_at < PAGE_EVERY {
            return;
        }
        let (place, after) = std::mem::take(&mut self.next);
        let partition = self.partitions[place % self.partitions.len()];
        let through = end_of_page(&cx.store.shards[partition].read(), after.clone());
        self.next = (place + usize::from(through.is_none()), through.clone());
        self.asked_at = cx.out.now;
        let audit = Audit { id: cx.out.now.0 as u64, partition, after, through };
        self.asked = checksum(&audit, &cx.store).map(|sum| (audit.clone(), sum));
        cx.out.send(self.first_of(partition), Message::Audit(audit));
    }

    pub fn on_audited(&mut self, id: u64, theirs: Option<u64>, store: &Store) {
        if let Some((audit, ours)) = self.asked.take_if(|(audit, _)| audit.id == id)
            && theirs.is_some_and(|theirs| theirs != ours)
            && checksum(&audit, store) == Some(ours)
        {
            self.differing.insert(audit.partition);
        }
    }

    fn first_of(&self, partition: PartitionId) -> NodeId {
        self.view.replicas(partition).in_sync.first().expect("this node is in sync")
    }
}

fn end_of_page(shard: &Shard, after: Option<Key>) -> Option<Key> {
    let mut bytes = 0;
    let mut keys = shard.keys_from(after.map_or(Bound::Unbounded, Bound::Excluded)).enumerate();
    let is_last = |&(place, key): &(usize, &Key)| {
        bytes += shard.newest(key).value_bytes();
        place + 1 >= PAGE_KEYS / 2 || bytes >= PAGE_BYTES
    };
    keys.find(is_last).map(|(_, key)| key.clone())
}

/// None if a commit is about to change one of the keys.
pub(crate) fn checksum(audit: &Audit, store: &Store) -> Option<u64> {
    let shard = store.shards[audit.partition].read();
    let is_before_end = |key: &&Key| audit.through.as_ref().is_none_or(|through| *key <= through);
    let is_after_start = |key: &Key| audit.after.as_ref().is_none_or(|after| key > after);
    if shard.marked_up_to(u64::MAX).filter(is_before_end).any(is_after_start) {
        return None;
    }
    let keys = shard.keys_from(audit.after.clone().map_or(Bound::Unbounded, Bound::Excluded));
    let sums = keys.take_while(is_before_end).filter_map(|key| {
        let version = shard.newest(key);
        let value = version.value.as_ref()?;
        let deadline = value.deadline.map_or(0, |deadline| deadline.unix_millis());
        Some(xxh3_64_with_seed(&value.bytes, version.digest(key) ^ deadline ^ value.kind as u64))
    });
    // With more keys than the asker's page can have, it differs already.
    Some(sums.take(PAGE_KEYS).fold(0, u64::wrapping_add))
}

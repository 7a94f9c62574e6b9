//! Copying partitions to learners, by difference.
//!
//! A learner takes part in every commit of the epoch, so it needs only the keys that the epoch has not
//! touched. A copy holds for one epoch. After a view change it starts again, and finds little to send.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use crate::ids::{CommitId, PartitionId};
use crate::io::{BatchId, Context, Outbox, Urgency};
use crate::key::Key;
use crate::limits::{PAGE_BYTES, PAGE_KEYS, TRANSFER_BYTES_PER_SECOND};
use crate::message::{Compare, Difference, Message};
use crate::protocol::EpochState;
use crate::sets::PartitionSet;
use crate::store::{Shard, Store, footprint};
use crate::time::{Resend, Time};
use crate::version::{Stored, Version};
use crate::view::View;

/// How many partitions one learner copies at a time.
const WINDOW: usize = 8;
/// Pages that were turned down are asked for again within this time.
const STILL_REFUSING: Duration = Duration::from_secs(3);
/// How far the throttle lets a learner catch up after a wait.
const BURST: Duration = Duration::from_millis(100);

/// A learner's side.
pub(crate) struct Transfer {
    view: Arc<View>,
    unstarted: PartitionSet,
    unfinished: PartitionSet,
    /// Pages that have been asked for, by the request's id.
    asked: BTreeMap<u64, Asked>,
    /// Pages that have arrived, and wait for the disk before their partition goes on.
    stored: Vec<(BatchId, PartitionId, Next)>,
    next_id: u64,
    /// When the bytes so far will have been paid for.
    paid_until: Time,
    /// What this node tells the others that it has.
    pub copied: PartitionSet,
    /// When it last turned a page down for lack of room.
    refused_at: Time,
}

struct Asked {
    compare: Compare,
    /// The keys behind the digests.
    keys: Vec<Key>,
    resend: Resend,
}

enum Next {
    After(Key),
    /// Done once these commits have ended. Their ids were checked against receipts that had not all arrived.
    Finish(Vec<CommitId>),
}

impl Transfer {
    pub fn new(view: Arc<View>, in_doubt: PartitionSet, cx: &mut Context) -> Self {
        let unstarted = view.learned_by(cx.out.me) - in_doubt;
        cx.store.spare_tombstones(unstarted);
        Self {
            view,
            unstarted,
            unfinished: unstarted,
            asked: BTreeMap::new(),
            stored: Vec::new(),
            next_id: 0,
            paid_until: cx.out.now,
            copied: PartitionSet::default(),
            refused_at: Time::LONG_AGO,
        }
    }

    /// Asks for the pages that the disk and the throttle allow. Says if the last copy has just finished.
    pub fn advance(&mut self, state: &EpochState, cx: &mut Context) -> bool {
        if self.unfinished.is_empty() || self.paid_until - cx.out.now > BURST {
            return false;
        }
        for (batch_id, partition, next) in std::mem::take(&mut self.stored) {
            match next {
                Next::After(key) if cx.out.is_synced(batch_id) => self.ask(partition, Some(key), cx),
                Next::Finish(ids)
                    if cx.out.is_synced(batch_id) && !ids.iter().any(|&id| state.is_prepared(id)) =>
                {
                    self.copied.insert(partition);
                    self.unfinished.remove(partition);
                    cx.store.spare_tombstones(self.unfinished);
                }
                waiting => self.stored.push((batch_id, partition, waiting)),
            }
        }
        while self.asked.len() + self.stored.len() < WINDOW
            && let Some(partition) = self.unstarted.first()
        {
            self.unstarted.remove(partition);
            self.ask(partition, None, cx);
        }
        for asked in self.asked.values_mut() {
            if asked.resend.is_due(cx.out.now) {
                send(&self.view, &asked.compare, &mut cx.out);
            }
        }
        self.unfinished.is_empty()
    }

    fn ask(&mut self, partition: PartitionId, after: Option<Key>, cx: &mut Context) {
        let shard = cx.store.shards[partition].read();
        let (keys, digests): (Vec<Key>, _) = present(&shard, after.clone())
            .take(PAGE_KEYS)
            .map(|(key, version)| (key.clone(), digest(key, &version)))
            .unzip();
        let through = keys.get(PAGE_KEYS - 1).cloned();
        let compare = Compare { id: self.next_id, partition, after, through, digests };
        send(&self.view, &compare, &mut cx.out);
        self.asked.insert(self.next_id, Asked { compare, keys, resend: Resend::new(cx.out.now, PAGE_BYTES) });
        self.next_id += 1;
    }

    /// Whether copying stands still to keep room for writes.
    pub fn lacks_room(&self, now: Time) -> bool {
        now - self.refused_at < STILL_REFUSING
    }

    /// A node that `is_catching_up` takes back a share that it had room for before, even if that filled it.
    pub fn on_difference(
        &mut self,
        difference: Difference,
        is_catching_up: bool,
        state: &EpochState,
        cx: &mut Context,
    ) {
        let limit = cx.settings.data_limit_bytes;
        let ceiling = if is_catching_up { limit.saturating_add(limit / 4) } else { limit - limit / 10 };
        let growth = growth(&difference.rows, &cx.store);
        if growth > 0 && cx.store.usage.data_bytes + growth > ceiling {
            self.refused_at = cx.out.now;
            return;
        }
        let Some(Asked { compare, keys, .. }) = self.asked.remove(&difference.id) else { return };
        let bytes: usize =
            difference.rows.iter().map(|(key, stored)| key.encoded().len() + stored.value.bytes.len()).sum();
        let cost = Duration::from_micros(bytes as u64 * 1_000_000 / TRANSFER_BYTES_PER_SECOND);
        self.paid_until = self.paid_until.max(cx.out.now) + cost;

        let is_covered = |key: &&Key| difference.through.as_ref().is_none_or(|through| *key <= through);
        let unmatched =
            difference.unmatched.iter().filter_map(|&place| keys.get(place as usize)).filter(is_covered);
        let mut changes: BTreeMap<Key, Version> =
            unmatched.map(|key| (key.clone(), Version::default())).collect();
        for (key, Stored { value, version }) in difference.rows {
            changes.insert(key, Version { id: version, value: Some(value), commit_clock: None });
        }
        changes.retain(|key, _| !cx.store.shards[compare.partition].read().changed_in(self.view.epoch, key));
        let batch_id = if changes.is_empty() { BatchId::default() } else { store(changes, cx) };
        let next = match difference.through {
            Some(key) => Next::After(key),
            None => Next::Finish(state.prepared_with_receipt_in([compare.partition].into_iter().collect())),
        };
        self.stored.push((batch_id, compare.partition, next));
    }
}

/// How much more memory the store would take with these rows.
fn growth(rows: &[(Key, Stored)], store: &Store) -> u64 {
    let replaced =
        |key: &Key| Some(footprint(key, store.shards[key.partition()].read().newest(key).value?.bytes.len()));
    let added: u64 = rows.iter().map(|(key, stored)| footprint(key, stored.value.bytes.len())).sum();
    added.saturating_sub(rows.iter().filter_map(|(key, _)| replaced(key)).sum())
}

fn store(changes: BTreeMap<Key, Version>, cx: &mut Context) -> BatchId {
    changes.into_iter().for_each(|(key, version)| cx.copy(key, version));
    cx.store.collect_down_to(cx.settings.garbage_limit_bytes);
    cx.out.sync(Urgency::Commit)
}

fn send(view: &View, compare: &Compare, out: &mut Outbox) {
    let source = view.source(out.me, compare.partition).expect("only online partitions have learners");
    out.send(source, Message::Compare(compare.clone()));
}

/// A source's side.
pub(crate) fn difference(compare: &Compare, store: &Store) -> Difference {
    let mut unmatched: HashMap<[u8; 8], u32> = compare.digests.iter().copied().zip(0..).collect();
    let shard = store.shards[compare.partition].read();
    let in_range = |(key, _): &(&Key, _)| compare.through.as_ref().is_none_or(|through| *key <= through);
    let (mut rows, mut bytes, mut through) = (Vec::new(), 0, compare.through.clone());
    for (key, version) in present(&shard, compare.after.clone()).take_while(in_range) {
        if unmatched.remove(&digest(key, &version)).is_none() {
            bytes += key.encoded().len() + version.value_bytes();
            rows.extend(version.into_stored().map(|stored| (key.clone(), stored)));
        }
        if bytes >= PAGE_BYTES || rows.len() >= PAGE_KEYS {
            through = Some(key.clone());
            break;
        }
    }
    let mut unmatched: Vec<u32> = unmatched.into_values().collect();
    unmatched.sort_unstable();
    Difference { id: compare.id, through, rows, unmatched }
}

fn present(shard: &Shard, after: Option<Key>) -> impl Iterator<Item = (&Key, Version)> {
    shard
        .keys_from(after.map_or(Bound::Unbounded, Bound::Excluded))
        .map(|key| (key, shard.newest(key)))
        .filter(|(_, version)| version.value.is_some())
}

fn digest(key: &Key, version: &Version) -> [u8; 8] {
    version.digest(key).to_le_bytes()
}

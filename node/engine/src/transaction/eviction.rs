//! Eviction: a node that is nearly full deletes the keys that were used least recently.
//!
//! An eviction is an ordinary commit, as an expiry is, so all replicas and caches lose the key alike. A key that has
//! been written since it was chosen stays.
//!
//! The node keeps no order of use. A *hand* goes round its keys, and takes a *window* of them at a time: whole
//! partitions, each of which is a random sample. The oldest eighth of a window may go. But keys under one `{tag}` fill
//! a window alone and may all be hot, so a key must also be half as old as what goes from most other windows.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::ops::Bound;
use std::time::Duration;

use gmu_intent::Eviction;

use super::expiry::expire;
use super::{Event, Host};
use crate::database::Databases;
use crate::ids::{PARTITIONS, PartitionId, VersionId};
use crate::key::Key;
use crate::limits::{MAX_VALUE_BYTES, PAGE_KEYS};
use crate::range::Range;
use crate::reader::{Recency, Replica};
use crate::store::{Shard, footprint};
use crate::time::Time;
use crate::value::Value;
use crate::{Error, Session};

/// It begins and ends at these percentages of the limit. Both leave room for the copies that a lost node calls for.
const BEGIN_PERCENT: u64 = 85;
const END_PERCENT: u64 = 80;
/// A window ends with the partition in which it gets this many keys, or after it has passed the most.
const WINDOW_KEYS: usize = 2048;
const MOST_PASSED: usize = 32_768;
/// A commit that writes the partition waits for as long as this many keys take.
const KEYS_PER_LOCK: usize = 256;
const REMEMBERED_WINDOWS: usize = 9;
/// The time for the sweeper to free the pages of evicted collections, which until then still count as used.
const SWEEP_PAUSE: Duration = Duration::from_millis(500);

/// The evictions of one storage node.
pub struct Evictor {
    limit_bytes: u64,
    /// Where the next window begins.
    hand: (PartitionId, Bound<Key>),
    /// For each of the last windows, the age at which its oldest eighth began.
    cutoffs: VecDeque<u32>,
}

impl Evictor {
    /// For a node with this much memory for data. Nodes that begin at different partitions seldom conflict.
    pub fn new(limit_bytes: u64, first_partition: u8) -> Self {
        Self { limit_bytes, hand: (PartitionId(first_partition), Bound::Unbounded), cutoffs: VecDeque::new() }
    }

    /// Evicts keys if the cluster does that and the node is nearly full.
    pub async fn make_room<H: Host>(&mut self, host: &H) -> Result<(), Error> {
        let Some(reader) = host.reader() else { return Ok(()) };
        let (Some(replica), Some(recency)) = (&reader.replica, &reader.recency) else { return Ok(()) };
        let (wanted_bytes, hundredth) = (recency.take_wanted_bytes(), self.limit_bytes / 100);
        let bytes_over = |percent: u64| {
            let used: u64 = PartitionId::all().map(|it| replica.shards[it].read().data_bytes()).sum();
            (used + wanted_bytes).saturating_sub(hundredth * percent)
        };
        let (mut excess, mut fruitless) = (bytes_over(BEGIN_PERCENT), 0);
        while excess > 0 && fruitless < REMEMBERED_WINDOWS && !reader.is_sealed() {
            let candidates = self.oldest_of_next_window(replica, recency, host.now());
            let (victims, has_pages) = take_enough(replica, candidates, bytes_over(END_PERCENT));
            let gone = expire(host, &victims, &mut Session::default()).await?.len();
            host.record(Event::Evicted(gone as u64));
            fruitless = if gone == 0 { fruitless + 1 } else { 0 };
            if has_pages {
                host.sleep(SWEEP_PAUSE).await;
            }
            host.let_others_run().await;
            excess = bytes_over(END_PERCENT);
        }
        Ok(())
    }

    /// The oldest first.
    fn oldest_of_next_window(&mut self, replica: &Replica, recency: &Recency, now: Time) -> Vec<Key> {
        let mut aged =
            Vec::from_iter(self.next_window(replica).into_iter().map(|key| (recency.age_of(&key, now), key)));
        aged.sort_by_key(|&(age, _)| Reverse(age));
        aged.truncate(aged.len().div_ceil(8));
        self.cutoffs.extend(aged.last().map(|&(age, _)| age));
        self.cutoffs.drain(..self.cutoffs.len().saturating_sub(REMEMBERED_WINDOWS));
        let mut cutoffs = Vec::from(self.cutoffs.clone());
        cutoffs.sort_unstable();
        let least = cutoffs.get(cutoffs.len() / 2).map_or(0, |usual| usual / 2);
        aged.into_iter().take_while(|&(age, _)| age >= least).map(|(_, key)| key).collect()
    }

    fn next_window(&mut self, replica: &Replica) -> Vec<Key> {
        let (mut window, mut passed, mut partitions) = (Vec::new(), 0, 0);
        let needs_deadline = replica.view.goal.eviction == Eviction::Volatile;
        while passed < MOST_PASSED && partitions < PARTITIONS {
            let (partition, start) = self.hand.clone();
            let shard = replica.shards[partition].read();
            let is_worth_a_look = replica.view.replicas(partition).in_sync.contains(replica.me)
                && (!needs_deadline || Databases::ALL.iter().any(|it| shard.count(it).expiring > 0));
            let keys =
                Vec::from_iter(shard.keys_from(start).take(if is_worth_a_look { KEYS_PER_LOCK } else { 0 }));
            let may_go = |key: &&Key| {
                key.is_users()
                    && replica.check_not_held(key).is_ok()
                    && shard
                        .newest(key)
                        .value
                        .is_some_and(|value| !needs_deadline || value.deadline.is_some())
            };
            window.extend(keys.iter().copied().filter(may_go).cloned());
            passed += keys.len();
            if let Some(&last) = keys.get(KEYS_PER_LOCK - 1) {
                self.hand.1 = Bound::Excluded(last.clone());
                continue;
            }
            (self.hand, partitions) =
                ((PartitionId(partition.0.wrapping_add(1)), Bound::Unbounded), partitions + 1);
            if window.len() >= WINDOW_KEYS {
                break;
            }
        }
        window
    }
}

/// The first candidates, as many as free these bytes and fit in one commit. It also says whether any has pages.
fn take_enough(replica: &Replica, candidates: Vec<Key>, bytes: u64) -> (Vec<(Key, VersionId)>, bool) {
    let (mut victims, mut own_bytes, mut page_bytes) = (Vec::new(), 0, 0);
    for key in candidates.into_iter().take(PAGE_KEYS) {
        if own_bytes + page_bytes >= bytes || own_bytes >= MAX_VALUE_BYTES as u64 {
            break;
        }
        let newest = replica.shards[key.partition()].read().newest(&key);
        let Some(value) = &newest.value else { continue };
        own_bytes += footprint(&key, value.bytes.len());
        page_bytes += bytes_of_pages(replica, value);
        victims.push((key, newest.id));
    }
    (victims, page_bytes > 0)
}

/// It looks at a bounded number of pages, so it may say too little.
fn bytes_of_pages(replica: &Replica, header: &Value) -> u64 {
    let Some((&partition, name)) = header.pages_id().and_then(<[u8]>::split_first) else { return 0 };
    let (range, partition) = (Range::of_pages(partition, name), PartitionId(partition));
    let shard: &Shard = &replica.shards[partition].read();
    let pages =
        shard.keys_from(range.start_in(partition)).take_while(|key| range.contains(key)).take(PAGE_KEYS);
    pages.map(|key| footprint(key, shard.newest(key).value_bytes())).sum()
}

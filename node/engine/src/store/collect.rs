//! Collection of old versions and tombstones.
//!
//! They go by age, or sooner when memory is short, whoever may be reading. So no reader, however slow or
//! forgetful, can hold memory: one that comes too late is told that it is too old.

use std::sync::Arc;

use super::{Shard, Store, footprint};
use crate::ids::{PartitionId, VersionId};
use crate::key::Key;
use crate::limits::{CLEANUP_PER_TICK, VERSION_RETENTION};
use crate::sets::PartitionSet;
use crate::time::Time;
use crate::version::CommitClock;

pub(super) struct Garbage {
    partition: PartitionId,
    /// The tombstone to drop. If none, the partition's oldest version goes.
    tombstone: Option<Box<(Key, VersionId)>>,
    since: Time,
    pub bytes: u64,
}

impl Garbage {
    pub fn overwritten(key: &Key, value_bytes: usize, since: Time) -> Self {
        Self { bytes: footprint(key, value_bytes), partition: key.partition(), tombstone: None, since }
    }

    pub fn tombstone(key: Key, id: VersionId, since: Time) -> Self {
        Self {
            bytes: footprint(&key, 0),
            partition: key.partition(),
            tombstone: Some(Box::new((key, id))),
            since,
        }
    }
}

impl Store {
    /// Drops a bounded share of what has outlived its retention.
    pub(crate) fn collect_expired(&mut self, now: Time) {
        for _ in 0..CLEANUP_PER_TICK {
            match self.garbage.pop_front_if(|garbage| now - garbage.since >= VERSION_RETENTION) {
                Some(garbage) => self.discard(garbage),
                None => break,
            }
        }
    }

    /// Drops the oldest garbage until the rest fits.
    pub(crate) fn collect_down_to(&mut self, budget_bytes: u64) {
        while self.usage.garbage_bytes > budget_bytes
            && let Some(garbage) = self.garbage.pop_front()
        {
            self.discard(garbage);
        }
    }

    /// Keeps the tombstones of these partitions only. They stop a late copy from reviving a deleted key.
    pub(crate) fn spare_tombstones(&mut self, partitions: PartitionSet) {
        self.spared = partitions;
        let freed = self.spared_garbage.extract_if(.., |garbage| !partitions.contains(garbage.partition));
        for garbage in freed {
            self.usage.garbage_bytes += garbage.bytes;
            self.garbage.push_back(garbage);
        }
    }

    fn discard(&mut self, garbage: Garbage) {
        self.usage.garbage_bytes -= garbage.bytes;
        let partition = garbage.partition;
        match garbage.tombstone.as_deref() {
            Some(_) if self.spared.contains(partition) => self.spared_garbage.push(garbage),
            Some((key, id)) => drop_tombstone(&mut self.shards[partition].write(), key, *id),
            None => self.shards[partition].write().collect_oldest(),
        }
    }
}

fn drop_tombstone(shard: &mut Shard, key: &Key, id: VersionId) {
    let newest = shard.newest(key);
    if newest.id != id || newest.value.is_some() || shard.remove(key).is_none() {
        return;
    }
    newest.commit_clock.iter().for_each(|commit_clock| shard.absences.note(key, commit_clock));
    if let Some(commit_clock) = &newest.commit_clock
        && shard.absent.commit_clock.as_ref().is_none_or(|floor| floor.epoch <= commit_clock.epoch)
    {
        let mut clock = shard.absent.clock(commit_clock.epoch).cloned().unwrap_or_default();
        clock.merge(&commit_clock.clock);
        shard.absent.commit_clock = Some(Arc::new(CommitClock { epoch: commit_clock.epoch, clock }));
    }
}

//! The keys that a node holds, in memory.
//!
//! Any thread reads the [`Shards`]. Only the node writes, through its [`Store`].

mod collect;
mod shard;
mod slot;
mod table;

use std::collections::VecDeque;
use std::ops::{Bound, Index};
use std::sync::Arc;

use parking_lot::RwLock;

use self::collect::Garbage;
pub(crate) use self::shard::Shard;
use crate::ids::PartitionId;
use crate::key::Key;
use crate::sets::PartitionSet;
use crate::time::Time;
use crate::value::Deadline;
use crate::version::{Stored, Version};

/// The most memory that a version takes besides its key and value: table entries, clock and allocation headers.
const VERSION_OVERHEAD_BYTES: u64 = 256;

pub(crate) struct Shards(Box<[RwLock<Shard>]>);

impl Index<PartitionId> for Shards {
    type Output = RwLock<Shard>;

    fn index(&self, partition: PartitionId) -> &Self::Output {
        &self.0[partition.index()]
    }
}

/// How much a store holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// Users' keys that are present.
    pub keys: u64,
    /// The memory of the newest versions.
    pub data_bytes: u64,
    /// The memory of old versions and tombstones.
    pub garbage_bytes: u64,
    /// A checksum of which keys are present, in which versions. It shows whether a disk gave all back.
    pub digest: u64,
}

/// The keys of one node, with the versions that snapshots may still need.
pub struct Store {
    pub(crate) shards: Arc<Shards>,
    pub(crate) usage: Usage,
    /// In the order in which it arose.
    garbage: VecDeque<Garbage>,
    /// Partitions whose tombstones must stay, and the tombstones that wait for that reason.
    spared: PartitionSet,
    spared_garbage: Vec<Garbage>,
}

impl Default for Store {
    fn default() -> Self {
        Self {
            shards: Arc::new(Shards(PartitionId::all().map(|_| RwLock::default()).collect())),
            usage: Usage::default(),
            garbage: VecDeque::new(),
            spared: PartitionSet::default(),
            spared_garbage: Vec::new(),
        }
    }
}

impl Store {
    /// Adds a key that was read from the disk.
    pub fn load(&mut self, key: Key, stored: Stored) {
        let version = Version { id: stored.version, value: Some(stored.value), commit_clock: None };
        self.insert(key, version, Time::LONG_AGO);
    }

    /// How much it holds.
    pub fn usage(&self) -> Usage {
        self.usage
    }

    /// The present keys of one partition, the store's own among them.
    pub fn contents(&self, partition: PartitionId) -> Vec<(Key, Stored)> {
        let shard = self.shards[partition].read();
        let keys = shard.keys_from(Bound::Unbounded);
        keys.filter_map(|key| Some((key.clone(), shard.newest(key).into_stored()?))).collect()
    }

    /// Makes a version the newest of its key.
    pub(crate) fn insert(&mut self, key: Key, version: Version, now: Time) {
        self.usage.add(&key, &version);
        let tombstone = version.value.is_none().then(|| Garbage::tombstone(key.clone(), version.id, now));
        let (mut shard, expiry) = (self.shards[key.partition()].write(), expiry_of(&key, &version));
        if let Some(old) = shard.insert(&key, version) {
            self.usage.subtract(&key, &old);
            expiry_of(&key, &old).map(|expiry| shard.deadlines.remove(&expiry));
            let garbage = Garbage::overwritten(&key, &old, now);
            self.usage.garbage_bytes += garbage.bytes;
            self.garbage.push_back(garbage);
        }
        shard.deadlines.extend(expiry);
        if let Some(tombstone) = tombstone {
            self.usage.garbage_bytes += tombstone.bytes;
            self.garbage.push_back(tombstone);
        }
    }

    /// Removes up to `most` keys of a partition, hands each to `on_removed`, and says how many there were.
    pub(crate) fn purge(
        &mut self,
        partition: PartitionId,
        most: usize,
        mut on_removed: impl FnMut(Key),
    ) -> usize {
        let mut shard = self.shards[partition].write();
        for purged in 0..most {
            let Some(key) = shard.keys_from(Bound::Unbounded).next().cloned() else { return purged };
            let version = shard.remove(&key).expect("it is listed");
            expiry_of(&key, &version).map(|expiry| shard.deadlines.remove(&expiry));
            self.usage.subtract(&key, &version);
            on_removed(key);
        }
        most
    }
}

impl Usage {
    fn add(&mut self, key: &Key, version: &Version) {
        if version.value.is_some() {
            self.keys += u64::from(key.is_users());
            self.data_bytes += footprint(key, version.value_bytes());
            self.digest ^= version.digest(key);
        }
    }

    fn subtract(&mut self, key: &Key, version: &Version) {
        if version.value.is_some() {
            self.keys -= u64::from(key.is_users());
            self.data_bytes -= footprint(key, version.value_bytes());
            self.digest ^= version.digest(key);
        }
    }
}

fn expiry_of(key: &Key, version: &Version) -> Option<(Deadline, Key)> {
    Some((version.value.as_ref()?.deadline?, key.clone()))
}

/// The memory that one version takes.
pub(crate) fn footprint(key: &Key, value_bytes: usize) -> u64 {
    (key.encoded().len() + value_bytes) as u64 + VERSION_OVERHEAD_BYTES
}

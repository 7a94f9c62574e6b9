//! The keys that a node holds, in memory.
//!
//! Any thread reads the [`Shards`]. Only the node writes, through its [`Store`].

mod absences;
mod collect;
mod old_values;
mod repack;
mod section;
mod shard;
mod slot;
mod table;
mod walk;
mod warm;

use std::collections::VecDeque;
use std::ops::{Bound, Index};
use std::sync::Arc;

use parking_lot::RwLock;

use self::collect::Garbage;
use self::old_values::OldValues;
pub use self::repack::{Repacker, Repacking};
pub use self::section::Flushed;
pub(crate) use self::shard::Shard;
use self::slot::Summary;
pub use self::walk::Walk;
use crate::database::Databases;
use crate::dropped::DropLog;
use crate::ids::PartitionId;
use crate::key::Key;
use crate::sets::PartitionSet;
use crate::time::Time;
use crate::version::{Stored, Version};

/// The most memory that a version takes besides its key and value: table entries, clock and allocation headers.
pub(crate) const VERSION_OVERHEAD_BYTES: u64 = 256;

pub(crate) struct Shards {
    each: Box<[RwLock<Shard>]>,
    pub drop_log: DropLog,
}

impl Index<PartitionId> for Shards {
    type Output = RwLock<Shard>;

    fn index(&self, partition: PartitionId) -> &Self::Output {
        &self.each[partition.index()]
    }
}

/// How much a store holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// Users' keys that are present.
    pub keys: u64,
    /// Those of them that have a deadline.
    pub expiring: u64,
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
    old_values: OldValues,
    /// Partitions whose tombstones must stay, and the tombstones that wait for that reason.
    spared: PartitionSet,
    spared_garbage: Vec<Garbage>,
}

impl Default for Store {
    fn default() -> Self {
        Self {
            shards: Arc::new(Shards {
                each: PartitionId::all().map(|_| RwLock::default()).collect(),
                drop_log: DropLog::default(),
            }),
            usage: Usage::default(),
            garbage: VecDeque::new(),
            old_values: OldValues::default(),
            spared: PartitionSet::default(),
            spared_garbage: Vec::new(),
        }
    }
}

impl Store {
    /// Sets or removes a key, as the disk says. It keeps no old version, since nobody reads yet.
    pub fn load(&mut self, key: Key, stored: Option<Stored>) {
        let (id, value) = stored.map(|stored| (stored.version, stored.value)).unzip();
        self.insert(key, Version { id: id.unwrap_or_default(), value, commit_clock: None }, Time::LONG_AGO);
        self.collect_down_to(0);
    }

    /// A way through all its keys, which needs no access to the node.
    pub fn walk(&self) -> Walk {
        Walk::new(self.shards.clone())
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
        let tombstone = version.value.is_none().then(|| Garbage::tombstone(key.clone(), version.id, now));
        let (mut shard, new) = (self.shards[key.partition()].write(), Summary::of(&version));
        if let Some(old) = shard.insert(&key, version, &mut self.old_values) {
            if old.is_header
                && let Some(header) = shard.last_replaced()
            {
                self.shards.drop_log.note_replaced(&key, &header, shard.newest(&key).value.as_ref());
            }
            self.usage.subtract(&mut shard, &key, old);
            let garbage = Garbage::overwritten(&key, old.value_bytes.unwrap_or(0), now);
            self.usage.garbage_bytes += garbage.bytes;
            self.garbage.push_back(garbage);
        }
        self.usage.add(&mut shard, &key, new);
        if let Some(tombstone) = tombstone {
            self.usage.garbage_bytes += tombstone.bytes;
            self.garbage.push_back(tombstone);
        } else {
            self.shards.drop_log.note_put(&key);
        }
    }

    /// Removes every key of these databases, in a time that does not depend on how many there are.
    pub fn flush(&mut self, databases: Databases) -> Flushed {
        let mut sections = Vec::new();
        for shard in &self.shards.each {
            let mut shard = shard.write();
            sections.extend(databases.iter().filter_map(|database| shard.flush(database)));
        }
        for section in &sections {
            self.usage.keys -= section.keys;
            self.usage.expiring -= section.count().expiring;
            self.usage.data_bytes -= section.bytes;
            self.usage.digest ^= section.digest;
        }
        Flushed(sections)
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
            self.usage.subtract(&mut shard, &key, version);
            on_removed(key);
        }
        most
    }
}

impl Usage {
    /// About how much the present keys and their values take by themselves.
    pub fn bare_bytes(&self) -> u64 {
        self.data_bytes - self.keys * VERSION_OVERHEAD_BYTES
    }

    /// Counts a key's newest version, here and in its shard.
    fn add(&mut self, shard: &mut Shard, key: &Key, version: Summary) {
        let Some(value_bytes) = version.value_bytes else { return };
        self.toggle_in_digests(shard, key, version);
        let (section, bytes) = (shard.section_mut(key), footprint(key, value_bytes));
        self.keys += u64::from(key.is_users());
        self.expiring += u64::from(key.is_users() && version.deadline.is_some());
        self.data_bytes += bytes;
        (section.keys, section.bytes) = (section.keys + 1, section.bytes + bytes);
        section.deadlines.extend(version.deadline.map(|deadline| (deadline, key.clone())));
    }

    fn subtract(&mut self, shard: &mut Shard, key: &Key, version: Summary) {
        let Some(value_bytes) = version.value_bytes else { return };
        self.toggle_in_digests(shard, key, version);
        let (section, bytes) = (shard.section_mut(key), footprint(key, value_bytes));
        self.keys -= u64::from(key.is_users());
        self.expiring -= u64::from(key.is_users() && version.deadline.is_some());
        self.data_bytes -= bytes;
        (section.keys, section.bytes) = (section.keys - 1, section.bytes - bytes);
        version.deadline.map(|deadline| section.deadlines.remove(&(deadline, key.clone())));
    }

    fn toggle_in_digests(&mut self, shard: &mut Shard, key: &Key, version: Summary) {
        let digest = Version { id: version.id, ..Version::default() }.digest(key);
        self.digest ^= digest;
        shard.digest ^= digest;
        shard.section_mut(key).digest ^= digest;
    }
}

/// The memory that one version takes.
pub fn footprint(key: &Key, value_bytes: usize) -> u64 {
    (key.encoded().len() + value_bytes) as u64 + VERSION_OVERHEAD_BYTES
}

//! Moves the remaining keys together after much data has left.
//!
//! The allocator can give only whole pages back to the system, and keys lie on its pages in the order in which they
//! were written. So when partitions leave, or keys are deleted, nearly every page keeps a few. Copying each key once
//! fills the holes of some pages, and empties the others.

use std::ops::Bound;
use std::sync::Arc;

use super::Shards;
use crate::ids::PartitionId;
use crate::key::Key;

/// Less than this is not worth the work.
const LEAST_FREED_BYTES: u64 = 8 << 20;
/// Readers and commits of the partition wait for as long as it takes to copy this much.
const KEYS_PER_LOCK: usize = 256;
const BYTES_PER_LOCK: usize = 1 << 20;
/// A larger index of keys stays where it is, since it can only be rebuilt at one go.
const MOST_REINDEXED_KEYS: usize = 32_768;

/// Follows the size of one node's data.
#[derive(Default)]
pub struct Repacker {
    /// The most since the last repacking.
    peak_bytes: u64,
    last_bytes: u64,
}

/// The work on one partition. It changes nothing that a reader can see.
pub struct Repacking(Arc<Shards>, PartitionId);

impl Repacker {
    /// It gives work when the data has fallen by a quarter, and falls no further.
    pub(crate) fn look_at(&mut self, shards: &Arc<Shards>) -> Vec<Repacking> {
        let bytes = PartitionId::all().map(|it| shards[it].read().data_bytes()).sum();
        let is_falling = bytes < std::mem::replace(&mut self.last_bytes, bytes) / 100 * 99;
        self.peak_bytes = self.peak_bytes.max(bytes);
        if is_falling || self.peak_bytes - bytes < LEAST_FREED_BYTES.max(self.peak_bytes / 4) {
            return Vec::new();
        }
        self.peak_bytes = bytes;
        PartitionId::all().map(|partition| Repacking(shards.clone(), partition)).collect()
    }
}

impl Repacking {
    /// Blocks for a time in proportion to the partition's size.
    pub fn run(self) {
        let (shard, mut start) = (&self.0[self.1], Bound::<Key>::Unbounded);
        loop {
            let mut shard = shard.write();
            let keys = Vec::from_iter(shard.keys_from(start.clone()).take(KEYS_PER_LOCK).cloned());
            if keys.is_empty() {
                break shard.reindex(MOST_REINDEXED_KEYS);
            }
            let mut bytes = 0;
            for key in keys {
                bytes += shard.section_mut(&key).newest.get_mut(&key).expect("it is listed").reallocate();
                start = Bound::Excluded(key);
                if bytes >= BYTES_PER_LOCK {
                    break;
                }
            }
            parking_lot::RwLockWriteGuard::unlock_fair(shard);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::VersionId;
    use crate::store::Store;
    use crate::value::Value;
    use crate::version::Stored;

    #[test]
    fn it_runs_once_after_a_fall_has_ended_and_moves_values_without_changing_them() {
        let (mut store, mut repacker) = (Store::default(), Repacker::default());
        let key = |number: usize| Key::new(format!("{{tag}}{number}").as_bytes()).unwrap();
        for number in 0..6000 {
            let value = Value { bytes: vec![number as u8; number].into(), ..Value::default() };
            store.load(key(number), Some(Stored { version: VersionId::default(), value }));
        }
        assert!(repacker.look_at(&store.shards).is_empty());
        (0..6000).filter(|number| number % 3 > 0).for_each(|number| store.load(key(number), None));
        assert!(repacker.look_at(&store.shards).is_empty(), "the data is still falling");

        let (before, work) = (store.contents(key(0).partition()), repacker.look_at(&store.shards));
        work.into_iter().for_each(Repacking::run);
        let after = store.contents(key(0).partition());
        assert_eq!(before, after);
        let place = |(_, stored): &(Key, Stored)| stored.value.bytes.as_ptr();
        let mut large = before.iter().zip(&after).filter(|((_, stored), _)| stored.value.bytes.len() > 400);
        assert!(large.all(|(old, new)| place(old) != place(new)));
        assert!(repacker.look_at(&store.shards).is_empty());
    }
}

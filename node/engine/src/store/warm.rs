//! Lets the processor wait for the memory of many keys at once.
//!
//! Looking up a key that was not used lately waits twice for memory: for its table entry, and for its version. A loop
//! that reads or writes one key after another cannot overlap those waits, because it takes a lock for each key. So a
//! batch is first gone through in three short loops, which take the locks, find the entries and touch the versions.

use smallvec::SmallVec;

use super::Shards;
use crate::key::Key;

/// With fewer keys, the second look-up of each costs more than the overlap saves.
const FEWEST_KEYS: usize = 4;
/// About as many reads from memory as a processor can have under way.
const KEYS_AT_ONCE: usize = 16;

impl Shards {
    /// Draws the newest versions of the items' keys into the processor's cache. It changes nothing and never blocks.
    pub fn warm<T>(&self, items: &[T], key_of: impl Fn(&T) -> &Key) {
        for items in items.chunks(KEYS_AT_ONCE).filter(|items| items.len() >= FEWEST_KEYS) {
            let keys = items.iter().map(&key_of);
            let locked: SmallVec<[_; KEYS_AT_ONCE]> =
                keys.filter_map(|key| Some((key, self[key.partition()].try_read()?))).collect();
            let slots: SmallVec<[_; KEYS_AT_ONCE]> =
                locked.iter().map(|(key, shard)| shard.slot(key)).collect();
            slots.iter().flatten().for_each(|slot| slot.touch());
        }
    }
}

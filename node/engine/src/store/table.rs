//! A hash table that grows a piece at a time.
//!
//! An ordinary one moves all its entries when it doubles, and a partition with millions of keys under one tag would
//! stop the node for most of a second. This is Litwin's linear hashing over small ordinary tables, the *segments*:
//! whenever they are too full on average, the next one in turn is split in two.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::RandomState;

use crate::key::Key;

const KEYS_PER_SEGMENT: usize = 4096;

pub(super) struct Table<V> {
    segments: Vec<HashMap<Key, V>>,
    len: usize,
    /// Picks the segment.
    hasher: RandomState,
}

impl<V> Default for Table<V> {
    fn default() -> Self {
        Self { segments: vec![HashMap::default()], len: 0, hasher: RandomState::default() }
    }
}

impl<V> Table<V> {
    pub fn get(&self, key: &Key) -> Option<&V> {
        self.segments[self.segment_of(key)].get(key)
    }

    pub fn get_mut(&mut self, key: &Key) -> Option<&mut V> {
        let segment = self.segment_of(key);
        self.segments[segment].get_mut(key)
    }

    /// The key must be absent.
    pub fn add(&mut self, key: Key, value: V) {
        let segment = self.segment_of(&key);
        self.segments[segment].insert(key, value);
        self.len += 1;
        if self.len > self.segments.len() * KEYS_PER_SEGMENT {
            self.split();
        }
    }

    pub fn remove(&mut self, key: &Key) -> Option<V> {
        let place = self.segment_of(key);
        let segment = &mut self.segments[place];
        let value = segment.remove(key)?;
        self.len -= 1;
        if segment.len() < segment.capacity() / 4 {
            segment.shrink_to(2 * segment.len());
        }
        Some(value)
    }

    /// The low bits of its hash, less the highest of them if that segment has yet to be split off.
    fn segment_of(&self, key: &Key) -> usize {
        let count = self.segments.len();
        if count == 1 {
            return 0;
        }
        let span = count.next_power_of_two();
        let place = self.hasher.hash_one(key) as usize % span;
        if place < count { place } else { place - span / 2 }
    }

    fn split(&mut self) {
        let (new, span) = (self.segments.len(), (self.segments.len() + 1).next_power_of_two());
        let old = &mut self.segments[new - span / 2];
        let moved = old.extract_if(|key, _| self.hasher.hash_one(key) as usize % span == new).collect();
        old.shrink_to_fit();
        self.segments.push(moved);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn d8_no_segment_grows_with_the_data_and_every_key_is_found() {
        let (mut table, count) = (Table::default(), 25 * KEYS_PER_SEGMENT);
        let key = |number: usize| Key::new(format!("{{tag}}{number}").as_bytes()).unwrap();
        (0..count).for_each(|number| table.add(key(number), number));
        assert!(table.segments.iter().all(|segment| segment.len() < 3 * KEYS_PER_SEGMENT));
        assert!((0..count).all(|number| table.remove(&key(number)) == Some(number)));
        assert_eq!((table.len, table.get(&key(0))), (0, None));
    }
}

//! Goes through all the keys of a store while commits go on.

use std::ops::Bound;
use std::sync::Arc;

use super::Shards;
use crate::ids::PartitionId;
use crate::key::Key;
use crate::version::Stored;

/// A commit that writes a partition waits for as long as one page of it takes.
const KEYS_PER_PAGE: usize = 128;

/// Gives the present keys in order, a few at a time, each with the value that it has at that moment.
///
/// The pages are therefore no snapshot. But a key that does not change meanwhile is in exactly one of them.
#[derive(Clone)]
pub struct Walk {
    shards: Arc<Shards>,
    /// Where the next page begins. None after the last.
    next: Option<(PartitionId, Bound<Key>)>,
}

impl Walk {
    pub(super) fn new(shards: Arc<Shards>) -> Self {
        Self { shards, next: Some((PartitionId(0), Bound::Unbounded)) }
    }
}

impl Iterator for Walk {
    type Item = Vec<(Key, Stored)>;

    fn next(&mut self) -> Option<Self::Item> {
        let (partition, start) = self.next.take()?;
        let (shard, mut page) = (self.shards[partition].read(), Vec::new());
        for (visited, key) in shard.keys_from(start).enumerate() {
            if visited == KEYS_PER_PAGE {
                self.next = Some((partition, Bound::Included(key.clone())));
                return Some(page);
            }
            page.extend(shard.newest(key).into_stored().map(|stored| (key.clone(), stored)));
        }
        self.next = partition.0.checked_add(1).map(|next| (PartitionId(next), Bound::Unbounded));
        Some(page)
    }
}

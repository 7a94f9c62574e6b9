//! The keys that a scan covers.

use std::ops::{Bound, RangeInclusive};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::ids::PartitionId;
use crate::key::{Key, Space, partition_of, tag};
use crate::sets::PartitionSet;

/// Keys with a prefix, in some partitions, from some point on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Range {
    pub(crate) partitions: PartitionSet,
    space: Space,
    prefix: Bytes,
    pub(crate) after: Option<Key>,
}

impl Range {
    /// The users' keys that start with these bytes.
    pub fn with_prefix(prefix: &[u8]) -> Self {
        // A whole tag in the prefix puts all the keys in one partition.
        let only = tag(prefix).map(|_| partition_of(prefix));
        let partitions = PartitionId::all().filter(|&partition| only.is_none_or(|only| only == partition));
        let prefix = Bytes::copy_from_slice(prefix);
        Self { partitions: partitions.collect(), space: Space::User, prefix, after: None }
    }

    /// The keys from [`Key::of_script`].
    pub fn of_scripts() -> Self {
        Self { space: Space::Script, ..Self::with_prefix(b"") }
    }

    /// Its part in these partitions.
    pub fn within(self, numbers: RangeInclusive<u8>) -> Self {
        let partitions = self.partitions.iter().filter(|partition| numbers.contains(&partition.0)).collect();
        Self { partitions, ..self }
    }

    /// Its part after this key.
    pub fn after(self, key: Key) -> Self {
        Self { after: Some(key), ..self }
    }

    /// Whether the key is one of its own.
    pub fn contains(&self, key: &Key) -> bool {
        self.partitions.contains(key.partition())
            && key.is_in(self.space)
            && key.as_bytes().starts_with(&self.prefix)
            && self.after.as_ref().is_none_or(|after| after.as_bytes() < key.as_bytes())
    }

    /// Where it starts in each of its partitions.
    pub fn starts(&self) -> impl Iterator<Item = (PartitionId, Bound<Key>)> {
        self.partitions.iter().map(|partition| (partition, self.start_in(partition)))
    }

    pub(crate) fn start_in(&self, partition: PartitionId) -> Bound<Key> {
        match &self.after {
            Some(after) => Bound::Excluded(Key::within(partition, self.space, after.as_bytes())),
            None => Bound::Included(Key::within(partition, self.space, &self.prefix)),
        }
    }
}

//! The state that all the parts of a node work on.

use super::{Change, Outbox, Settings};
use crate::ids::PartitionId;
use crate::key::Key;
use crate::reader::Entries;
use crate::store::Store;
use crate::version::Version;

pub(crate) struct Context {
    pub settings: Settings,
    pub store: Store,
    /// The cache's entries, which outlive epochs.
    pub entries: Entries,
    pub out: Outbox,
}

impl Context {
    /// Makes a version the newest of its key, in memory and on disk.
    pub fn write(&mut self, key: Key, version: Version) {
        self.out.write_with(|| match version.clone().into_stored() {
            Some(stored) => Change::Put(key.clone(), stored),
            None => Change::Delete(key.clone()),
        });
        self.store.insert(key, version, self.out.now);
    }

    /// Forgets up to `most` keys of a partition that this node does not serve, and says how many.
    pub fn purge(&mut self, partition: PartitionId, most: usize) -> usize {
        self.store.purge(partition, most, |key| self.out.write(Change::Delete(key)))
    }
}

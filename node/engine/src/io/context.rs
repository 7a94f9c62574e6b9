//! The state that all the parts of a node work on.

use std::sync::Arc;

use super::{Change, Outbox, Settings};
use crate::clock::VectorClock;
use crate::feed::Journal;
use crate::ids::{CommitId, PartitionId, VersionId};
use crate::key::Key;
use crate::reader::{Entries, Recency};
use crate::store::Store;
use crate::version::{CommitClock, Version, Write};

pub(crate) struct Context {
    pub settings: Settings,
    pub store: Store,
    /// The cache's entries, which outlive epochs.
    pub entries: Entries,
    pub recency: Arc<Recency>,
    pub journal: Journal,
    pub out: Outbox,
}

impl Context {
    /// Makes a copied version the newest of its key, in memory and on disk.
    pub fn copy(&mut self, key: Key, version: Version) {
        self.out.write_with(|| match version.clone().into_stored() {
            Some(stored) => Change::Put(key.clone(), stored),
            None => Change::Delete(key.clone()),
        });
        // Its use was reported to its other holders only, so a hot key would pass for the oldest here.
        if !self.settings.goal.eviction.is_none() {
            self.recency.note_write(&key, self.out.now);
        }
        self.store.insert(key, version, self.out.now);
    }

    /// Applies the writes in a commit's record, in memory and on disk. It has no clock if a barrier decided it.
    pub fn apply(&mut self, id: CommitId, version: VersionId, writes: &[Write], clock: Option<VectorClock>) {
        self.out.write_with(|| Change::Apply { id, version, clock: clock.clone().unwrap_or_default() });
        let commit_clock = clock.map(|clock| Arc::new(CommitClock { epoch: id.epoch, clock }));
        if !self.settings.goal.eviction.is_none() {
            writes.iter().for_each(|(key, _)| self.recency.note_write(key, self.out.now));
        }
        for (key, value) in writes {
            let version = Version { id: version, value: value.clone(), commit_clock: commit_clock.clone() };
            self.store.insert(key.clone(), version, self.out.now);
        }
    }

    /// The journal may take up to half of the memory for old versions.
    pub fn make_room(&mut self) {
        let limit = self.settings.garbage_limit_bytes;
        self.journal.trim(limit / 2, self.out.now);
        self.store.collect_down_to(limit - self.journal.bytes);
    }

    /// Forgets up to `most` keys of a partition that this node does not serve, and says how many.
    pub fn purge(&mut self, partition: PartitionId, most: usize) -> usize {
        self.store.purge(partition, most, |key| self.out.write(Change::Delete(key)))
    }
}

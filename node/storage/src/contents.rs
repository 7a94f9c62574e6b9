//! What a disk holds, in whichever format, and what each change does to that.

use std::collections::BTreeMap;
use std::sync::Arc;

use gmu_engine::node::{Change, CommitId, DiskId, NodeId, Position, Record, Recovered, Store, View};
use gmu_engine::{Key, Stored};
use serde::{Deserialize, Serialize};

use crate::error::LoadError;

/// Written with every group of changes. Its encoding is part of both formats.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct State {
    /// The incarnation.
    pub disk: u64,
    /// How many groups have been written.
    pub sequence: u64,
    /// The engine's checksum of the keys and their versions.
    pub digest: u64,
    /// Set while writes are acknowledged before they are synced: the kernel's boot that caches them.
    pub unsynced_in_boot: Option<String>,
}

/// All that a disk holds besides keys. It is small, so whoever writes the disk keeps it in memory.
#[derive(Clone, Default)]
pub struct Notes {
    /// The commits that the node has voted for, and has not forgotten yet.
    pub records: BTreeMap<CommitId, Record>,
    /// The last view that the node was a member of.
    pub view: Option<Arc<View>>,
    position: Position,
    remembered: BTreeMap<NodeId, (DiskId, Position)>,
}

/// A disk, as far as it has been read.
pub struct Contents {
    /// That of the last group.
    pub state: State,
    /// All but the keys.
    pub notes: Notes,
    /// The keys.
    pub store: Store,
}

impl Notes {
    /// Takes in a change, and calls `on_key` for each key that it sets or removes. A flush is left to the caller.
    pub fn take(
        &mut self,
        change: Change,
        mut on_key: impl FnMut(Key, Option<Stored>),
    ) -> Result<(), LoadError> {
        match change {
            Change::Put(key, stored) => on_key(key, Some(stored)),
            Change::Delete(key) => on_key(key, None),
            Change::Record(id, record) => drop(self.records.insert(id, record)),
            Change::Apply { id, version, .. } => {
                let record = self.records.get_mut(&id);
                let Some(Record::Prepared { partitions, writes, .. }) = record else {
                    return Err(LoadError::damaged("a commit is applied that was not prepared"));
                };
                for (key, value) in writes.drain(..) {
                    on_key(key, value.map(|value| Stored { value, version }));
                }
                let partitions = *partitions;
                self.records.insert(id, Record::Committed { partitions });
            }
            Change::Forget(id) => drop(self.records.remove(&id)),
            Change::Flush(_) => {}
            Change::View(view) => self.view = Some(view),
            Change::Position(position) => self.position = position,
            Change::Remember(node, disk, position) => drop(self.remembered.insert(node, (disk, position))),
        }
        Ok(())
    }

    /// Changes that turn empty notes into these.
    pub(crate) fn changes(&self) -> impl Iterator<Item = Change> {
        let records = self.records.iter().map(|(&id, record)| Change::Record(id, record.clone()));
        let remembered = self.remembered.iter().map(|(&node, &(disk, at))| Change::Remember(node, disk, at));
        let view = self.view.clone().map(Change::View);
        view.into_iter().chain([Change::Position(self.position)]).chain(remembered).chain(records)
    }
}

impl Contents {
    /// Those of a disk that nothing has been written to.
    pub fn blank(disk: DiskId) -> Self {
        let state = State { disk: disk.0, sequence: 0, digest: 0, unsynced_in_boot: None };
        Self { state, notes: Notes::default(), store: Store::default() }
    }

    pub(crate) fn take(&mut self, change: Change) -> Result<(), LoadError> {
        if let Change::Flush(databases) = change {
            self.store.flush(databases);
        }
        self.notes.take(change, |key, stored| self.store.load(key, stored))
    }

    /// For the engine, once all has been read. `boot` names the kernel's present boot.
    pub fn into_recovered(self, boot: &str) -> Result<Recovered, LoadError> {
        let Self { state, notes: Notes { records, view, position, remembered }, store } = self;
        if state.digest != store.usage().digest {
            return Err(LoadError::damaged("the keys do not match their checksum"));
        }
        Ok(Recovered {
            disk: DiskId(state.disk),
            complete: state.unsynced_in_boot.is_none_or(|unsynced| unsynced == boot),
            view: view.map(Arc::unwrap_or_clone),
            store,
            records,
            position,
            remembered,
        })
    }
}

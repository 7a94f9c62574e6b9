//! The *sorted store*, in which format 1 keeps everything. A node writes to it until it can move to the log.

mod compaction;
mod database;
mod format;

use std::collections::BTreeMap;
use std::path::Path;

use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};
use gmu_engine::node::Change;
use gmu_engine::{Databases, Key};

use self::compaction::Compactions;
pub use self::database::{MEMTABLE_BYTES, open_database};
use self::format::Entry;
pub use self::format::{DATA, decode_stored, encode_stored, key_entry};
use crate::contents::{Contents, Notes, State};
use crate::error::LoadError;
use crate::stored_view;

/// The store is read once, at the start, so it needs next to no cache.
const CACHE_BYTES: u64 = 1 << 20;

pub struct SortedStore {
    pub entries: Keyspace,
    database: Database,
    pub notes: Notes,
    /// Only the last change of each entry is written. An entry with no value is removed.
    group: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    compactions: Compactions,
}

impl SortedStore {
    /// Opens the store or creates it, and reads it into blank contents.
    pub fn open(path: &Path, contents: &mut Contents) -> Result<Self, LoadError> {
        let database = open_database(path, CACHE_BYTES)?;
        let entries = database
            .keyspace("entries", || KeyspaceCreateOptions::default().max_memtable_size(MEMTABLE_BYTES))?;
        // The view tells the format too, in case the label was deleted and made again.
        let format = entries.get(format::VIEW_KEY)?.and_then(|view| stored_view::format_of(&view).ok());
        if let Some(format) = format.filter(|format| !format.is_supported()) {
            return Err(LoadError::TooNew(format));
        }
        for entry in entries.iter() {
            let (key, value) = entry.into_inner()?;
            match format::decode(&key, &value)
                .ok_or_else(|| LoadError::damaged("an entry does not decode"))?
            {
                Entry::State(state) => contents.state = state,
                Entry::Change(change) => contents.take(change)?,
            }
        }
        let (notes, group, compactions) = (contents.notes.clone(), BTreeMap::new(), Compactions::new());
        Ok(Self { entries, database, notes, group, compactions })
    }

    /// Adds a change to the next group.
    pub fn add(&mut self, change: Change) -> Result<(), LoadError> {
        if let Change::Flush(databases) = change {
            return self.flush(databases);
        }
        let applied = if let Change::Apply { id, .. } = change { Some(id) } else { None };
        self.group.extend(format::note_entry(&change));
        self.notes.take(change, |key, stored| {
            self.group.insert(key_entry(&key), stored.as_ref().map(encode_stored));
        })?;
        let committed = applied.map(|id| Change::Record(id, self.notes.records[&id].clone()));
        self.group.extend(committed.as_ref().and_then(format::note_entry));
        Ok(())
    }

    /// It deletes key by key. A node gets here only in the short time between the rise of the cluster's version and its
    /// move to the log, or if it was away for both that rise and the flush.
    fn flush(&mut self, databases: Databases) -> Result<(), LoadError> {
        let is_doomed = |entry: &[u8]| {
            entry.strip_prefix(&[DATA]).and_then(Key::decode).is_some_and(|key| key.is_among(databases))
        };
        self.group.iter_mut().filter(|(entry, _)| is_doomed(entry)).for_each(|(_, value)| *value = None);
        for entry in self.entries.prefix([DATA]) {
            let entry = entry.key()?;
            self.group.extend(is_doomed(&entry).then(|| (entry.to_vec(), None)));
        }
        Ok(())
    }

    /// Writes the group, and gives its size.
    pub fn write(&mut self, state: &State, sync: bool) -> fjall::Result<usize> {
        let mode = if sync { PersistMode::SyncData } else { PersistMode::Buffer };
        let (mut batch, mut bytes) = (self.database.batch().durability(Some(mode)), 0);
        for (key, value) in std::mem::take(&mut self.group) {
            bytes += key.len() + value.as_ref().map_or(0, Vec::len);
            match value {
                Some(value) => batch.insert(&self.entries, key, value),
                None => batch.remove(&self.entries, key),
            }
        }
        batch.insert(&self.entries, format::STATE_KEY, format::encode_state(state));
        batch.commit().map(|()| bytes)
    }

    /// Begins a compaction if the store takes far more space than the live data.
    pub fn tidy(&mut self, live_bytes: u64, free_bytes: u64) -> anyhow::Result<()> {
        self.compactions.begin_if_due(&self.entries, live_bytes, free_bytes)
    }

    /// Returns when none of its threads uses the files any more.
    pub fn close(mut self) -> anyhow::Result<()> {
        self.compactions.await_end()
    }
}

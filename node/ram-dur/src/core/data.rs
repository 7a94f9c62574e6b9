//! The keyspace with a core's keys and all else that the log's entries have led to. `docs/guides/ram-dur.md` lists its
//! entries. Any thread reads it.

use std::collections::BTreeMap;
use std::io;
use std::ops::Bound;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use fjall::{Database, Guard, Keyspace};
use gmu_engine::dur::{Draft, Fetched, Page, Undo, WriteSet};
use gmu_engine::limits::{MAX_TRANSACTION_BYTES, PAGE_KEYS};
use gmu_engine::node::ClusterId;
use gmu_engine::{DropLog, Error, Key, Range, Stored, VersionId};
use gmu_storage::{DATA, decode_stored, encode_stored, key_entry};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::disk::{decode, encode};
use super::types::{StoredId, StoredMembers};

pub const STATE: &[u8] = b"s";
const WRITE_SET: u8 = b'w';
const DEADLINE: u8 = b'x';

/// Written with every change.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct State {
    pub applied: Option<StoredId>,
    pub members: (Option<StoredId>, StoredMembers),
    pub cluster: Option<ClusterId>,
    pub count: u64,
    /// The count before the first write set that is kept.
    pub window_start: u64,
    pub keys: u64,
}

pub struct Data {
    pub entries: Keyspace,
    pub drop_log: DropLog,
    undo: RwLock<Undo>,
    /// The disk has at least this count.
    count: AtomicU64,
    keys: AtomicU64,
}

/// Changes that go to the disk together. Only the last change of each entry is written.
pub struct Changes<'a> {
    data: &'a Data,
    entries: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
}

impl Data {
    pub fn open(entries: Keyspace, undo_bytes: u64) -> io::Result<(Self, State, Vec<WriteSet>)> {
        let state = entries.get(STATE).map_err(io::Error::other)?.map(|bytes| decode(&bytes)).transpose()?;
        let state @ State { count, window_start, keys, .. } = state.unwrap_or_default();
        let window = entries.range(write_set_entry(window_start + 1)..write_set_entry(count + 1));
        let window = window.map(|entry| decode(&entry.value().map_err(io::Error::other)?));
        let (window, undo) = (window.collect::<io::Result<_>>()?, RwLock::new(Undo::new(count, undo_bytes)));
        Ok((
            Self { entries, drop_log: DropLog::default(), undo, count: count.into(), keys: keys.into() },
            state,
            window,
        ))
    }

    pub fn usage(&self) -> (u64, u64) {
        (self.keys.load(SeqCst), self.undo.read().bytes())
    }

    pub fn fetch(&self, keys: &[Key], at: u64) -> anyhow::Result<Vec<Fetched>> {
        let (valid_to, mut bytes) = (self.count.load(SeqCst), 0);
        let fetch = |key| {
            let on_disk = Fetched { stored: self.newest(key)?, valid_to };
            let fetched = self.undo.read().rewind(key, at, on_disk)?;
            bytes += fetched.stored.as_ref().map_or(0, |stored| stored.value.bytes.len());
            if bytes > MAX_TRANSACTION_BYTES { Err(Error::TransactionTooLarge.into()) } else { Ok(fetched) }
        };
        keys.iter().map(fetch).collect()
    }

    pub fn page(&self, range: &Range, with_bytes: bool, at: u64) -> anyhow::Result<Page> {
        let mut on_disk = Draft::new(with_bytes);
        // One partition at a time, because each open iterator holds blocks, which may be as large as a value.
        for (partition, start) in range.starts() {
            let end = Bound::Excluded(vec![DATA, partition.0, u8::MAX]);
            for entry in self.entries.range((start.map(|key| key_entry(&key)), end)) {
                let (key, stored) = row(entry)?;
                if !range.contains(&key) || !on_disk.take(key, stored) {
                    break;
                }
            }
        }
        Ok(self.undo.read().rewind_page(range, at, on_disk.finish(), with_bytes)?)
    }

    /// The first keys with deadlines in these milliseconds, and where to go on.
    pub fn overdue(&self, millis: std::ops::Range<u64>) -> anyhow::Result<(Vec<(Key, VersionId)>, u64)> {
        let (mut keys, mut end) = (Vec::new(), millis.end);
        let bound = |millis: u64| [&[DEADLINE][..], &millis.to_be_bytes()].concat();
        for entry in self.entries.range(bound(millis.start.min(end))..bound(end)).take(PAGE_KEYS) {
            let (entry, version) = entry.into_inner()?;
            let (deadline, key) = entry[1..].split_first_chunk().ok_or_else(damaged)?;
            keys.push((Key::decode(key).ok_or_else(damaged)?, decode(&version)?));
            end = u64::from_be_bytes(*deadline);
        }
        Ok((keys, end))
    }

    pub fn change(&self) -> Changes<'_> {
        Changes { data: self, entries: BTreeMap::new() }
    }

    fn newest(&self, key: &Key) -> io::Result<Option<Stored>> {
        let value = self.entries.get(key_entry(key)).map_err(io::Error::other)?;
        value.map(|value| decode_stored(&value).ok_or_else(damaged)).transpose()
    }
}

impl Changes<'_> {
    pub fn newest(&self, key: &Key) -> io::Result<Option<Stored>> {
        match self.entries.get(&key_entry(key)) {
            Some(changed) => Ok(changed.as_deref().and_then(decode_stored)),
            None => self.data.newest(key),
        }
    }

    /// One write of the update with the state's count. `old` is what the key has until now.
    pub fn write(&mut self, key: &Key, old: Option<Stored>, new: Option<Stored>, state: &mut State) {
        if key.is_users() {
            state.keys = state.keys + u64::from(new.is_some()) - u64::from(old.is_some());
        }
        if let Some(old) = &old {
            self.data.drop_log.note_replaced(key, &old.value, new.as_ref().map(|new| &new.value));
        }
        new.iter().for_each(|_| self.data.drop_log.note_put(key));
        let deadline_entry = |stored: &Stored| {
            Some(
                [&[DEADLINE][..], &stored.value.deadline?.unix_millis().to_be_bytes(), key.encoded()]
                    .concat(),
            )
        };
        self.entries.extend(old.as_ref().and_then(deadline_entry).map(|entry| (entry, None)));
        self.entries
            .extend(new.as_ref().and_then(|new| Some((deadline_entry(new)?, Some(encode(&new.version))))));
        self.entries.insert(key_entry(key), new.as_ref().map(encode_stored));
        self.data.undo.write().note(state.count, key, old);
    }

    pub fn set_write_set(&mut self, count: u64, set: Option<&WriteSet>) {
        self.entries.insert(write_set_entry(count), set.map(encode));
    }

    /// Nothing is synced: the log, which is before them in the journal, can bring them again.
    pub fn commit(self, state: &State, database: &Database) -> io::Result<()> {
        let (Data { entries, count, keys, .. }, mut batch) = (self.data, database.batch());
        for (entry, value) in self.entries {
            match value {
                Some(value) => batch.insert(entries, entry, value),
                None => batch.remove(entries, entry),
            }
        }
        batch.insert(entries, STATE, encode(state));
        batch.commit().map_err(io::Error::other)?;
        count.store(state.count, SeqCst);
        keys.store(state.keys, SeqCst);
        Ok(())
    }
}

fn write_set_entry(count: u64) -> Vec<u8> {
    [&[WRITE_SET][..], &count.to_be_bytes()].concat()
}

fn row(entry: Guard) -> io::Result<(Key, Stored)> {
    let (entry, value) = entry.into_inner().map_err(io::Error::other)?;
    Key::decode(&entry[1..]).zip(decode_stored(&value)).ok_or_else(damaged)
}

fn damaged() -> io::Error {
    io::Error::other("an entry does not decode")
}

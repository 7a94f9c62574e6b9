//! Loading a store, and telling a crash's harmless traces from damage.

use std::fs::File;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use fjall::{CompressionType, Database, Keyspace, KeyspaceCreateOptions};
use gmu_engine::node::{Change, DiskId, Recovered};
use gmu_runtime::clock;

use super::folder::Folder;
use super::format;
use super::format::{Entry, State};
use super::label::TooNew;
use crate::stored_view;

/// The store is read once, at the start, so it needs next to no cache.
const CACHE_BYTES: u64 = 1 << 20;
/// The store may hold six of these at a time.
pub const MEMTABLE_BYTES: u64 = 8 << 20;
const JOURNAL_BYTES: u64 = 64 << 20;
/// Fjall's first worker spins while a compaction waits for one of the others, so there must be some to spare.
const WORKER_THREADS: usize = 4;

pub struct Loaded {
    pub database: Database,
    pub entries: Keyspace,
    pub state: State,
    pub recovered: Recovered,
}

/// Why a store cannot be loaded.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    /// The files are not what was written.
    #[error("{0}")]
    Damaged(String),
    /// The files could not be reached, which says nothing against them.
    #[error(transparent)]
    Unreachable(#[from] io::Error),
    /// A later release has written to it.
    #[error(transparent)]
    TooNew(#[from] TooNew),
}

impl From<fjall::Error> for LoadError {
    fn from(error: fjall::Error) -> Self {
        let (fjall::Error::Io(cause) | fjall::Error::Storage(fjall::LsmError::Io(cause))) = &error else {
            return Self::Damaged(error.to_string());
        };
        match (cause.raw_os_error(), cause.kind()) {
            (None, _) | (_, ErrorKind::NotFound | ErrorKind::AlreadyExists | ErrorKind::InvalidInput) => {
                Self::Damaged(error.to_string())
            }
            (Some(code), _) => Self::Unreachable(io::Error::from_raw_os_error(code)),
        }
    }
}

pub fn load(folder: &Folder, boot: &str) -> Result<Loaded, LoadError> {
    let database = open_database(&folder.store_path(), CACHE_BYTES)?;
    let entries = database
        .keyspace("entries", || KeyspaceCreateOptions::default().max_memtable_size(MEMTABLE_BYTES))?;
    // The view tells the format too, in case the label was deleted and made again.
    if let Some(format) = entries.get(format::VIEW_KEY)?.and_then(|view| stored_view::format_of(&view).ok()) {
        if !format.is_supported() {
            return Err(TooNew(format).into());
        }
        folder.label.raise(format)?;
    }
    let (mut recovered, mut state) = (Recovered::blank(DiskId(clock::random_id())), None);
    for entry in entries.iter() {
        let (key, value) = entry.into_inner()?;
        match format::decode(&key, &value) {
            Some(Entry::State(found)) => state = Some(found),
            Some(Entry::Change(Change::Put(key, stored))) => recovered.store.load(key, stored),
            Some(Entry::Change(Change::Record(id, record))) => drop(recovered.records.insert(id, record)),
            Some(Entry::Change(Change::View(view))) => recovered.view = Some(Arc::unwrap_or_clone(view)),
            Some(Entry::Change(Change::Position(position))) => recovered.position = position,
            Some(Entry::Change(Change::Remember(node, disk, position))) => {
                recovered.remembered.insert(node, (disk, position));
            }
            Some(Entry::Change(Change::Delete(_) | Change::Forget(_))) | None => {
                return Err(LoadError::Damaged("an entry does not decode".to_owned()));
            }
        }
    }
    let state =
        state.unwrap_or(State { disk: recovered.disk.0, sequence: 0, digest: 0, unsynced_in_boot: None });
    folder.check_synced(state.sequence)?;
    if state.digest != recovered.store.usage().digest {
        return Err(LoadError::Damaged("the keys do not match their checksum".to_owned()));
    }
    recovered.disk = DiskId(state.disk);
    recovered.complete = state.unsynced_in_boot.as_ref().is_none_or(|unsynced| unsynced == boot);
    Ok(Loaded { database, entries, state, recovered })
}

/// Opens the database at `path`, or creates it.
pub fn open_database(path: &Path, cache_bytes: u64) -> Result<Database, LoadError> {
    let open = || {
        Database::builder(path)
            .cache_size(cache_bytes)
            .max_journaling_size(JOURNAL_BYTES)
            // Fjall checks a journal by compressing its values again, so a new LZ4 could make it look damaged.
            .journal_compression(CompressionType::None)
            .worker_threads(WORKER_THREADS)
            .open()
    };
    match open() {
        Err(fjall::Error::JournalRecovery(_)) => {
            discard_last_group(path)?;
            Ok(open()?)
        }
        opened => Ok(opened?),
    }
}

/// A power cut can keep the end of the last group and lose its middle. The store drops only a group that
/// lacks its end, so this cuts one byte off it. Whether that group had been synced is checked afterwards.
fn discard_last_group(path: &Path) -> io::Result<()> {
    let number = |path: &Path| path.file_name()?.to_str()?.strip_suffix(".jnl")?.parse::<u64>().ok();
    let paths = fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    let Some((_, journal)) = paths.iter().filter_map(|path| Some((number(path)?, path))).max() else {
        return Ok(());
    };
    let last_byte = fs::read(journal)?.iter().rposition(|&byte| byte != 0).unwrap_or(0);
    File::options().write(true).open(journal)?.set_len(last_byte as u64)
}

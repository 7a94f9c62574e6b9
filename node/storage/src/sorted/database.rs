//! Opening a fjall database, and telling a crash's harmless traces from damage.

use std::fs::File;
use std::io::ErrorKind;
use std::path::Path;
use std::{fs, io};

use fjall::{CompressionType, Database};

use crate::error::LoadError;

/// A database may hold six of these at a time.
pub const MEMTABLE_BYTES: u64 = 8 << 20;
const JOURNAL_BYTES: u64 = 64 << 20;
/// Fjall's first worker spins while a compaction waits for one of the others, so there must be some to spare.
const WORKER_THREADS: usize = 4;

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

//! The data folder: whose it is, and who may use it.

use std::fs::{File, TryLockError};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use anyhow::{bail, ensure};
use gmu_runtime::clock;

use super::{Label, LoadError, Owner};

const LOG: &str = "log";

/// What a folder holds.
#[derive(Clone, Copy)]
pub enum Layout {
    /// The partitions of a node under any protocol but RAM-DUR.
    Partitions,
    /// The log and the data of a core.
    Core,
}

impl Layout {
    /// The folders that it keeps its data in. The first is a fjall database.
    fn names(self) -> &'static [&'static str] {
        match self {
            Self::Partitions => &["store", LOG],
            Self::Core => &["core"],
        }
    }

    fn other(self) -> Self {
        match self {
            Self::Partitions => Self::Core,
            Self::Core => Self::Partitions,
        }
    }
}

/// A data folder that this process has locked.
pub struct Folder {
    /// Where it is.
    pub path: PathBuf,
    /// Whose it is, and its format.
    pub label: Arc<Label>,
    layout: Layout,
    _lock: File,
    /// The sequence of the last synced group. A replay cannot tell damage from a torn tail, and
    /// stops at either; this file shows when the cut took more than a tail. It may lag, but never leads.
    synced: File,
}

impl Folder {
    /// Creates the folder if need be, and locks it. It refuses one that is in use, or not this node's.
    pub fn claim(path: &Path, owner: &Owner, layout: Layout) -> anyhow::Result<Self> {
        fs::create_dir_all(path)?;
        let open =
            |name| File::options().read(true).write(true).create(true).truncate(false).open(path.join(name));
        let lock = open("lock")?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("another process is using it; stop that one first"),
            locked => locked?,
        }
        let label = Arc::new(Label::open(path, owner)?);
        ensure!(
            !layout.other().names().iter().any(|name| path.join(name).exists()),
            "the protocol cannot change to or from RamDur; go back, make a backup, and restore it into a new cluster"
        );
        Ok(Self { path: path.to_owned(), label, layout, _lock: lock, synced: open("synced")? })
    }

    /// Where its database is.
    pub fn store_path(&self) -> PathBuf {
        self.path.join(self.layout.names()[0])
    }

    pub(crate) fn log_path(&self) -> PathBuf {
        self.path.join(LOG)
    }

    /// Damaged data is set aside, and the folder is then loaded again, empty.
    pub fn load_or_set_aside<T>(&self, load: impl Fn(&Self) -> Result<T, LoadError>) -> Result<T, LoadError> {
        let cause = match load(self) {
            Err(LoadError::Damaged(cause)) => cause,
            loaded => return loaded,
        };
        let aside = self.set_aside(clock::unix_micros())?;
        tracing::error!(cause, kept_in = %aside.display(), "the data is damaged; starting empty, to refill from replicas");
        load(self)
    }

    /// Checks the number of the last group that the store has.
    pub fn check_synced(&self, sequence: u64) -> Result<(), LoadError> {
        if sequence < self.synced_sequence() {
            return Err(LoadError::damaged("writes that were synced are missing"));
        }
        Ok(())
    }

    /// The number is followed by its complement, so that a damaged file claims nothing.
    fn synced_sequence(&self) -> u64 {
        let mut bytes = [[0; 8]; 2];
        let read = self.synced.read_exact_at(bytes.as_flattened_mut(), 0);
        let [sequence, complement] = bytes.map(u64::from_be_bytes);
        if read.is_ok() && sequence == !complement { sequence } else { 0 }
    }

    /// Remembers the number of a group that has been synced.
    pub fn note_synced(&self, sequence: u64) -> io::Result<()> {
        self.synced.write_all_at([sequence, !sequence].map(u64::to_be_bytes).as_flattened(), 0)
    }

    /// Makes way for new data. The old stays, since it may be all that is left of its partitions.
    ///
    /// The log goes last. If a crash comes first, it is found damaged again, whereas a store alone could seem sound.
    fn set_aside(&self, suffix: u64) -> io::Result<PathBuf> {
        let aside = self.path.join(format!("damaged-{suffix}"));
        fs::create_dir_all(&aside)?;
        for name in self.layout.names() {
            match fs::rename(self.path.join(name), aside.join(name)) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => [&aside, &self.path].into_iter().try_for_each(|it| File::open(it)?.sync_all())?,
            }
        }
        self.note_synced(0)?;
        self.synced.sync_all()?;
        Ok(aside)
    }
}

/// Replaces a file so that a reader, or a power cut, finds the old one or the new one.
pub fn replace_file(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let fresh = path.with_extension("new");
    let mut file = File::create(&fresh)?;
    file.write_all(bytes)?;
    file.sync_all()?;
    fs::rename(&fresh, path)?;
    File::open(std::path::absolute(path)?.parent().unwrap_or(path))?.sync_all()
}

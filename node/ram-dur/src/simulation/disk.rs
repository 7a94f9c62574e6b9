//! A core's disk: a real folder, whose journal loses what was not synced when the power is cut.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tempfile::TempDir;

use super::world::up_to;

/// No run writes enough for fjall to begin a second journal.
const JOURNAL: &str = "core/0.jnl";
/// Linux keeps this folder in memory, where fjall's own syncs take no time.
const IN_MEMORY: &str = "/dev/shm";

pub struct Disk {
    folder: TempDir,
    /// The id in Raft that the folder has, once a core has used it.
    pub core_id: Option<u64>,
    pub is_slow: bool,
    /// How much of the journal is safe.
    synced_bytes: u64,
}

impl Default for Disk {
    fn default() -> Self {
        let folder =
            on_real_files(|| tempfile::tempdir_in(IN_MEMORY).or_else(|_| tempfile::tempdir())).unwrap();
        Self { folder, core_id: None, is_slow: false, synced_bytes: 0 }
    }
}

impl Disk {
    pub fn path(&self) -> PathBuf {
        self.folder.path().to_owned()
    }

    /// The wait for a read or a write. Most are served from memory.
    pub fn delay(&self) -> Option<Duration> {
        (fastrand::u8(..if self.is_slow { 2 } else { 8 }) == 0).then(|| self.sync_time())
    }

    pub fn sync_time(&self) -> Duration {
        up_to(if self.is_slow { 150 } else { 8 })
    }

    pub fn sync(&mut self) -> io::Result<()> {
        self.synced_bytes = written_bytes(&self.path().join(JOURNAL), self.synced_bytes)?;
        Ok(())
    }

    /// The journal ends anywhere after its last sync. The core must have stopped.
    pub fn cut_power(&mut self) {
        let journal = self.path().join(JOURNAL);
        if let Ok(written) = written_bytes(&journal, self.synced_bytes) {
            let kept =
                if fastrand::bool() { self.synced_bytes } else { fastrand::u64(self.synced_bytes..=written) };
            File::options().write(true).open(journal).unwrap().set_len(kept).unwrap();
        }
    }
}

/// The names of temporary files come from the generator that the run uses, and their number varies. So this puts the
/// generator back as it was.
pub fn on_real_files<T>(work: impl FnOnce() -> T) -> T {
    let (seed, result) = (fastrand::get_seed(), work());
    fastrand::seed(seed);
    result
}

/// A journal is padded with zeros, and each group in it ends in a byte that is not zero.
fn written_bytes(journal: &Path, mut known: u64) -> io::Result<u64> {
    let (file, mut block) = (File::open(journal)?, [0; 1024]);
    loop {
        let length = file.read_at(&mut block, known)?;
        match block[..length].iter().rposition(|&byte| byte != 0) {
            Some(last) => known += last as u64 + 1,
            None => return Ok(known),
        }
    }
}

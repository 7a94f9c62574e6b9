//! Keeps disk use near the live data, and notices a full disk before a write fails.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use fjall::Keyspace;

use super::Disk;
use super::format::UNUSED_KEY;

const LOOK_EVERY: Duration = Duration::from_millis(500);
const LOOK_AFTER_BYTES: usize = 4 << 20;
/// Dead entries that are not worth a compaction, however little is alive.
const SLACK_BYTES: u64 = 16 << 20;
const COMPACT_AT_MOST_EVERY: Duration = Duration::from_secs(10);

pub struct Space {
    pub full: Arc<AtomicBool>,
    looked_at: Option<Instant>,
    written_bytes: usize,
    compaction: Option<JoinHandle<fjall::Result<()>>>,
    compacted_at: Instant,
    /// What the tables took before the last compaction, and the live data then.
    compacted: (u64, u64),
}

impl Space {
    pub fn new() -> Self {
        Self {
            full: Arc::default(),
            looked_at: None,
            written_bytes: 0,
            compaction: None,
            compacted_at: Instant::now(),
            compacted: (0, 0),
        }
    }

    pub fn note_written(&mut self, bytes: usize) {
        self.written_bytes += bytes;
    }

    pub fn watch(&mut self, disk: &Disk, live_bytes: Option<u64>) -> anyhow::Result<()> {
        if self.written_bytes < LOOK_AFTER_BYTES && self.looked_at.is_some_and(|at| at.elapsed() < LOOK_EVERY)
        {
            return Ok(());
        }
        (self.looked_at, self.written_bytes) = (Some(Instant::now()), 0);
        let free = note_fullness(&disk.folder.path, &self.full)?;
        live_bytes.map_or(Ok(()), |live_bytes| self.compact(disk, live_bytes, free))
    }

    /// The store tidies up as writes push it to, so after a purge or many deletes it needs a push of ours.
    fn compact(&mut self, disk: &Disk, live_bytes: u64, free_bytes: u64) -> anyhow::Result<()> {
        let used_bytes = table_file_bytes(&disk.entries);
        if let Some(compaction) = self.compaction.take_if(|compaction| compaction.is_finished()) {
            compaction.join().map_err(|_| anyhow::anyhow!("a compaction panicked"))??;
            self.compacted_at = Instant::now();
        }
        let is_wasteful = |bytes: u64| bytes > 2 * live_bytes + SLACK_BYTES;
        let rested = self.compaction.is_none() && self.compacted_at.elapsed() >= COMPACT_AT_MOST_EVERY;
        if is_wasteful(used_bytes) && rested && self.compacted != (used_bytes, live_bytes) {
            self.compacted = (used_bytes, live_bytes);
            let entries = disk.entries.clone();
            let rewrite = is_wasteful(entries.disk_space()) && free_bytes > live_bytes + SLACK_BYTES;
            let thread = std::thread::Builder::new().name("gmu-compaction".to_owned());
            self.compaction = Some(thread.spawn(move || tidy(&entries, rewrite))?);
        }
        Ok(())
    }
}

/// Looks whether a folder's disk is full, and gives its free bytes.
pub fn note_fullness(path: &Path, is_full: &AtomicBool) -> std::io::Result<u64> {
    let stats = rustix::fs::statvfs(path)?;
    let (total, free) = (stats.f_blocks * stats.f_frsize, stats.f_bavail * stats.f_frsize);
    let full = free < reserve_bytes(total);
    if is_full.swap(full, Relaxed) != full {
        let news = if full { "the disk is full: puts fail" } else { "the disk has room again" };
        tracing::warn!(free, total, "{news}");
    }
    Ok(free)
}

fn tidy(entries: &Keyspace, rewrite: bool) -> fjall::Result<()> {
    if rewrite {
        entries.rotate_memtable_and_wait()?;
        entries.major_compact()?;
    }
    // The store deletes replaced tables only at a flush, and only once it is two writes past them.
    entries.remove(UNUSED_KEY)?;
    entries.remove(UNUSED_KEY)?;
    entries.rotate_memtable_and_wait()
}

/// Unlike the store's own count, this includes the tables that it has replaced and not yet deleted.
fn table_file_bytes(entries: &Keyspace) -> u64 {
    let files = entries.path().join("tables").read_dir().into_iter().flatten().flatten();
    files.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum()
}

/// Kept for deletes, commits in progress and compactions.
fn reserve_bytes(total_bytes: u64) -> u64 {
    (total_bytes / 10).clamp(192 << 20, 2 << 30).min(total_bytes / 2)
}

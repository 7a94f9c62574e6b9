//! Keeps disk use near the live data, and notices a full disk before a write fails.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::Disk;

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
    /// What the tables took after the last compaction, and the live data then.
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
        let stats = rustix::fs::statvfs(&disk.folder.path)?;
        let (total, free) = (stats.f_blocks * stats.f_frsize, stats.f_bavail * stats.f_frsize);
        let full = free < reserve_bytes(total);
        if self.full.swap(full, Relaxed) != full {
            tracing::warn!(
                free,
                total,
                "{}",
                if full { "the disk is full: puts fail" } else { "the disk has room again" }
            );
        }
        live_bytes.map_or(Ok(()), |live_bytes| self.compact(disk, live_bytes, free))
    }

    /// The store compacts as writes push it to, so after a purge or many deletes it needs a push of ours.
    fn compact(&mut self, disk: &Disk, live_bytes: u64, free_bytes: u64) -> anyhow::Result<()> {
        let used_bytes = disk.entries.disk_space();
        if let Some(compaction) = self.compaction.take_if(|compaction| compaction.is_finished()) {
            compaction.join().map_err(|_| anyhow::anyhow!("a compaction panicked"))??;
            (self.compacted_at, self.compacted) = (Instant::now(), (used_bytes, live_bytes));
        }
        let wasteful =
            used_bytes > 2 * live_bytes + SLACK_BYTES && self.compacted != (used_bytes, live_bytes);
        let rested = self.compaction.is_none() && self.compacted_at.elapsed() >= COMPACT_AT_MOST_EVERY;
        if wasteful && rested && free_bytes > live_bytes + SLACK_BYTES {
            let entries = disk.entries.clone();
            let compact = move || entries.rotate_memtable_and_wait().and_then(|()| entries.major_compact());
            self.compaction =
                Some(std::thread::Builder::new().name("gmu-compaction".to_owned()).spawn(compact)?);
        }
        Ok(())
    }
}

/// Kept for deletes, commits in progress and compactions.
fn reserve_bytes(total_bytes: u64) -> u64 {
    (total_bytes / 10).clamp(192 << 20, 2 << 30).min(total_bytes / 2)
}

//! Keeps the sorted store's size near that of the live data.

use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use fjall::Keyspace;

use super::format::UNUSED_KEY;

/// Dead entries that are not worth a compaction, however little is alive.
const SLACK_BYTES: u64 = 16 << 20;
const AT_MOST_EVERY: Duration = Duration::from_secs(10);

pub struct Compactions {
    running: Option<JoinHandle<fjall::Result<()>>>,
    ended_at: Instant,
    /// What the tables took before the last one, and the live data then.
    last: (u64, u64),
}

impl Compactions {
    pub fn new() -> Self {
        Self { running: None, ended_at: Instant::now(), last: (0, 0) }
    }

    /// The store tidies up as writes push it to, so after a purge or many deletes it needs a push of ours.
    pub fn begin_if_due(
        &mut self,
        entries: &Keyspace,
        live_bytes: u64,
        free_bytes: u64,
    ) -> anyhow::Result<()> {
        let used_bytes = table_file_bytes(entries);
        if self.running.as_ref().is_some_and(JoinHandle::is_finished) {
            self.await_end()?;
        }
        let is_wasteful = |bytes: u64| bytes > 2 * live_bytes + SLACK_BYTES;
        let rested = self.running.is_none() && self.ended_at.elapsed() >= AT_MOST_EVERY;
        if is_wasteful(used_bytes) && rested && self.last != (used_bytes, live_bytes) {
            self.last = (used_bytes, live_bytes);
            let entries = entries.clone();
            let rewrite = is_wasteful(entries.disk_space()) && free_bytes > live_bytes + SLACK_BYTES;
            let thread = std::thread::Builder::new().name("gmu-compaction".to_owned());
            self.running = Some(thread.spawn(move || tidy(&entries, rewrite))?);
        }
        Ok(())
    }

    pub fn await_end(&mut self) -> anyhow::Result<()> {
        if let Some(thread) = self.running.take() {
            thread.join().map_err(|_| anyhow::anyhow!("a compaction panicked"))??;
            self.ended_at = Instant::now();
        }
        Ok(())
    }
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

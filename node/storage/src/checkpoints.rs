//! Decides when the log needs a checkpoint, and writes it on a thread of its own.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use gmu_engine::node::Usage;

use crate::log::{self, Draft};
use crate::log_folder::{LogFile, LogFolder};
use crate::space::Space;

/// What a checkpoint takes for each key, besides the key and its value.
const ENTRY_BYTES: u64 = 16;
/// Dead entries that are not worth a checkpoint, however little is alive.
const SLACK_BYTES: u64 = 32 << 20;
/// Each step is synced by itself, so that a commit's sync never waits behind much.
const STEP_BYTES: usize = 256 << 10;
/// A checkpoint rests this many times as long as it works, unless the log is outgrowing it.
const REST_FACTOR: u32 = 4;
const LONGEST_REST: Duration = Duration::from_millis(50);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);

/// About what a checkpoint of this much data takes.
pub fn checkpoint_bytes(usage: Usage) -> u64 {
    usage.bare_bytes() + usage.keys * ENTRY_BYTES
}

/// Whether a log of this size needs a checkpoint, which would take `live_bytes`.
///
/// As a rule that is when half of the log is dead. On a volume that would be full before then, it is sooner.
pub fn is_due(used_bytes: u64, live_bytes: u64, space: Space) -> bool {
    let is_tight = !space.has_room_for(live_bytes + live_bytes / 2 + SLACK_BYTES);
    let tolerated_bytes = if is_tight { live_bytes / 8 + SLACK_BYTES / 4 } else { live_bytes + SLACK_BYTES };
    used_bytes > live_bytes + tolerated_bytes && fits(live_bytes, space)
}

/// Whether a checkpoint of this size leaves the log some room. It may use the reserve.
pub fn fits(live_bytes: u64, space: Space) -> bool {
    space.free_bytes > live_bytes + SLACK_BYTES
}

/// The one thread that writes a checkpoint, or deletes what that has replaced.
pub struct Checkpoints {
    files: LogFolder,
    /// The sorted store, which the first checkpoint replaces.
    store_path: PathBuf,
    thread: Option<JoinHandle<io::Result<Option<Draft<LogFile>>>>>,
    progress: Arc<Progress>,
    failed_at: Option<Instant>,
}

#[derive(Default)]
struct Progress {
    /// What the log has grown by since the draft began.
    logged_bytes: AtomicU64,
    copied_bytes: AtomicU64,
    is_cancelled: AtomicBool,
}

impl Checkpoints {
    pub fn new(files: LogFolder, store_path: PathBuf) -> Self {
        Self { files, store_path, thread: None, progress: Arc::default(), failed_at: None }
    }

    /// Whether another may begin.
    pub fn is_idle(&self) -> bool {
        self.thread.is_none() && self.failed_at.is_none_or(|at| at.elapsed() > PAUSE_AFTER_FAILURE)
    }

    /// The size of the draft, until its thread has deleted the files that it replaces.
    pub fn copied_bytes(&self) -> u64 {
        self.thread.as_ref().map_or(0, |_| self.progress.copied_bytes.load(Relaxed))
    }

    pub fn note_logged(&self, bytes: usize) {
        self.progress.logged_bytes.fetch_add(bytes as u64, Relaxed);
    }

    /// Completes a draft in the background, after `prelude`.
    pub fn write(
        &mut self,
        mut draft: Draft<LogFile>,
        prelude: impl FnOnce() -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        self.progress = Arc::default();
        let progress = self.progress.clone();
        self.spawn(move || {
            prelude()?;
            while !progress.is_cancelled.load(Relaxed) {
                let began = Instant::now();
                if draft.step(STEP_BYTES)? {
                    return Ok(Some(draft));
                }
                progress.copied_bytes.store(draft.bytes(), Relaxed);
                if draft.bytes() > 2 * progress.logged_bytes.load(Relaxed) {
                    thread::sleep((began.elapsed() * REST_FACTOR).min(LONGEST_REST));
                }
            }
            Ok(None)
        })
    }

    /// A draft that has been completed. One that failed loses nothing, since the log still has it all.
    pub fn take_complete(&mut self) -> io::Result<Option<Draft<LogFile>>> {
        let Some(thread) = self.thread.take_if(|thread| thread.is_finished()) else { return Ok(None) };
        thread.join().map_err(|_| io::Error::other("a checkpoint panicked"))?.or_else(|error| {
            tracing::warn!(%error, "a checkpoint failed, so the log keeps growing; another follows");
            let may_clean =
                self.failed_at.replace(Instant::now()).is_none_or(|at| at.elapsed() > PAUSE_AFTER_FAILURE);
            if may_clean { self.remove_obsolete().map(|()| None) } else { Ok(None) }
        })
    }

    /// Deletes in the background what no start would read.
    pub fn remove_obsolete(&mut self) -> io::Result<()> {
        let (files, store_path) = (self.files.clone(), self.store_path.clone());
        self.spawn(move || {
            if log::newest_checkpoint(&files)?.is_some() {
                match fs::remove_dir_all(store_path) {
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    removed => removed?,
                }
            }
            log::remove_obsolete(&files).map(|()| None)
        })
    }

    fn spawn(
        &mut self,
        work: impl FnOnce() -> io::Result<Option<Draft<LogFile>>> + Send + 'static,
    ) -> io::Result<()> {
        self.thread = Some(thread::Builder::new().name("gmu-checkpoint".to_owned()).spawn(work)?);
        Ok(())
    }
}

/// The thread must not outlive the lock on the folder.
impl Drop for Checkpoints {
    fn drop(&mut self) {
        self.progress.is_cancelled.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GIB: u64 = 1 << 30;

    /// Overwrites the data ten times, and gives the bytes written for each, and whether a put was ever refused.
    fn overwrite(live_bytes: u64, volume_bytes: u64) -> (f64, bool) {
        let (mut used_bytes, mut written_bytes, mut was_full) = (live_bytes, 0, false);
        let step_bytes = live_bytes / 100;
        for _ in 0..1000 {
            (used_bytes, written_bytes) = (used_bytes + step_bytes, written_bytes + step_bytes);
            let space = Space { free_bytes: volume_bytes.saturating_sub(used_bytes), reserve_bytes: GIB };
            was_full |= !space.has_room_for(live_bytes);
            if is_due(used_bytes, live_bytes, space) {
                (used_bytes, written_bytes) = (live_bytes, written_bytes + live_bytes);
            }
        }
        (written_bytes as f64 / (10 * live_bytes) as f64, was_full)
    }

    #[test]
    fn overwrites_go_on_for_ever_and_cost_more_only_on_a_tight_volume() {
        let [(roomy, roomy_was_full), (tight, tight_was_full)] =
            [10 * GIB, 11 * GIB / 2].map(|volume_bytes| overwrite(2 * GIB, volume_bytes));
        assert!(roomy <= 2.0 && (2.0..9.0).contains(&tight), "{roomy} and {tight}");
        assert!(!roomy_was_full && !tight_was_full);
    }
}

//! Notices a full disk before a write fails.

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The space on a volume at one moment.
#[derive(Clone, Copy)]
pub struct Space {
    pub free_bytes: u64,
    /// Kept for deletes, commits in progress and compactions.
    pub reserve_bytes: u64,
}

impl Space {
    pub fn of(path: &Path) -> io::Result<Self> {
        let stats = rustix::fs::statvfs(path)?;
        let (total_bytes, free_bytes) = (stats.f_blocks * stats.f_frsize, stats.f_bavail * stats.f_frsize);
        let reserve_bytes = (total_bytes / 10).clamp(192 << 20, 2 << 30).min(total_bytes / 2);
        Ok(Self { free_bytes, reserve_bytes })
    }

    /// Whether the reserve would be whole after this much more has been written.
    pub fn has_room_for(self, bytes: u64) -> bool {
        self.free_bytes >= self.reserve_bytes + bytes
    }

    /// The disk is full if it lacks room for what must still be written to it.
    pub fn note_fullness(self, needed_bytes: u64, is_full: &AtomicBool) {
        let full = !self.has_room_for(needed_bytes);
        if is_full.swap(full, Relaxed) != full {
            let news = if full { "the disk is full: puts fail" } else { "the disk has room again" };
            tracing::warn!(free = self.free_bytes, needed = self.reserve_bytes + needed_bytes, "{news}");
        }
    }
}

/// Looks whether a folder's disk is full.
pub fn note_fullness(path: &Path, is_full: &AtomicBool) -> io::Result<()> {
    Space::of(path).map(|space| space.note_fullness(0, is_full))
}

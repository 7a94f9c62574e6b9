//! Which keys `cached` transactions have read lately, so that the cache can fetch them again when they change.
//!
//! A read earns its key a few *refreshes*, and each change uses one up. So the cache fetches at most that many values
//! in vain for each read. Keys share their counts by hash, which can only move a refresh from one key to another.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use foldhash::fast::FixedState;
use parking_lot::Mutex;

use crate::key::Key;

const REFRESHES_PER_READ: u8 = 3;
/// Moving a larger value costs more than the round trip that it may save.
const LARGEST_REFRESHED_BYTES: usize = 2 << 10;
/// The most keys that may wait for a refresh.
const MOST_DUE: usize = 4096;
const CACHE_BYTES_PER_COUNT: u64 = 4 << 10;

pub(super) struct Interest {
    refreshes: Vec<AtomicU8>,
    /// Each with the size that its value had.
    due: Mutex<Vec<(Key, usize)>>,
}

impl Interest {
    pub fn new(cache_bytes: u64) -> Self {
        let counts = (cache_bytes / CACHE_BYTES_PER_COUNT).clamp(1, 1 << 18).next_power_of_two();
        Self { refreshes: (0..counts).map(|_| AtomicU8::new(0)).collect(), due: Mutex::default() }
    }

    pub fn on_read(&self, key: &Key) {
        // A load first, so that cores do not fight over the line.
        let refreshes = self.of(key);
        if refreshes.load(Relaxed) < REFRESHES_PER_READ {
            refreshes.store(REFRESHES_PER_READ, Relaxed);
        }
    }

    pub fn on_changed(&self, key: &Key, value_bytes: usize) {
        let due = &mut *self.due.lock();
        let has_room = value_bytes <= LARGEST_REFRESHED_BYTES && due.len() < MOST_DUE;
        if has_room && self.of(key).try_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok() {
            due.push((key.clone(), value_bytes));
        }
    }

    pub fn take_due(&self) -> Vec<(Key, usize)> {
        std::mem::take(&mut self.due.lock())
    }

    fn of(&self, key: &Key) -> &AtomicU8 {
        &self.refreshes[FixedState::default().hash_one(key) as usize & (self.refreshes.len() - 1)]
    }
}

//! When keys were last used, for eviction.
//!
//! Each process has a table of times, in which a key's hash is its place. Keys that share a place share its time, so a
//! cold key may look hot, and a hot one never looks cold.
//!
//! A key that hits in other nodes' caches is never asked of its replicas. So every process tells a key's holders of its
//! own reads, at most once in each `GRAIN`.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use crate::ids::PartitionId;
use crate::key::Key;
use crate::store::VERSION_OVERHEAD_BYTES;
use crate::time::Time;

const GRAIN: Duration = Duration::from_millis(50);
/// Further reads are not reported. A key that is read often is soon among the first again.
const MOST_UNREPORTED: usize = 16_384;

pub(crate) struct Recency {
    /// In grains since `origin`, plus one. It is made at the first use, so it costs nothing without eviction.
    times: OnceLock<Box<[AtomicU32]>>,
    places: usize,
    origin: Time,
    unreported: Mutex<Vec<(PartitionId, u32)>>,
    /// The largest write that has been refused since the last look.
    wanted_bytes: AtomicU64,
}

impl Recency {
    /// With a place for each key that fits in this much memory.
    pub fn new(memory_bytes: u64, now: Time) -> Self {
        let places = (memory_bytes / VERSION_OVERHEAD_BYTES).clamp(1 << 14, 1 << 26) as usize;
        let (times, unreported, wanted_bytes) = Default::default();
        Self { times, places, origin: now, unreported, wanted_bytes }
    }

    pub fn note_read(&self, key: &Key, now: Time) {
        if self.note(hash(key), now)
            && let mut unreported = self.unreported.lock()
            && unreported.len() < MOST_UNREPORTED
        {
            unreported.push((key.partition(), hash(key)));
        }
    }

    /// Each holder applies the write, so none needs to be told.
    pub fn note_write(&self, key: &Key, now: Time) {
        self.note(hash(key), now);
    }

    /// Says whether that is news.
    pub fn note(&self, hash: u32, now: Time) -> bool {
        let (place, grain) = (self.place(hash), self.grain(now));
        place.load(Relaxed) < grain && place.fetch_max(grain, Relaxed) < grain
    }

    pub fn take_unreported(&self) -> Vec<(PartitionId, u32)> {
        std::mem::take(&mut self.unreported.lock())
    }

    /// In grains. A key that has not been used since this process began is the oldest.
    pub fn age_of(&self, key: &Key, now: Time) -> u32 {
        self.grain(now).saturating_sub(self.place(hash(key)).load(Relaxed))
    }

    pub fn want_room(&self, bytes: u64) {
        self.wanted_bytes.fetch_max(bytes, Relaxed);
    }

    pub fn take_wanted_bytes(&self) -> u64 {
        self.wanted_bytes.swap(0, Relaxed)
    }

    fn place(&self, hash: u32) -> &AtomicU32 {
        let times = self.times.get_or_init(|| (0..self.places).map(|_| AtomicU32::new(0)).collect());
        &times[hash as usize % self.places]
    }

    fn grain(&self, now: Time) -> u32 {
        ((now - self.origin).as_millis() / GRAIN.as_millis()) as u32 + 1
    }
}

/// It travels between nodes, so it must never change.
fn hash(key: &Key) -> u32 {
    xxh3_64(key.encoded()) as u32
}

//! Certification against the last write sets, each a Bloom filter.
//!
//! Every core must reach the same verdict, whichever release it runs. So the hashes and the bounds here are part
//! of the stored format, which is also why the filter is not a library's.

use std::collections::VecDeque;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{Update, Verdict};
use crate::ids::VersionId;
use crate::key::Key;

/// The paper's K.
const MOST_WRITE_SETS: usize = 1 << 16;
/// Large write sets shorten the window.
const MOST_WORDS: usize = 1 << 20;
/// Keys read times write sets, past which one update would hold up all the others.
const MOST_LOOKUPS: usize = 1 << 25;
/// With these two, a lookup is wrong less than once in a billion times.
const WORDS_PER_KEY: usize = 2;
const PROBES: usize = 8;

/// What a committed update wrote.
#[derive(Serialize, Deserialize)]
pub struct WriteSet {
    version: VersionId,
    words: Box<[u64]>,
}

/// The window of write sets.
pub struct Certifier {
    /// The count that the last of them made.
    count: u64,
    window: VecDeque<WriteSet>,
    words: usize,
    counts: HashMap<VersionId, u64>,
}

pub(super) fn hash(key: &Key) -> u64 {
    xxh3_64(key.encoded())
}

fn probes(hash: u64) -> [u32; PROBES] {
    std::array::from_fn(|seed| xxh3_64_with_seed(&hash.to_le_bytes(), seed as u64) as u32)
}

impl WriteSet {
    fn of(update: &Update) -> Self {
        let mut set = Self {
            version: update.version,
            words: vec![0; WORDS_PER_KEY * update.writes.len().max(1)].into(),
        };
        for probe in update.writes.iter().flat_map(|(key, _)| probes(hash(key))) {
            let bit = set.bit(probe);
            set.words[bit / 64] |= 1 << (bit % 64);
        }
        set
    }

    fn may_have(&self, probes: &[u32; PROBES]) -> bool {
        probes.iter().map(|&probe| self.bit(probe)).all(|bit| self.words[bit / 64] >> (bit % 64) & 1 == 1)
    }

    fn bit(&self, probe: u32) -> usize {
        ((u64::from(probe) * self.words.len() as u64 * 64) >> 32) as usize
    }
}

impl Certifier {
    /// Takes up a window that was stored, oldest first.
    pub fn new(count: u64, window: Vec<WriteSet>) -> Self {
        let counts = window.iter().rev().map(|set| set.version).zip((0..=count).rev()).collect();
        Self { count, words: window.iter().map(|set| set.words.len()).sum(), window: window.into(), counts }
    }

    /// How many updates have committed.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// The count before the window's first write set.
    pub fn window_start(&self) -> u64 {
        self.count - self.window.len() as u64
    }

    /// The verdict on an update that must not be applied: it conflicts, or a copy of it has committed.
    pub fn check(&self, update: &Update) -> Option<Verdict> {
        if let Some(&count) = self.counts.get(&update.version) {
            return Some(Verdict::Committed(count));
        }
        let concurrent = self.count.saturating_sub(update.snapshot) as usize;
        if concurrent > self.window.len() || concurrent * update.reads.len() > MOST_LOOKUPS {
            return Some(Verdict::TooOld);
        }
        let reads = Vec::from_iter(update.reads.iter().copied().map(probes));
        let mut newest_first = self.window.iter().rev().take(concurrent);
        let back = newest_first.position(|set| reads.iter().any(|probes| set.may_have(probes)))?;
        Some(Verdict::Beaten(self.count - back as u64))
    }

    /// Counts an update that has passed, and gives its write set to store.
    pub fn commit(&mut self, update: &Update) -> &WriteSet {
        let set = WriteSet::of(update);
        (self.count, self.words) = (self.count + 1, self.words + set.words.len());
        self.counts.insert(set.version, self.count);
        while (self.window.len() >= MOST_WRITE_SETS || self.words > MOST_WORDS)
            && let Some(oldest) = self.window.pop_front()
        {
            self.words -= oldest.words.len();
            self.counts.remove(&oldest.version);
        }
        self.window.push_back_mut(set)
    }
}

//! The keys that one client has yet to be told to drop. When they are too many, it is told to drop everything.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use gmu_engine::Key;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// This much may wait for a client even when the node's backlog is full, so that one which keeps up loses nothing.
const FREE_BYTES: usize = 2 << 10;
/// What a key counts for, besides its own bytes.
const KEY_BYTES: usize = 64;

/// What a client must drop from its cache.
#[derive(Debug, PartialEq)]
pub enum Stale {
    /// At least one.
    Keys(Vec<Key>),
    /// Any key may have changed.
    Everything,
}

/// What waits for one client.
pub struct StaleQueue {
    contents: Mutex<Contents>,
    filled: Notify,
    backlog: Arc<Backlog>,
}

/// What waits in all the queues of a node.
pub(super) struct Backlog {
    bytes: AtomicUsize,
    limit_bytes: usize,
}

#[derive(Default)]
struct Contents {
    keys: VecDeque<Key>,
    bytes: usize,
    /// It goes before the keys.
    is_everything: bool,
}

impl Backlog {
    pub fn new(limit_bytes: usize) -> Self {
        Self { bytes: AtomicUsize::new(0), limit_bytes }
    }
}

impl StaleQueue {
    pub(super) fn new(backlog: Arc<Backlog>) -> Self {
        Self { contents: Mutex::default(), filled: Notify::new(), backlog }
    }

    /// Never waits for the client.
    pub fn push(&self, stale: Stale) {
        match stale {
            Stale::Keys(keys) => keys.into_iter().for_each(|key| self.push_key(key)),
            Stale::Everything => {
                self.contents.lock().is_everything = true;
                self.filled.notify_one();
            }
        }
    }

    pub(super) fn push_key(&self, key: Key) {
        let mut contents = self.contents.lock();
        if contents.bytes > FREE_BYTES && self.backlog.bytes.load(Relaxed) > self.backlog.limit_bytes {
            self.backlog.bytes.fetch_sub(contents.bytes, Relaxed);
            *contents = Contents { is_everything: true, ..Contents::default() };
            return;
        } else if contents.keys.is_empty() {
            self.filled.notify_one();
        }
        contents.bytes += weight(&key);
        self.backlog.bytes.fetch_add(weight(&key), Relaxed);
        contents.keys.push_back(key);
    }

    /// Takes the oldest keys, until they have `most_bytes`.
    pub fn take(&self, most_bytes: usize) -> Option<Stale> {
        let mut contents = self.contents.lock();
        if std::mem::take(&mut contents.is_everything) {
            return Some(Stale::Everything);
        }
        let mut keys = vec![contents.keys.pop_front()?];
        let mut bytes = weight(&keys[0]);
        while bytes < most_bytes
            && let Some(key) = contents.keys.pop_front()
        {
            bytes += weight(&key);
            keys.push(key);
        }
        contents.bytes -= bytes;
        self.backlog.bytes.fetch_sub(bytes, Relaxed);
        if contents.keys.is_empty() {
            contents.keys.shrink_to(16);
        }
        Some(Stale::Keys(keys))
    }

    /// Whether nothing waits.
    pub fn is_empty(&self) -> bool {
        let contents = self.contents.lock();
        contents.keys.is_empty() && !contents.is_everything
    }

    /// Returns when something waits.
    pub async fn filled(&self) {
        while self.is_empty() {
            self.filled.notified().await;
        }
    }
}

impl Drop for StaleQueue {
    fn drop(&mut self) {
        self.backlog.bytes.fetch_sub(self.contents.get_mut().bytes, Relaxed);
    }
}

/// What a key counts for in a queue, or in the table of tracked keys.
pub(super) fn weight(key: &Key) -> usize {
    KEY_BYTES + key.as_bytes().len()
}

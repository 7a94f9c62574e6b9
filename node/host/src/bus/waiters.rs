//! This node's clients that wait for keys to change.
//!
//! **The rule:** a waiter sleeps only after a try that found nothing, and that began when every node already knew of
//! its interest. So any commit that the try has missed is announced to it.
//!
//! Waiters that would take the same elements form a *line*. A change wakes only the first of each line, and a waiter
//! that leaves with a wake which it has not shown to be spent hands it to the next.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Instant;

use bytes::Bytes;
use tokio::sync::Notify;

use super::{Bus, Interest, LINGER, Topic};

#[derive(Default)]
pub(super) struct Waiters {
    keys: HashMap<Topic, Awaited>,
    last_id: u64,
}

#[derive(Default)]
struct Awaited {
    /// The waiters of each line, by their order of arrival. Those who take nothing are under none, and all wake.
    lines: HashMap<Option<Bytes>, BTreeMap<u64, Arc<Wakeup>>>,
    interest: Interest,
    /// When a waiter last left.
    left_at: Option<Instant>,
}

#[derive(Default)]
struct Wakeup {
    wakes: AtomicU64,
    woken: Notify,
}

/// One client's place among the waiters, until it is dropped.
pub struct Waiter {
    bus: Arc<Bus>,
    id: u64,
    keys: Vec<Topic>,
    line: Option<Bytes>,
    wakeup: Arc<Wakeup>,
    /// The wakes before its last try began, and before the last one that found nothing.
    tried_at: u64,
    spent: u64,
    is_known: bool,
}

impl Waiters {
    pub fn wake(&self, key: &Topic) {
        self.keys.get(key).into_iter().for_each(Awaited::wake);
    }

    pub fn wake_all(&self) {
        self.keys.values().for_each(Awaited::wake);
    }
}

impl Awaited {
    fn wake(&self) {
        for (line, wakeups) in &self.lines {
            wakeups
                .values()
                .take(if line.is_some() { 1 } else { usize::MAX })
                .for_each(|wakeup| wakeup.wake());
        }
    }
}

impl Wakeup {
    fn wake(&self) {
        self.wakes.fetch_add(1, SeqCst);
        self.woken.notify_one();
    }
}

impl Bus {
    /// Ends the interest in keys that nobody has waited for lately.
    pub fn forget_idle_keys(&self) {
        self.waiters.lock().keys.retain(|key, awaited| {
            let is_idle = awaited.lines.is_empty() && awaited.left_at.is_some_and(|at| at.elapsed() > LINGER);
            if is_idle {
                self.routes.lock().set_interest(None, key, 0);
            }
            !is_idle
        });
    }
}

impl Waiter {
    /// Joins the waiters before the first try, and sends nothing. One that takes nothing has no line.
    pub fn new(bus: Arc<Bus>, mut keys: Vec<Topic>, line: Option<Bytes>) -> Self {
        keys.sort_unstable();
        keys.dedup();
        let (wakeup, mut all, mut is_known) = (Arc::<Wakeup>::default(), bus.waiters.lock(), true);
        all.last_id += 1;
        let id = all.last_id;
        for key in &keys {
            let awaited = all.keys.entry(key.clone()).or_default();
            awaited.lines.entry(line.clone()).or_default().insert(id, wakeup.clone());
            is_known &= awaited.interest == Interest::Confirmed;
        }
        drop(all);
        Self { bus, id, keys, line, wakeup, tried_at: 0, spent: 0, is_known }
    }

    /// Whether the other nodes announce its keys to this one. If not, it must not sleep.
    pub fn is_known(&self) -> bool {
        self.is_known
    }

    /// Makes them do so. It must then try once more.
    pub async fn make_known(&mut self) {
        self.advance(Interest::Untold, Interest::Told);
        self.bus.confirm().await;
        self.advance(Interest::Told, Interest::Confirmed);
        self.is_known = true;
    }

    fn advance(&self, from: Interest, to: Interest) {
        let mut all = self.bus.waiters.lock();
        for key in &self.keys {
            if let Some(awaited) = all.keys.get_mut(key).filter(|awaited| awaited.interest == from) {
                awaited.interest = to;
                if from == Interest::Untold {
                    self.bus.routes.lock().set_interest(None, key, 1);
                }
            }
        }
    }

    /// A try is about to begin.
    pub fn note_try(&mut self) {
        self.tried_at = self.wakeup.wakes.load(SeqCst);
    }

    /// That try has found nothing, so the wakes before it are spent.
    pub fn note_nothing_found(&mut self) {
        self.spent = self.tried_at;
    }

    /// That try has failed, perhaps for a key that the next in line does not need. So that one tries too.
    pub fn note_failure(&self) {
        let all = self.bus.waiters.lock();
        let lines = self.keys.iter().filter_map(|key| all.keys.get(key)?.lines.get(&self.line));
        lines.filter_map(|wakeups| wakeups.range(self.id + 1..).next()).for_each(|(_, next)| next.wake());
    }

    /// Returns when there is a reason to try again.
    pub async fn woken(&self) {
        while !self.has_wake() {
            self.wakeup.woken.notified().await;
        }
    }

    fn has_wake(&self) -> bool {
        self.wakeup.wakes.load(SeqCst) > self.spent
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        let mut all = self.bus.waiters.lock();
        for key in &self.keys {
            let Some(awaited) = all.keys.get_mut(key) else { continue };
            let wakeups = awaited.lines.entry(self.line.clone()).or_default();
            wakeups.remove(&self.id);
            match wakeups.values().next() {
                Some(next) if self.line.is_some() && self.has_wake() => next.wake(),
                Some(_) => {}
                None => drop(awaited.lines.remove(&self.line)),
            }
            awaited.left_at = Some(Instant::now());
            if awaited.lines.is_empty() && awaited.interest == Interest::Untold {
                all.keys.remove(key);
            }
        }
    }
}

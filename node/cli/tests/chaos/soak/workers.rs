//! The threads of the workloads, with their pace and their counts of progress.

use std::collections::BTreeMap;
use std::panic::resume_unwind;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::cluster::until;

/// How long a job or a change may be under way before it counts as lost.
pub const LOST_AFTER: Duration = Duration::from_secs(90);

pub struct Workers {
    run: Arc<Run>,
    threads: Vec<JoinHandle<()>>,
}

/// What all the threads share.
pub struct Run {
    began: Instant,
    is_stopping: AtomicBool,
    counts: Mutex<BTreeMap<&'static str, u64>>,
}

impl Workers {
    pub fn new() -> Self {
        let run =
            Run { began: Instant::now(), is_stopping: AtomicBool::new(false), counts: Mutex::default() };
        Self { run: run.into(), threads: Vec::new() }
    }

    /// `counts` names what the thread will count. Each must rise after every fault.
    pub fn spawn(&mut self, counts: &[&'static str], work: impl FnOnce(&Run) + Send + 'static) {
        counts.iter().for_each(|what| self.run.count(what, 0));
        let run = self.run.clone();
        self.threads.push(thread::spawn(move || work(&run)));
    }

    pub fn counts(&self) -> BTreeMap<&'static str, u64> {
        self.run.counts.lock().unwrap().clone()
    }

    /// Waits until every count has risen.
    pub async fn progress(&mut self) {
        for (what, before) in self.counts() {
            until(&format!("there are more {what}"), async || {
                self.join_finished();
                self.counts()[what] > before
            })
            .await;
        }
    }

    pub async fn stop(mut self) {
        self.run.is_stopping.store(true, SeqCst);
        until("the workloads have ended", async || {
            self.join_finished();
            self.threads.is_empty()
        })
        .await;
    }

    /// A thread's failure becomes the test's.
    fn join_finished(&mut self) {
        for thread in self.threads.extract_if(.., |thread| thread.is_finished()) {
            thread.join().unwrap_or_else(|panic| resume_unwind(panic));
        }
    }
}

impl Run {
    pub fn count(&self, what: &'static str, more: usize) {
        *self.counts.lock().unwrap().entry(what).or_default() += more as u64;
    }

    /// Sleeps until the next multiple of `period`, and gives its number, or None when the run is over. So a rate does
    /// not depend on how fast the nodes answer, and threads with the same period act at the same moments.
    pub fn next_tick(&self, period: Duration) -> Option<usize> {
        let elapsed = self.began.elapsed();
        let tick = (elapsed.as_micros() / period.as_micros()) as u32 + 1;
        thread::sleep(period * tick - elapsed);
        (!self.is_stopping.load(SeqCst)).then_some(tick as usize)
    }
}

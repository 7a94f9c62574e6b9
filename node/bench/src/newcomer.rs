//! A vnode that joins during a run, and is measured apart.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use gmu_engine::Source;
use gmu_server::Handle;
use serde::Serialize;

pub struct Newcomer {
    pub vnode: Handle,
    /// Its drivers' commits since the last sample.
    pub commits: Arc<AtomicU64>,
    remote_reads: u64,
}

/// Both are per second.
#[derive(Clone, Copy, Serialize)]
pub struct Rates {
    pub throughput: f64,
    pub remote_reads: f64,
}

impl Newcomer {
    pub fn new(vnode: Handle) -> Self {
        Self { vnode, commits: Arc::default(), remote_reads: 0 }
    }

    pub fn sample(&mut self, elapsed: Duration) -> Rates {
        let before = std::mem::replace(
            &mut self.remote_reads,
            self.vnode.services().metrics.counts().reads[Source::Remote as usize],
        );
        let rate = |count: u64| count as f64 / elapsed.as_secs_f64();
        Rates {
            throughput: rate(self.commits.swap(0, Relaxed)),
            remote_reads: rate(self.remote_reads - before),
        }
    }
}

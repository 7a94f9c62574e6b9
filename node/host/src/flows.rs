//! Counts the requests of each client connection, so that a busy node can ask some of them to move.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::Mutex;

/// All the client connections of a node.
pub struct Flows {
    requests: Arc<AtomicU64>,
    /// As of the last sample.
    requests_per_second: AtomicU64,
    sampled: Mutex<Sampled>,
}

struct Sampled {
    at: Instant,
    requests: u64,
    open: Vec<Weak<Flow>>,
}

/// One connection, until it is dropped.
pub struct Flow {
    /// Whether it speaks the Redis protocol.
    pub is_redis: bool,
    /// Since the last sample.
    requests: AtomicU64,
    of_node: Arc<AtomicU64>,
    should_move: AtomicBool,
}

impl Default for Flows {
    fn default() -> Self {
        let sampled = Mutex::new(Sampled { at: Instant::now(), requests: 0, open: Vec::new() });
        Self { requests: Arc::default(), requests_per_second: AtomicU64::new(0), sampled }
    }
}

impl Flows {
    /// For a connection that has just been accepted.
    pub fn open(&self, is_redis: bool) -> Arc<Flow> {
        let (requests, should_move) = Default::default();
        let flow = Arc::new(Flow { is_redis, requests, of_node: self.requests.clone(), should_move });
        self.sampled.lock().open.push(Arc::downgrade(&flow));
        flow
    }

    /// The node's rate, as of the last sample.
    pub fn requests_per_second(&self) -> u64 {
        self.requests_per_second.load(Relaxed)
    }

    /// Each open connection with its rate since the last call. Those that were asked to move no longer need to.
    pub fn sample(&self) -> Vec<(Arc<Flow>, f64)> {
        let (mut sampled, requests) = (self.sampled.lock(), self.requests.load(Relaxed));
        let seconds = std::mem::replace(&mut sampled.at, Instant::now()).elapsed().as_secs_f64();
        let new = requests - std::mem::replace(&mut sampled.requests, requests);
        self.requests_per_second.store((new as f64 / seconds).round() as u64, Relaxed);
        sampled.open.retain(|flow| flow.strong_count() > 0);
        let with_rate = |flow: Arc<Flow>| {
            flow.should_move.store(false, Relaxed);
            let rate = flow.requests.swap(0, Relaxed) as f64 / seconds;
            (flow, rate)
        };
        sampled.open.iter().filter_map(Weak::upgrade).map(with_rate).collect()
    }
}

impl Flow {
    /// Counts requests.
    pub fn count(&self, requests: u64) {
        self.requests.fetch_add(requests, Relaxed);
        self.of_node.fetch_add(requests, Relaxed);
    }

    /// It should end at the next point where its client loses nothing by connecting again.
    pub fn ask_to_move(&self) {
        self.should_move.store(true, Relaxed);
    }

    /// Whether it has been asked to.
    pub fn should_move(&self) -> bool {
        self.should_move.load(Relaxed)
    }
}

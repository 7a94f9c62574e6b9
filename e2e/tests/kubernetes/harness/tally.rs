//! What the workers of a load have seen so far.

use std::fmt;
use std::time::{Duration, Instant};

use gmu_client::{Error, ErrorKind};

use super::bank::{Failure, TELLERS};

/// The tellers come first, then the auditors of fresh and of cached snapshots.
#[derive(Clone)]
pub struct Tally {
    pub workers: [Worker; TELLERS + 2],
    anomalies: Vec<String>,
    failures: Vec<Error>,
}

#[derive(Clone, Copy)]
pub struct Worker {
    pub successes: i64,
    /// Requests that may have committed.
    pub in_doubt: i64,
    last_success: Instant,
    longest_pause: Duration,
}

impl Tally {
    pub fn new() -> Self {
        let worker =
            Worker { successes: 0, in_doubt: 0, last_success: Instant::now(), longest_pause: Duration::ZERO };
        Self { workers: [worker; _], anomalies: Vec::new(), failures: Vec::new() }
    }

    pub fn record(&mut self, worker: usize, outcome: Result<(), Failure>) {
        let worker = &mut self.workers[worker];
        match outcome {
            Ok(()) => {
                worker.successes += 1;
                worker.longest_pause = worker.longest_pause.max(worker.last_success.elapsed());
                worker.last_success = Instant::now();
            }
            Err(Failure::Request(error)) => {
                worker.in_doubt += i64::from(error.kind() == ErrorKind::Unknown);
                self.failures.push(error);
            }
            Err(Failure::Anomaly(anomaly)) => self.anomalies.push(anomaly),
        }
    }

    #[track_caller]
    pub fn assert_no_anomaly(&self) {
        assert!(
            self.anomalies.is_empty(),
            "{} anomalies; the first: {}",
            self.anomalies.len(),
            self.anomalies[0]
        );
    }

    #[track_caller]
    pub fn assert_no_failure(&self) {
        assert!(
            self.failures.is_empty(),
            "{} requests failed; the first: {}",
            self.failures.len(),
            self.failures[0]
        );
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (tellers, auditors) = self.workers.split_at(TELLERS);
        for (workers, work) in [(tellers, "transfers"), (auditors, "snapshots")] {
            let count: i64 = workers.iter().map(|worker| worker.successes).sum();
            let pause = workers.iter().map(|worker| worker.longest_pause).max().unwrap_or_default();
            write!(f, "{count} {work} (longest pause {} ms), ", pause.as_millis())?;
        }
        write!(f, "{} failed", self.failures.len())
    }
}

//! When one call tries again, and when it gives up.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::time::{Instant, sleep_until};

use crate::{Error, ErrorKind};

/// A conflict lasts about one commit, so these pauses only spread the contenders.
const ABORT_PAUSE: Pause = Pause { first: Duration::from_micros(500), longest: Duration::from_millis(16) };
const OUTAGE_PAUSE: Pause = Pause { first: Duration::from_millis(2), longest: Duration::from_millis(200) };

struct Pause {
    first: Duration,
    longest: Duration,
}

/// The tries of one call.
pub(crate) struct Retries {
    began: SystemTime,
    deadline: Instant,
    aborts: u32,
    outages: u32,
    last: Option<Error>,
}

impl Retries {
    pub fn new(timeout: Duration) -> Self {
        Self {
            began: SystemTime::now(),
            deadline: Instant::now() + timeout,
            aborts: 0,
            outages: 0,
            last: None,
        }
    }

    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    pub fn count(&self) -> u32 {
        self.aborts.saturating_add(self.outages)
    }

    pub fn began_unix_micros(&self) -> u64 {
        self.began.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64)
    }

    /// Waits until the next try is due, or returns the error that the call ends with. The caller must
    /// have settled or noted any doubt that `error` raised.
    pub async fn after(&mut self, error: Error) -> Result<(), Error> {
        if !error.is_retryable() {
            return Err(error);
        }
        if Instant::now() >= self.deadline {
            // The deadline cut this try short, so the one before it says more.
            return Err(self.last.take().unwrap_or(error).settled());
        }
        let pause = self.next_pause(error.kind());
        let due = Instant::now() + pause;
        if due >= self.deadline {
            return Err(error.settled());
        }
        self.last = Some(error);
        if !pause.is_zero() {
            sleep_until(due).await;
        }
        Ok(())
    }

    fn next_pause(&mut self, kind: ErrorKind) -> Duration {
        let (count, pause) = match kind {
            ErrorKind::Aborted => (&mut self.aborts, ABORT_PAUSE),
            _ => (&mut self.outages, OUTAGE_PAUSE),
        };
        *count += 1;
        if *count == 1 {
            return Duration::ZERO;
        }
        let ceiling = pause.first.saturating_mul(2u32.saturating_pow(*count)).min(pause.longest);
        ceiling.mul_f64(0.5 + fastrand::f64() / 2.0)
    }
}

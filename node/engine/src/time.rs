//! Time as one node measures it. Two nodes' clocks share no origin, and their rates may differ a little.

use std::ops::{Add, Sub};
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::limits::RESEND_AFTER;

/// The engine stays correct while no clock runs faster than another by more than one part in this many.
const DRIFT_DIVISOR: u32 = 16;

/// Microseconds on a clock that never goes back and that keeps running while the process is paused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(pub i64);

impl Time {
    pub(crate) const LONG_AGO: Self = Self(i64::MIN / 4);
    pub(crate) const NEVER: Self = Self(i64::MAX / 4);

    /// The earliest that another clock can have shown at `self`, if it showed at least `theirs` at `ours`.
    pub(crate) fn translate(self, ours: Self, theirs: Self) -> Self {
        let elapsed = self.0 - ours.0;
        Self(theirs.0.saturating_add(elapsed - elapsed.abs() / i64::from(DRIFT_DIVISOR)))
    }
}

/// How long to wait to be sure that `span` has passed on another node's clock.
pub(crate) fn allowing_drift(span: Duration) -> Duration {
    span + span / DRIFT_DIVISOR
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_micros().try_into().unwrap_or(i64::MAX)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(span.as_micros().try_into().unwrap_or(i64::MAX)))
    }
}

impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0).max(0) as u64)
    }
}

/// A time that the node writes and readers on other threads read.
pub(crate) struct SharedTime(AtomicI64);

impl SharedTime {
    pub fn new(time: Time) -> Self {
        Self(AtomicI64::new(time.0))
    }

    pub fn get(&self) -> Time {
        Time(self.0.load(Ordering::SeqCst))
    }

    pub fn set(&self, time: Time) {
        self.0.store(time.0, Ordering::SeqCst);
    }
}

/// When to send an unanswered message again.
pub(crate) struct Resend {
    at: Time,
    wait: Duration,
}

impl Resend {
    /// A large message gets longer, so that its copies do not clog the link that it is still crossing.
    pub fn new(now: Time, bytes: usize) -> Self {
        let wait = RESEND_AFTER + Duration::from_micros(bytes as u64 / 16);
        Self { at: now + wait, wait }
    }

    /// Says whether it is time, and if so starts a longer wait.
    pub fn is_due(&mut self, now: Time) -> bool {
        let due = now >= self.at;
        if due {
            self.wait = (self.wait * 3 / 2).min(self.wait.max(4 * RESEND_AFTER));
            self.at = now + self.wait;
        }
        due
    }
}

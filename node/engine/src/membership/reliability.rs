//! Whether a peer that is alive is also worth having in the view.
//!
//! A peer *limps* if its heartbeats keep coming late without ever stopping for a whole failover. Every commit that
//! needs it then waits, so the others are better off without it. Late time fills a bucket that drains at a quarter of
//! real time, and the peer limps when the bucket holds a failover's worth. A node that is stopped for 1.5 s at a time
//! adds 1.1 s and drains 0.4 s with each stop, so it is found out at the third. One stop is never enough.
//!
//! Each time that a peer drops out of the view unannounced is a *strike*. It returns at once after the first, and after
//! each further one must first be steady for twice as long as before.

use std::time::Duration;

use crate::pace::Pace;
use crate::time::Time;

/// The wait after the second strike.
const FIRST_PROBATION: Duration = Duration::from_secs(1);
/// After this many, the wait is 64 s and grows no more.
const MOST_STRIKES: u32 = 8;
/// Each such time in the view takes one strike away.
const FORGIVE_AFTER: Duration = Duration::from_secs(30);
const DRAIN_DIVISOR: u32 = 4;

#[derive(Clone, Copy)]
pub(super) struct Reliability {
    lateness: Duration,
    /// The time since the last heartbeat in which this node was itself stopped, and could not listen.
    excused: Duration,
    limps_until: Time,
    /// Since when its heartbeats have come in time.
    steady_since: Time,
    strikes: u32,
    admitted_at: Time,
}

impl Reliability {
    pub fn new(now: Time) -> Self {
        let (lateness, excused, strikes) = Default::default();
        Self { lateness, excused, limps_until: Time::LONG_AGO, steady_since: now, strikes, admitted_at: now }
    }

    pub fn excuse(&mut self, stopped_for: Duration) {
        self.excused += stopped_for;
    }

    /// `gap` is the time since the heartbeat before, or none if that was another process's.
    pub fn on_heartbeat(&mut self, gap: Option<Duration>, pace: Pace, now: Time) {
        let excused = std::mem::take(&mut self.excused);
        let Some(gap) = gap.map(|gap| gap.saturating_sub(excused)).filter(|&gap| gap < pace.failover) else {
            // An absence is judged by strikes.
            self.steady_since = now;
            return;
        };
        let late = gap.saturating_sub(2 * pace.heartbeat());
        self.lateness = (self.lateness + late).saturating_sub(gap / DRAIN_DIVISOR).min(pace.failover);
        if self.lateness == pace.failover {
            (self.limps_until, self.steady_since) = (now + 2 * pace.failover, now);
        }
    }

    pub fn on_admitted(&mut self, now: Time) {
        self.admitted_at = now;
    }

    pub fn on_dropped_out(&mut self, now: Time) {
        let forgiven =
            ((now - self.admitted_at).as_secs() / FORGIVE_AFTER.as_secs()).min(MOST_STRIKES.into());
        self.strikes = (self.strikes.saturating_sub(forgiven as u32) + 1).min(MOST_STRIKES);
    }

    pub fn limps(&self, now: Time) -> bool {
        now < self.limps_until
    }

    /// Only for a peer outside the view.
    pub fn is_on_probation(&self, now: Time) -> bool {
        self.strikes >= 2 && now - self.steady_since < FIRST_PROBATION * (1 << (self.strikes - 2))
    }
}

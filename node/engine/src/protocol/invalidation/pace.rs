//! How often an adaptive link sends invalidations that no other message would carry.
//!
//! Such an invalidation costs one message, and a read that misses only because the invalidations lag costs two and a
//! wait. So the interval shrinks while those misses outnumber the invalidations, and grows while they are far fewer.

use std::time::Duration;

use crate::time::Time;

const SHORTEST_INTERVAL: Duration = Duration::from_millis(1);
const TUNE_EVERY: Duration = Duration::from_millis(200);
const QUIET_AFTER: Duration = Duration::from_secs(2);

pub(super) struct LinkPace {
    pub interval: Duration,
    wanted_at: Time,
    tuned_at: Time,
    /// Since then.
    pub invalidations: u32,
    pub needless_misses: u32,
}

impl LinkPace {
    pub fn new(interval: Duration, now: Time) -> Self {
        Self { interval, wanted_at: Time::LONG_AGO, tuned_at: now, invalidations: 0, needless_misses: 0 }
    }

    /// The peer has read from this node, or from its cache of this node's keys.
    pub fn note_demand(&mut self, now: Time) {
        self.wanted_at = now;
    }

    pub fn is_quiet(&self, now: Time) -> bool {
        now - self.wanted_at >= QUIET_AFTER
    }

    pub fn tune(&mut self, longest: Duration, now: Time) {
        if now - self.tuned_at < TUNE_EVERY {
            return;
        }
        if self.needless_misses > self.invalidations {
            self.interval /= 2;
        } else if self.needless_misses * 3 <= self.invalidations {
            self.interval += self.interval / 2;
        }
        self.interval = self.interval.max(SHORTEST_INTERVAL).min(longest);
        (self.tuned_at, self.invalidations, self.needless_misses) = (now, 0, 0);
    }
}

//! The periods of failure detection. All follow from the cluster's `failoverAfter`.

use std::time::Duration;

use gmu_intent::DEFAULT_FAILOVER;

use crate::limits::{HEARTBEAT, LEASE};
use crate::view::Goal;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Pace {
    /// The silence after which a peer is left out of the next view.
    pub failover: Duration,
}

impl Default for Pace {
    fn default() -> Self {
        Self { failover: DEFAULT_FAILOVER }
    }
}

impl Pace {
    pub fn of(goal: &Goal) -> Self {
        goal.failover_after.map_or_else(Self::default, |failover| Self { failover })
    }

    pub fn heartbeat(self) -> Duration {
        (self.failover / 10).min(HEARTBEAT)
    }

    /// It ends before the failover does, so that the next epoch need not wait for it.
    pub fn lease(self) -> Duration {
        (self.failover * 3 / 4).min(LEASE)
    }

    /// The term of a read lease. With clock drift and a tick added, it is still shorter than a node's own lease.
    pub fn read_lease(self) -> Duration {
        self.lease() * 2 / 3
    }

    /// A node that was stopped for this long has not listened, so it accuses nobody for twice as long.
    pub fn stall(self) -> Duration {
        self.failover.min(DEFAULT_FAILOVER) / 4
    }
}

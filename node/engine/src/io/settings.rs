//! What a driver tells a node about its cluster and its machine.

use std::time::Duration;

use gmu_intent::{CacheSettings, ClusterVersion, Strategy};

use crate::ids::Epoch;
use crate::pace::Pace;
use crate::view::Goal;

/// The settings of a running node. Any but `volatile` and `newest_version` may change.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// Who should hold what.
    pub goal: Goal,
    /// How long a member may stay away before others take over its partitions.
    pub replace_after: Duration,
    /// Partitions that were lost by this epoch start again: from their newest stale copy, or else empty.
    pub accept_data_loss: Option<Epoch>,
    /// There is no disk, so the node asks for no writes.
    pub volatile: bool,
    /// The cache of remote keys.
    pub cache: CacheSettings,
    /// Past this the node refuses to store more.
    pub data_limit_bytes: u64,
    /// Past this it collects old versions before their time.
    pub garbage_limit_bytes: u64,
    /// The disk has room for deletes only.
    pub disk_full: bool,
    /// The highest cluster version that it supports. Only the simulator has nodes that stop short of the newest.
    pub newest_version: ClusterVersion,
    /// The cluster's version must not rise.
    pub hold_version: bool,
}

impl Settings {
    /// How often the node wants [`Input::Tick`](super::Input::Tick).
    pub fn tick_interval(&self) -> Duration {
        let usual = (Pace::of(&self.goal).heartbeat() / 4).min(self.cache.max_staleness / 4);
        let batched = if self.cache.strategy == Strategy::Batch { self.cache.batch_interval } else { usual };
        let lock_wait = Some(self.goal.rules.lock_wait() / 2).filter(|wait| !wait.is_zero());
        usual.min(batched).min(lock_wait.unwrap_or(usual)).max(Duration::from_millis(1))
    }
}

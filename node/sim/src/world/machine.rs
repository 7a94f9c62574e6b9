//! A simulated machine, and the node process on it.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::channel::oneshot;
use gmu_engine::node::{EpochReader, Input, Node, RequestId, Response, RunId, Settings, Time};

use super::Release;
use super::disk::Disk;

pub struct Machine {
    pub disk: Disk,
    /// What its intent file says.
    pub settings: Settings,
    /// What its next process runs.
    pub release: Release,
    pub process: Option<Process>,
    /// When its disk will have finished the syncs that were asked of it.
    pub disk_busy_until: u64,
    /// How far its wall clock is ahead.
    pub wall_offset: u64,
}

pub struct Process {
    pub run: RunId,
    pub release: Release,
    pub node: Node,
    pub clock: Clock,
    pub reader: Option<Arc<EpochReader>>,
    pub waiting: BTreeMap<RequestId, oneshot::Sender<Response>>,
    /// Set while it is paused: what has arrived meanwhile.
    pub backlog: Option<Vec<Input>>,
}

#[derive(Clone, Copy)]
pub struct Clock {
    pub origin: i64,
    /// How much too fast it runs, in thousandths.
    pub drift: i64,
}

impl Clock {
    pub fn at(self, now: u64) -> Time {
        Time(self.origin + now as i64 * (1000 + self.drift) / 1000)
    }
}

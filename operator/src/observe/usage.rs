//! How much data the whole cluster has, worked out from the nodes that answered.

use super::{Observed, Reading};
use crate::names::Names;

#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub keys: u64,
    /// The memory that one copy of all keys takes. It comes from the mean size of a partition, so a dead member
    /// does not block its own removal.
    pub copy_bytes: f64,
    /// The same, from the node whose partitions are smallest. While partitions move, nodes hold data that the view
    /// does not credit them with, and `copy_bytes` is too high.
    pub least_copy_bytes: f64,
    /// The most data that one node holds.
    pub most_bytes: u64,
    /// The largest part of its room for data that a node uses.
    pub fullness: f64,
    /// The smallest room for data of any node.
    pub room: u64,
}

impl Usage {
    /// Nodes stop copying partitions at this part of their room, and keep the rest for writes.
    pub const COPY_LIMIT: f64 = 0.9;

    /// None unless a node that holds partitions has answered.
    pub fn of(names: &Names, observed: &Observed) -> Option<Self> {
        let partitions = observed.summary.as_ref()?.partitions as f64;
        let holders = (observed.readings.iter())
            .map(|(&ordinal, reading)| (observed.partitions_of(names, ordinal) as f64 / partitions, reading))
            .filter(|(share, _)| *share > 0.0);
        let copies: f64 = holders.clone().map(|(share, _)| share).sum();
        let per_copy = |amount: fn(&Reading) -> u64| {
            holders.clone().map(|(_, it)| amount(it) as f64).sum::<f64>() / copies
        };
        let memories = observed.readings.values().map(|reading| reading.memory);
        let fullness = memories.clone().map(|it| it.data_bytes as f64 / it.data_limit_bytes.max(1) as f64);
        Some(Self {
            keys: per_copy(|it| it.keys).round() as u64,
            copy_bytes: per_copy(|it| it.memory.data_bytes),
            least_copy_bytes: (holders.clone())
                .map(|(share, it)| it.memory.data_bytes as f64 / share)
                .reduce(f64::min)?,
            most_bytes: memories.clone().map(|it| it.data_bytes).max()?,
            fullness: fullness.reduce(f64::max)?,
            room: memories.map(|it| it.data_limit_bytes).min()?,
        })
    }

    /// The part of the keys that each of so many members holds, on average.
    pub fn share(members: usize, replication_factor: usize) -> f64 {
        (replication_factor as f64 / members.max(1) as f64).min(1.0)
    }

    /// The part of the keys that each survivor holds once a lost member's copies are made again. None if no copy
    /// would be made: there is none to copy from, or every survivor has every key.
    pub fn share_after_loss(members: usize, replication_factor: usize) -> Option<f64> {
        (2..members).contains(&replication_factor).then(|| Self::share(members - 1, replication_factor))
    }
}

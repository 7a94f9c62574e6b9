//! Whether the data would fit in memory after a change.

use std::collections::BTreeMap;

use super::shape::Shape;
use super::{Note, Reason};
use crate::desired::Desired;
use crate::observe::Observed;
use crate::quantity;

/// Partitions differ in size, so the fullest node holds somewhat more than its share.
const IMBALANCE: f64 = 1.15;

/// Why the change from `current` to `wish` must be held, if it must.
pub fn check(desired: &Desired, observed: &Observed, current: Shape, wish: Shape) -> Option<Note> {
    // Before the first view there is nobody to ask.
    let summary = observed.summary.as_ref()?;
    if !adds_load(desired, observed, current, wish) {
        return None;
    }
    let change = format!("{} members with a replication factor of {}", wish.staying, wish.replication_factor);
    let limit = observed.memory.range(..wish.staying).map(|(_, memory)| memory.data_limit_bytes).min();
    let Some((limit, partition_bytes)) = limit.zip(bytes_per_partition(desired, observed)) else {
        let message =
            format!("cannot tell whether the data fits on {change}: too few nodes report their memory");
        return Some(Note::new(Reason::MemoryUnknown, message));
    };
    let one_copy = partition_bytes * summary.partitions as f64;
    let needed = (one_copy * (largest_share(observed, wish) * IMBALANCE).min(1.0)) as u64;
    (needed > limit).then(|| {
        // The estimate stays out of the message, where each change would cost a write of the status.
        let message = format!(
            "the data does not fit on {change}, where a node has room for {}: \
             add members, raise the memory limit or delete keys",
            quantity::display(limit)
        );
        Note::new(Reason::InsufficientMemory, message)
    })
}

/// Members that never took a partition, such as unschedulable ones, leave nothing behind.
fn adds_load(desired: &Desired, observed: &Observed, current: Shape, wish: Shape) -> bool {
    let more_copies = wish.replication_factor > current.replication_factor;
    let hands_over = (wish.staying..current.staying).any(|it| observed.partitions_of(&desired.names, it) > 0);
    let share_grows = wish.replication_factor * current.staying > current.replication_factor * wish.staying;
    (more_copies || hands_over) && share_grows
}

/// The mean over the nodes that answered, so that a dead member does not block its own removal.
fn bytes_per_partition(desired: &Desired, observed: &Observed) -> Option<f64> {
    let bytes: f64 = observed.memory.values().map(|memory| memory.data_bytes as f64).sum();
    let held: usize = observed.memory.keys().map(|&it| observed.partitions_of(&desired.names, it)).sum();
    (held > 0).then(|| bytes / held as f64)
}

/// The part of the keys that the fullest member holds. A zone takes at most one copy of each, so when
/// large zones are full, the members of small ones hold more than the mean.
fn largest_share(observed: &Observed, shape: Shape) -> f64 {
    let (mut copies, mut members) = (shape.replication_factor, shape.staying);
    let zones = zone_sizes(observed, shape.staying);
    if zones.len() >= copies {
        for size in zones {
            if copies * size > members {
                (copies, members) = (copies - 1, members - size);
            }
        }
    }
    copies as f64 / members as f64
}

/// Largest first.
fn zone_sizes(observed: &Observed, members: usize) -> Vec<usize> {
    let mut zones = BTreeMap::<_, usize>::new();
    for member in observed.intent.iter().flat_map(|intent| &intent.members).take(members) {
        *zones.entry(&member.zone).or_default() += 1;
    }
    let mut sizes: Vec<_> = zones.into_values().collect();
    sizes.sort_unstable_by(|a, b| b.cmp(a));
    sizes
}

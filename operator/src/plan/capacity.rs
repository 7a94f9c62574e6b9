//! Whether the data would fit in memory after a change.

use std::collections::BTreeMap;

use gmu_intent::{ClusterVersion, Eviction, data_limit_bytes};

use super::shape::Shape;
use super::{Note, Reason};
use crate::desired::Desired;
use crate::observe::{Observed, Phase, Usage};
use crate::{memory_limit, quantity};

/// Partitions differ in size, so the fullest node holds somewhat more than its share.
const IMBALANCE: f64 = 1.15;
/// A node that evicts can start with more than its room, since the room is half of what it shares out.
const EVICTABLE_EXCESS: f64 = 1.5;

/// Why the change from `current` to `wish` must be held, if it must.
pub fn check(desired: &Desired, observed: &Observed, current: Shape, wish: Shape) -> Option<Note> {
    // Before the first view there is nobody to ask.
    observed.summary.as_ref()?;
    if !adds_load(desired, observed, current, wish) || evicts_any_key(desired, observed) {
        return None;
    }
    let change = format!("{} members with a replication factor of {}", wish.staying, wish.replication_factor);
    let limit = observed.readings.range(..wish.staying).map(|(_, it)| it.memory.data_limit_bytes).min();
    let Some((limit, usage)) = limit.zip(Usage::of(&desired.names, observed)) else {
        let message =
            format!("cannot tell whether the data fits on {change}: too few nodes report their memory");
        return Some(Note::new(Reason::MemoryUnknown, message));
    };
    let (room, share) = (room(desired, limit), largest_share(observed, wish));
    let needed = usage.copy_bytes * (share * IMBALANCE).min(1.0).max(share / Usage::COPY_LIMIT);
    (needed > room as f64).then(|| {
        // The estimate stays out of the message, where each change would cost a write of the status.
        let message = format!(
            "the data does not fit on {change}, where a node has room for {}: \
             add members, raise the memory limit or delete keys",
            quantity::display(room)
        );
        Note::new(Reason::InsufficientMemory, message)
    })
}

/// Why new pods must not get the desired memory limit, if they must not.
pub fn check_limit(desired: &Desired, observed: &Observed, target: Shape) -> Option<Note> {
    let (limit, set) = (memory_limit::of(&desired.pod.resources)?, observed.set.as_ref()?);
    // Going back to a limit that a pod still runs with is how a bad change is undone.
    let ready = observed.pods.values().filter(|pod| pod.phase == Phase::Ready);
    let mut present = ready.map(|pod| pod.memory_limit).chain([set.memory_limit]).flatten();
    if desired.rules.is_ram_dur() || present.any(|present| present <= limit) {
        return None;
    }
    let needed = match Usage::of(&desired.names, observed) {
        Some(usage) => (usage.copy_bytes * Usage::share(target.staying, target.replication_factor))
            .max(usage.most_bytes as f64),
        None => observed.last_memory_bytes? as f64,
    };
    let room = data_limit_bytes(limit);
    let allowed = if evicts_any_key(desired, observed) { EVICTABLE_EXCESS } else { Usage::COPY_LIMIT };
    (needed > room as f64 * allowed).then(|| {
        let message = format!(
            "the data does not fit under a memory limit of {}, which leaves a node room for {}, so the pods keep \
             their settings: raise the limit, add members or delete keys",
            quantity::display(limit),
            quantity::display(room)
        );
        Note::new(Reason::InsufficientMemory, message)
    })
}

/// A node's room for data: what it has now, or what the desired limit will leave it if that is less.
pub fn room(desired: &Desired, present: u64) -> u64 {
    memory_limit::of(&desired.pod.resources).map_or(present, |limit| data_limit_bytes(limit).min(present))
}

fn evicts_any_key(desired: &Desired, observed: &Observed) -> bool {
    desired.eviction == Eviction::All && observed.cluster_version() >= ClusterVersion::SECOND
}

/// Members that never took a partition, such as unschedulable ones, leave nothing behind.
fn adds_load(desired: &Desired, observed: &Observed, current: Shape, wish: Shape) -> bool {
    let more_copies = wish.replication_factor > current.replication_factor;
    let hands_over = (wish.staying..current.staying).any(|it| observed.partitions_of(&desired.names, it) > 0);
    let share_grows = wish.replication_factor * current.staying > current.replication_factor * wish.staying;
    (more_copies || hands_over) && share_grows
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

//! How many members there should be, and how many copies they keep.

use super::{Note, Reason, capacity};
use crate::desired::Desired;
use crate::observe::Observed;

/// Ordinals below `staying` stay. Those from there up to `members` drain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub members: usize,
    pub staying: usize,
    pub replication_factor: usize,
}

impl Shape {
    pub fn current(desired: &Desired, observed: &Observed) -> Self {
        let Some(intent) = &observed.intent else { return Self::recovered(desired, observed) };
        Self {
            members: intent.members.len(),
            staying: intent.members.iter().take_while(|member| !member.draining).count(),
            replication_factor: intent.replication_factor,
        }
    }

    /// Without an intent, any volume may hold the only copy of something, and the nodes cannot recover
    /// their view until they have heard from all of them.
    fn recovered(desired: &Desired, observed: &Observed) -> Self {
        let last_usable = observed.volumes.iter().rfind(|(_, volume)| volume.is_usable());
        let first_retired = observed.volumes.iter().find(|(_, volume)| volume.retired);
        let started = observed.set.as_ref().map_or(0, |set| set.replicas).min(gmu_intent::MAX_MEMBERS);
        let started = first_retired.map_or(started, |(&ordinal, _)| started.min(ordinal));
        let members = last_usable.map_or(0, |(ordinal, _)| ordinal + 1).max(started);
        // The nodes' own factor, so that a wish for more copies is still checked against their memory.
        let copies = observed.summary.as_ref().filter(|summary| summary.partitions > 0).map(|summary| {
            let planned: usize = summary.members.iter().map(|member| member.target_partitions).sum();
            planned.div_ceil(summary.partitions).max(1)
        });
        Self::new(members, members, copies.unwrap_or(desired.replication_factor))
    }

    fn new(members: usize, staying: usize, replication_factor: usize) -> Self {
        Self { members: members.max(staying), staying, replication_factor: replication_factor.min(staying) }
    }
}

/// The wish, or as much of it as is safe and why not more. No member from `fence` on can stay.
pub fn target(desired: &Desired, observed: &Observed, current: Shape, fence: usize) -> (Shape, Option<Note>) {
    let floor = check_floor(desired, current);
    let staying = if floor.is_some() { current.staying } else { desired.replicas.min(fence) };
    if desired.rules.is_ram_dur() {
        // Each core has every key, on its disk.
        return (Shape::new(current.members, staying, staying), floor);
    }
    let wish = Shape::new(current.members, staying, desired.replication_factor);
    match capacity::check(desired, observed, current, wish) {
        None => (wish, floor),
        // Growing and keeping fewer copies only free memory, so those parts of the wish go ahead.
        Some(hold) => {
            let copies = wish.replication_factor.min(current.replication_factor);
            (Shape::new(current.members, staying.max(current.staying), copies), floor.or(Some(hold)))
        }
    }
}

fn check_floor(desired: &Desired, current: Shape) -> Option<Note> {
    let Desired { replicas, replication_factor, .. } = *desired;
    (replicas < current.staying && replicas < replication_factor).then(|| {
        let message = format!(
            "staying at {} members, because {replicas} is below the replication factor of \
             {replication_factor}: raise spec.replicas or lower spec.replicationFactor",
            current.staying
        );
        Note::new(Reason::BelowReplicationFactor, message)
    })
}

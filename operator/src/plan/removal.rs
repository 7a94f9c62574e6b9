//! Takes drained members away: retire the volume, stop the pod, drop the member, delete the volume.
//!
//! Until the first of these a shrink can reverse. After it the removal completes whatever the spec says,
//! and the ordinal comes back on a new volume, so that nothing old returns with it.

use super::shape::Shape;
use super::{Note, Reason};
use crate::desired::Desired;
use crate::observe::Observed;

pub struct Removal {
    /// The size of the StatefulSet.
    pub replicas: usize,
    /// How many members the intent lists.
    pub members: usize,
    /// Highest first, so that an interrupted pass leaves no member above a retired one.
    pub to_retire: Vec<usize>,
    pub to_delete: Vec<usize>,
}

/// The lowest ordinal that cannot stay or join, because its volume is on its way out.
pub fn fence(desired: &Desired, observed: &Observed, current: Shape) -> usize {
    // The mark alone never removes a member that holds data: anyone can write an annotation.
    let empty_from =
        |first| (first..current.members).all(|it| observed.partitions_of(&desired.names, it) == 0);
    let mut candidates = observed.volumes.range(current.staying..);
    let fence = candidates.find(|&(&ordinal, volume)| {
        if ordinal < current.members { volume.retired && empty_from(ordinal) } else { !volume.is_usable() }
    });
    fence.map_or(usize::MAX, |(&ordinal, _)| ordinal)
}

impl Removal {
    pub fn plan(desired: &Desired, observed: &Observed, target: Shape, fence: usize) -> Self {
        let unfenced = target.members.min(fence);
        let drained = (target.staying..unfenced).rev().take_while(|&it| is_drained(desired, observed, it));
        let replicas = unfenced - drained.count();
        let members = if have_stopped(observed, replicas) { replicas } else { target.members };

        let leaving = observed.volumes.range(replicas..target.members).rev();
        let to_retire: Vec<_> =
            leaving.filter(|(_, it)| it.is_usable()).map(|(&ordinal, _)| ordinal).collect();
        let to_delete = (observed.volumes.range(members..))
            .filter(|(ordinal, volume)| (volume.retired && !volume.deleting) || to_retire.contains(ordinal))
            .map(|(&ordinal, _)| ordinal)
            .collect();
        Self { replicas, members, to_retire, to_delete }
    }

    pub fn progress(
        &self,
        desired: &Desired,
        observed: &Observed,
        target: Shape,
        fence: usize,
    ) -> Option<Note> {
        let names = &desired.names;
        if target.staying < self.replicas {
            let draining = target.staying..self.replicas;
            let left: usize = draining.clone().map(|it| observed.partitions_of(names, it)).sum();
            let message = format!("draining {}: {left} partitions left to hand over", names.pods(draining));
            Some(Note::new(Reason::Draining, message))
        } else if self.replicas < self.members {
            let message =
                format!("drained {}; waiting for the pods to stop", names.pods(self.replicas..self.members));
            Some(Note::new(Reason::Removing, message))
        } else if fence < desired.replicas {
            let message = format!("waiting for the old volume {} to be deleted", names.volume(fence));
            Some(Note::new(Reason::Removing, message))
        } else {
            None
        }
    }
}

/// Only a view that has taken up the intent in which the member drains can vouch for it.
fn is_drained(desired: &Desired, observed: &Observed, ordinal: usize) -> bool {
    let (Some(intent), Some(summary)) = (&observed.intent, &observed.summary) else { return false };
    let member = observed.member(&desired.names, ordinal);
    intent.members.get(ordinal).is_some_and(|member| member.draining)
        && summary.revision == intent.revision
        && summary.unavailable == 0
        && member.is_none_or(|member| member.partitions == 0 && member.target_partitions == 0)
}

/// Whether no pod from `first` on exists or can still be started.
fn have_stopped(observed: &Observed, first: usize) -> bool {
    observed.set.as_ref().is_none_or(|set| set.replicas <= first && set.acknowledged)
        && observed.pods.range(first..).next().is_none()
}

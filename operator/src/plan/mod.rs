//! Decides what to do next. It is a pure function of what is desired and what was observed.

mod cache_tier;
mod capacity;
mod extras;
mod image;
mod intent;
mod note;
mod removal;
mod restarts;
mod shape;
#[cfg(test)]
pub mod tests;
mod volumes;

use gmu_intent::{Durability, Intent, Summary};

pub use intent::{digest as intent_digest, text as intent_text};
pub use note::{Note, Reason};

use self::removal::Removal;
use self::shape::Shape;
use crate::child::Child;
use crate::desired::Desired;
use crate::observe::Observed;

#[derive(Clone, Debug)]
pub struct Plan {
    pub intent: Intent,
    /// The size of the StatefulSet. It is below the number of members while drained pods stop.
    pub replicas: usize,
    /// How many pods must stay ready for one to be evicted.
    pub min_available: usize,
    /// Steps in order. Each may be taken only if all before it succeeded.
    pub sequence: Vec<Step>,
    /// Steps that depend on no other.
    pub independent: Vec<Step>,
    /// What the operator is doing or waiting for.
    pub progress: Vec<Note>,
    /// What it will not do until a person changes something.
    pub holds: Vec<Note>,
}

/// The numbers are ordinals.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Writes the child if it is not as it should be.
    Ensure(Child),
    /// Deletes an optional child.
    Remove(Child),
    /// Records on a volume that its member is being removed. From here on the removal cannot reverse.
    RetireVolume(usize),
    DeleteVolume(usize),
    GrowVolume(usize),
    /// Deletes the StatefulSet but not its pods, because its claim template cannot be edited.
    ReleaseSet,
    /// Restarts a ready pod, subject to the disruption budget.
    Evict(usize),
    /// Restarts a pod that is not ready.
    Replace(usize),
    /// Touches a pod, which makes its kubelet mount the new intent now instead of within a minute or two.
    Stamp(usize),
}

pub fn plan(desired: &Desired, observed: &Observed) -> Plan {
    let current = Shape::current(desired, observed);
    let fence = removal::fence(desired, observed, current);
    let (target, hold) = shape::target(desired, observed, current, fence);
    let removal = Removal::plan(desired, observed, target, fence);
    let intent = intent::next(desired, observed, Shape { members: removal.members, ..target });

    let mut plan = Plan {
        replicas: removal.replicas,
        min_available: min_available(observed, &intent, removal.replicas),
        sequence: sequence(observed, &removal),
        independent: Vec::new(),
        progress: removal.progress(desired, observed, target, fence).into_iter().collect(),
        holds: hold.into_iter().collect(),
        intent,
    };
    cache_tier::plan(desired, observed, &mut plan);
    extras::plan(desired, observed, &mut plan);
    volumes::grow(desired, observed, &mut plan);
    restarts::plan(desired, observed, &mut plan);
    image::plan(desired, observed, &mut plan);
    if let Some(Err(awaited)) =
        observed.summary.as_ref().map(|it| plan.intent.check_version(it.cluster_version))
    {
        plan.holds.push(Note::new(Reason::AwaitsVersion, awaited.to_string()));
    }
    stamp(observed, &mut plan);
    plan
}

impl Plan {
    /// Whether readings of the nodes' memory could change this plan.
    pub fn needs_memory(&self) -> bool {
        self.holds.iter().any(|hold| hold.reason == Reason::MemoryUnknown)
    }

    /// How many members are not draining.
    pub fn staying(&self) -> usize {
        self.intent.members.iter().filter(|member| !member.draining).count()
    }
}

/// A pod must be in the intent and in the budget before it starts, and a volume is deleted only after its
/// member has left the intent.
fn sequence(observed: &Observed, removal: &Removal) -> Vec<Step> {
    let mut steps: Vec<_> = removal.to_retire.iter().copied().map(Step::RetireVolume).collect();
    if removal.members > 0 {
        steps.extend([Step::Ensure(Child::Intent), Step::Ensure(Child::Budget)]);
        if !observed.set.as_ref().is_some_and(|set| set.deleting) {
            steps.push(Step::Ensure(Child::StatefulSet));
        }
    }
    steps.extend(removal.to_delete.iter().copied().map(Step::DeleteVolume));
    steps
}

/// Ready pods that are about to be removed count too: they would otherwise pay for the eviction of others.
fn min_available(observed: &Observed, intent: &Intent, replicas: usize) -> usize {
    let surplus = observed.pods.range(replicas..).filter(|(ordinal, _)| observed.is_ready(**ordinal)).count();
    // Without a disk, a second copy counts only once the nodes have made it.
    let lacks_copies = |it: &Summary| it.revision != intent.revision || it.under_replicated > 0;
    let is_thin =
        intent.durability == Durability::None && observed.summary.as_ref().is_some_and(lacks_copies);
    let may_be_down = usize::from(!restart_loses_data(intent) && !is_thin);
    (replicas + surplus).saturating_sub(may_be_down)
}

fn restart_loses_data(intent: &Intent) -> bool {
    intent.durability == Durability::None && intent.replication_factor == 1
}

/// Waits for the pass after the write, by when the kubelets have heard of the new ConfigMap.
fn stamp(observed: &Observed, plan: &mut Plan) {
    if observed.intent.as_ref() != Some(&plan.intent) {
        return;
    }
    let digest = intent_digest(&plan.intent);
    for (&ordinal, pod) in observed.pods.range(..plan.replicas) {
        let restarts = [Step::Evict(ordinal), Step::Replace(ordinal)];
        if pod.is_running() && pod.stamp != digest && !restarts.iter().any(|it| plan.independent.contains(it))
        {
            plan.independent.push(Step::Stamp(ordinal));
        }
    }
}

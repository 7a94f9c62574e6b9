//! Decides what to do next. It is a pure function of what is desired and what was observed.

mod autoscaling;
mod cache_tier;
mod capacity;
mod hibernation;
mod image;
mod intent;
mod network_policy;
mod note;
mod removal;
mod restarts;
mod restore;
mod shape;
#[cfg(test)]
pub mod tests;
mod volumes;

use gmu_crds::AutoscalingStatus;
use gmu_intent::{ClusterVersion, Durability, Intent, Summary};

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
    /// How many members there should be, whether or not that is held.
    pub desired_replicas: usize,
    pub autoscaling: Option<AutoscalingStatus>,
    /// The size of the StatefulSet. It is below the number of members while drained pods stop.
    pub replicas: usize,
    /// The StatefulSet keeps the pod settings that it has, because the data would not fit under the desired ones.
    pub keeps_template: bool,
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
    if desired.hibernate {
        return hibernation::plan(desired, observed);
    }
    let current = Shape::current(desired, observed);
    let choice = autoscaling::choose(desired, observed, current);
    let desired = &Desired { replicas: choice.replicas, ..desired.clone() };
    let fence = removal::fence(desired, observed, current);
    let (target, hold) = shape::target(desired, observed, current, fence);
    let removal = Removal::plan(desired, observed, target, fence);
    let intent = intent::next(desired, observed, Shape { members: removal.members, ..target });
    let limit_hold = capacity::check_limit(desired, observed, target);

    let mut plan = Plan {
        desired_replicas: choice.replicas,
        autoscaling: choice.status,
        replicas: removal.replicas,
        keeps_template: limit_hold.is_some(),
        min_available: min_available(observed, &intent, removal.replicas),
        sequence: sequence(observed, &removal),
        independent: Vec::new(),
        progress: removal.progress(desired, observed, target, fence).into_iter().collect(),
        holds: [hold, limit_hold, choice.hold].into_iter().flatten().collect(),
        intent,
    };
    cache_tier::plan(desired, observed, &mut plan);
    network_policy::plan(desired, observed, &mut plan);
    restore::plan(desired, observed, &mut plan);
    volumes::grow(desired, observed, &mut plan);
    restarts::plan(desired, observed, &mut plan);
    image::plan(desired, observed, &mut plan);
    plan.holds.extend(check_version(desired, observed, &plan.intent));
    stamp(observed, &mut plan);
    plan
}

impl Plan {
    /// How many members are not draining.
    pub fn staying(&self) -> usize {
        self.intent.members.iter().filter(|member| !member.draining).count()
    }
}

fn check_version(desired: &Desired, observed: &Observed, intent: &Intent) -> Option<Note> {
    let version = observed.summary.as_ref()?.cluster_version;
    let of_users = desired.users.first().and_then(|_| version.require(ClusterVersion::SECOND, "users").err());
    let awaited = intent.check_version(version).err().or(of_users)?;
    Some(Note::new(Reason::AwaitsVersion, awaited.to_string()))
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

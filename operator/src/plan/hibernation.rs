//! Stops every pod. The members and their volumes stay as they are, so waking is the same as a restart of all pods.

use super::shape::Shape;
use super::{Note, Plan, Reason, Step, cache_tier, capacity, intent, network_policy};
use crate::child::Child;
use crate::desired::Desired;
use crate::observe::Observed;

/// Changes of size wait, since only running nodes can move data.
pub fn plan(desired: &Desired, observed: &Observed) -> Plan {
    let current = Shape::current(desired, observed);
    let limit_hold = capacity::check_limit(desired, observed, current);
    let mut plan = Plan {
        intent: intent::next(desired, observed, current),
        desired_replicas: 0,
        autoscaling: None,
        replicas: 0,
        keeps_template: limit_hold.is_some(),
        min_available: 0,
        sequence: Vec::new(),
        independent: Vec::new(),
        progress: Vec::new(),
        holds: limit_hold.into_iter().collect(),
    };
    if current.members > 0 && !observed.set.as_ref().is_some_and(|set| set.deleting) {
        plan.sequence = [Child::Intent, Child::Budget, Child::StatefulSet].map(Step::Ensure).into();
    }
    if !observed.pods.is_empty() {
        let pods = desired.names.pods(observed.pods.keys().copied());
        plan.progress.push(Note::new(Reason::Hibernating, format!("waiting for {pods} to stop")));
    }
    cache_tier::plan(desired, observed, &mut plan);
    network_policy::plan(desired, observed, &mut plan);
    plan
}

//! Adds and removes the cache members. They depend on no other step, and hold none up.

use super::{Note, Plan, Reason, Step};
use crate::child::Child;
use crate::desired::Desired;
use crate::observe::Observed;

pub fn plan(desired: &Desired, observed: &Observed, plan: &mut Plan) {
    let Some(tier) = &desired.cache_tier else {
        let present =
            Child::CACHE_TIER.into_iter().filter(|child| observed.optional_children.contains(child));
        return plan.independent.extend(present.map(Step::Remove));
    };
    plan.independent.extend(Child::CACHE_TIER.map(Step::Ensure));
    // An autoscaler's steps are not the cluster's, so with no number in the spec one member will do.
    let wanted = tier.replicas.unwrap_or(observed.cache_tier.as_ref().map_or(1, |tier| tier.replicas.min(1)));
    let ready = observed.cache_tier.as_ref().map_or(0, |tier| tier.ready_replicas);
    if ready < wanted && !desired.hibernate {
        plan.progress
            .push(Note::new(Reason::StartingCaches, format!("{ready} of {wanted} cache members are ready")));
    }
}

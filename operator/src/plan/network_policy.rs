//! Adds and removes the network policy. It holds up no other step.

use super::{Plan, Step};
use crate::child::Child;
use crate::desired::Desired;
use crate::observe::Observed;

pub fn plan(desired: &Desired, observed: &Observed, plan: &mut Plan) {
    if desired.security.network_policy.is_some() {
        plan.independent.push(Step::Ensure(Child::NetworkPolicy));
    } else if observed.optional_children.contains(&Child::NetworkPolicy) {
        plan.independent.push(Step::Remove(Child::NetworkPolicy));
    }
}

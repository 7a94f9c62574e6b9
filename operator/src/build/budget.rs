//! The PodDisruptionBudget, which orders the operator's evictions and everyone else's.

use gmu_intent::Durability;
use serde_json::{Value, json};

use crate::desired::Desired;
use crate::plan::Plan;

pub fn budget(desired: &Desired, plan: &Plan) -> Value {
    // A broken pod must not block the drain of its Kubernetes node, unless its memory is all there is.
    let unhealthy = if desired.durability == Durability::None { "IfHealthyBudget" } else { "AlwaysAllow" };
    json!({"spec": {
        "selector": {"matchLabels": desired.names.selector()},
        // Unlike maxUnavailable, this does not follow the StatefulSet, which shrinks before its pods do.
        "minAvailable": plan.min_available,
        "unhealthyPodEvictionPolicy": unhealthy,
    }})
}

//! The StatefulSet. It gives pods their names and volumes, and decides nothing.

use serde_json::{Value, json};

use super::pod;
use crate::desired::Desired;
use crate::names::{DATA_VOLUME, annotation};
use crate::observe::Observed;
use crate::plan::Plan;

pub fn stateful_set(desired: &Desired, observed: &Observed, plan: &Plan) -> Value {
    let names = &desired.names;
    // An existing set's claim template cannot be edited. The planner replaces the set instead.
    let claim = observed.set.as_ref().map_or(&desired.claim, |set| &set.claim);
    let kept = observed.set.as_ref().filter(|_| plan.keeps_template).map(|set| set.pod.clone());
    let annotations = json!({annotation::DEFAULT_IMAGE: json!(desired.default_image).to_string()});
    json!({"metadata": {"annotations": annotations}, "spec": {
        "replicas": plan.replicas,
        "serviceName": names.peer_service(),
        "podManagementPolicy": "Parallel",
        "updateStrategy": {"type": "OnDelete"},
        "persistentVolumeClaimRetentionPolicy": {"whenDeleted": "Retain", "whenScaled": "Retain"},
        "selector": {"matchLabels": names.selector()},
        "template": kept.unwrap_or_else(|| pod::template(desired)),
        "volumeClaimTemplates": [{
            "metadata": {"name": DATA_VOLUME, "labels": names.labels()},
            "spec": {
                "accessModes": ["ReadWriteOnce"],
                "storageClassName": claim.class,
                "resources": {"requests": {"storage": claim.size()}},
            },
        }],
    }})
}

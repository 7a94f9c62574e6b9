//! The Deployment of the cache members. They hold no data, so Kubernetes may scale and replace them freely.

use gmu_crds::CacheTierSpec;
use serde_json::{Value, json};

use super::pod;
use crate::desired::Desired;
use crate::names::{Tier, port};

pub fn deployment(desired: &Desired, tier: &CacheTierSpec) -> Value {
    let names = &desired.names;
    let endpoint = format!("{}.{}.svc:{}", names.cluster, names.namespace, port::GRPC);
    let mut template = pod::base(desired, Tier::Cache);
    template["spec"]["automountServiceAccountToken"] = json!(false);
    let container = &mut template["spec"]["containers"][0];
    container["command"] =
        json!([pod::PROGRAM, "cache-node", "--name", "$(POD_NAME)", "--endpoint", endpoint]);
    container["resources"] = json!(tier.resources);
    json!({"spec": {
        // Left out, it belongs to an autoscaler.
        "replicas": tier.replicas,
        "selector": {"matchLabels": names.selector_of(Tier::Cache)},
        "strategy": {"type": "RollingUpdate", "rollingUpdate": {"maxUnavailable": 0, "maxSurge": "25%"}},
        "template": template,
    }})
}

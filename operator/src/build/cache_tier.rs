//! The Deployment of the cache members. They hold no data, so Kubernetes may scale and replace them freely.

use gmu_crds::CacheTierSpec;
use serde_json::{Value, json};

use super::{overlay, pod};
use crate::desired::Desired;
use crate::names::{Tier, port};

pub fn deployment(desired: &Desired, tier: &CacheTierSpec) -> Value {
    let names = &desired.names;
    let peers = format!("{}:{}", names.member_name(), port::PEER);
    let vnode = desired.rules.is_ram_dur().then(|| format!("--vnode=0.0.0.0:{}", port::PEER));
    let arguments = Vec::from_iter(["cache-node", "--join", &peers].into_iter().chain(vnode.as_deref()));
    let mut template = pod::member(desired, Tier::Cache, &arguments);
    template["spec"]["automountServiceAccountToken"] = json!(false);
    template["spec"]["containers"][0]["resources"] = json!(tier.resources);
    overlay::apply(&mut template, tier.pod_template.as_ref(), names, Tier::Cache);
    json!({"spec": {
        // Left out, it belongs to an autoscaler.
        "replicas": if desired.hibernate { Some(0) } else { tier.replicas },
        "selector": {"matchLabels": names.selector_of(Tier::Cache)},
        "strategy": {"type": "RollingUpdate", "rollingUpdate": {"maxUnavailable": 0, "maxSurge": "25%"}},
        "template": template,
    }})
}

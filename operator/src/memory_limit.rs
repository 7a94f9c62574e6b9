//! Gives a memory limit to pods whose spec names none. A node sizes itself by its limit, and would otherwise
//! take the whole machine.

use gmu_crds::{CacheTierSpec, PodSpec};
use k8s_openapi::api::core::v1::ResourceRequirements;

use crate::desired::Desired;
use crate::observe::Observed;
use crate::quantity;

/// Storage pods that already run with no limit get one only with their next rollout, which is checked against
/// their data. Otherwise one that crashed could come back too small.
pub fn apply(desired: &mut Desired, observed: &Observed) {
    let of_pods = observed.pods.values().map(|pod| (&pod.template, pod.memory_limit));
    let mut present = of_pods.chain(observed.set.as_ref().map(|set| (&set.template, set.memory_limit)));
    if !present.any(|(template, limit)| *template == desired.template && limit.is_none()) {
        complete(&mut desired.pod.resources, PodSpec::default().resources);
    }
    if let Some(tier) = &mut desired.cache_tier {
        complete(&mut tier.resources, CacheTierSpec::default().resources);
    }
}

pub fn of(resources: &ResourceRequirements) -> Option<u64> {
    quantity::memory(resources.limits.as_ref())
}

fn complete(resources: &mut ResourceRequirements, default: ResourceRequirements) {
    let asks_for_more = quantity::memory(resources.requests.as_ref()) > of(&default);
    let source = if asks_for_more { resources.requests.clone() } else { default.limits };
    if let Some((name, amount)) = source.and_then(|mut amounts| amounts.remove_entry("memory")) {
        resources.limits.get_or_insert_default().entry(name).or_insert(amount);
    }
}

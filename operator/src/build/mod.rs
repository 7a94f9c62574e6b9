//! Makes the manifests of a cluster's children.

mod access;
mod budget;
mod cache_tier;
mod config_maps;
pub mod job;
mod network_policy;
mod overlay;
mod pod;
mod services;
mod stateful_set;
#[cfg(test)]
mod tests;

use gmu_crds::GmuCluster;
use kube::Resource;
use serde_json::{Value, json};

use crate::child::Child;
use crate::desired::Desired;
use crate::digest;
use crate::names::annotation;
use crate::observe::Observed;
use crate::plan::Plan;

pub struct Builder<'a> {
    pub desired: &'a Desired,
    pub observed: &'a Observed,
    pub plan: &'a Plan,
    /// The UID of the `GmuCluster`.
    pub owner: &'a str,
}

impl Builder<'_> {
    pub fn manifest(&self, child: Child) -> Value {
        let names = &self.desired.names;
        let mut manifest = self.content(child);
        let resource = child.resource();
        manifest["apiVersion"] = json!(resource.api_version);
        manifest["kind"] = json!(resource.kind);
        manifest["metadata"]["name"] = json!(child.name(names));
        manifest["metadata"]["labels"] = json!(names.labels_of(child.tier()));
        manifest["metadata"]["ownerReferences"] = json!([owner::<GmuCluster>(&names.cluster, self.owner)]);
        sealed(manifest)
    }

    fn content(&self, child: Child) -> Value {
        let Self { desired, observed, plan, .. } = *self;
        let names = &desired.names;
        match child {
            Child::ServiceAccount => json!({}),
            Child::Role => access::role(names),
            Child::RoleBinding => access::role_binding(names),
            Child::View => config_maps::view(),
            Child::Intent => config_maps::intent(desired, &plan.intent),
            Child::PeerService => services::peers(names),
            Child::ClientService | Child::CacheService => services::clients(
                desired,
                child.tier(),
                desired.restore_from.is_some() && !observed.is_restored,
            ),
            Child::CacheDeployment => {
                cache_tier::deployment(desired, &desired.cache_tier.clone().unwrap_or_default())
            }
            Child::NetworkPolicy => {
                network_policy::policy(names, &desired.security.network_policy.clone().unwrap_or_default())
            }
            Child::Restore => {
                desired.restore_from.as_ref().map_or(json!({}), |from| job::restore(desired, from))
            }
            Child::ImageCheck => {
                desired.image_check.as_ref().map_or(json!({}), |check| job::image_check(desired, check))
            }
            Child::Budget => budget::budget(desired, plan),
            Child::StatefulSet => stateful_set::stateful_set(desired, observed, plan),
        }
    }
}

pub fn owner<K: Resource<DynamicType = ()>>(name: &str, uid: &str) -> Value {
    json!({
        "apiVersion": K::api_version(&()),
        "kind": K::kind(&()),
        "name": name,
        "uid": uid,
        "controller": true,
        "blockOwnerDeletion": true,
    })
}

/// Finishes a manifest, with the digest that shows when a field must be taken away.
pub fn sealed(mut manifest: Value) -> Value {
    drop_nulls(&mut manifest);
    manifest["metadata"]["annotations"][annotation::APPLIED] = json!(digest::of(&manifest));
    manifest
}

/// Lets the builders write an unset option as a field.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

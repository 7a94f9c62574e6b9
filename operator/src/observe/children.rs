//! The objects that bear the names of a cluster's children.

use std::collections::BTreeMap;

use futures::future::try_join_all;
use gmu_crds::{CacheTierStatus, GmuClusterSpec};
use gmu_intent::{Intent, SUMMARY_KEY, Summary};
use kube::api::DynamicObject;
use kube::{Client, ResourceExt};
use serde_json::Value;

use crate::child::Child;
use crate::desired::{Claim, Image};
use crate::error::Error;
use crate::names::{INTENT_KEY, Names, annotation};
use crate::plan::{Note, Reason};
use crate::{digest, quantity};

pub struct Children(BTreeMap<Child, DynamicObject>);

/// The StatefulSet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SetState {
    pub replicas: usize,
    /// The digest of the settings that new pods get.
    pub template: String,
    pub image: String,
    pub memory_limit: Option<u64>,
    /// The template of new pods, as it is stored.
    pub pod: Value,
    pub claim: Claim,
    /// Whether its controller has seen the latest spec.
    pub acknowledged: bool,
    pub deleting: bool,
}

impl Children {
    pub async fn fetch(client: &Client, names: &Names) -> Result<Self, Error> {
        let reads = Child::all().map(|child| async move {
            let object = child.api(client, names).get_opt(&child.name(names)).await;
            let object = object.map_err(Error::during(format!("read {}", child.title(names))))?;
            Ok::<_, Error>(object.map(|object| (child, object)))
        });
        Ok(Self(try_join_all(reads).await?.into_iter().flatten().collect()))
    }

    pub fn get(&self, child: Child) -> Option<&DynamicObject> {
        self.0.get(&child)
    }

    /// An object is ours if we own it, or if it has our labels and no owner, as after a restore. What an
    /// earlier resource of this name owned is left to the garbage collector: its view may describe volumes
    /// that are gone.
    pub fn check_ownership(&self, names: &Names, uid: &str, spec: &GmuClusterSpec) -> Result<(), Note> {
        for (&child, object) in self.0.iter().filter(|(child, _)| child.is_wanted_by(spec)) {
            let (title, labelled) = (child.title(names), self.is_labelled(child, names));
            match object.owner_references().iter().find(|owner| owner.controller == Some(true)) {
                Some(owner) if owner.uid == uid => {}
                None if labelled => {}
                Some(owner) if labelled && owner.name == names.cluster => {
                    let message =
                        format!("waiting for Kubernetes to delete {title} of the previous GmuCluster");
                    return Err(Note::new(Reason::AwaitingCleanup, message));
                }
                _ => {
                    let message = format!("{title} is not this cluster's: remove it, or use another name");
                    return Err(Note::new(Reason::NameTaken, message));
                }
            }
        }
        Ok(())
    }

    fn is_labelled(&self, child: Child, names: &Names) -> bool {
        self.get(child).is_some_and(|object| names.are_ours(child.tier(), object.labels()))
    }

    pub fn optional(&self, names: &Names) -> Vec<Child> {
        Child::OPTIONAL.into_iter().filter(|&child| self.is_labelled(child, names)).collect()
    }

    pub fn cache_tier(&self, names: &Names) -> Option<CacheTierStatus> {
        let object =
            self.get(Child::CacheDeployment).filter(|_| self.is_labelled(Child::CacheDeployment, names))?;
        let count = |part: &str, field: &str| object.data[part][field].as_i64().unwrap_or(0) as i32;
        Some(CacheTierStatus {
            replicas: count("spec", "replicas"),
            ready_replicas: count("status", "readyReplicas"),
        })
    }

    /// An intent that someone has edited counts as missing. Trusting it could remove an undrained member.
    pub fn intent(&self) -> Option<Intent> {
        let object = self.get(Child::Intent)?;
        let text = object.data["data"][INTENT_KEY].as_str()?;
        let intact = *object.annotations().get(annotation::INTENT)? == digest::of_text(text);
        serde_json::from_str(text).ok().filter(|_| intact)
    }

    /// It is on two objects, so that deleting either does not upgrade the nodes.
    pub fn recorded_image(&self) -> Option<Image> {
        [Child::Intent, Child::StatefulSet].into_iter().find_map(|child| {
            serde_json::from_str(self.get(child)?.annotations().get(annotation::DEFAULT_IMAGE)?).ok()
        })
    }

    pub fn summary(&self) -> Option<Summary> {
        let text = self.get(Child::View)?.data["data"][SUMMARY_KEY].as_str()?;
        serde_json::from_str(text)
            .inspect_err(|error| tracing::warn!("cannot read the summary: {error}"))
            .ok()
    }

    pub fn set(&self) -> Option<SetState> {
        let object = self.get(Child::StatefulSet)?;
        let spec = &object.data["spec"];
        let template = &spec["template"]["metadata"]["annotations"][annotation::TEMPLATE];
        let claim = &spec["volumeClaimTemplates"][0]["spec"];
        let size = claim["resources"]["requests"]["storage"].as_str();
        let container = &spec["template"]["spec"]["containers"][0];
        Some(SetState {
            replicas: spec["replicas"].as_u64().unwrap_or(0) as usize,
            template: template.as_str().unwrap_or_default().to_owned(),
            image: container["image"].as_str().unwrap_or_default().to_owned(),
            memory_limit: container["resources"]["limits"]["memory"].as_str().and_then(quantity::bytes),
            pod: spec["template"].clone(),
            claim: Claim {
                bytes: size.and_then(quantity::bytes).unwrap_or(0),
                class: claim["storageClassName"].as_str().map(str::to_owned),
            },
            acknowledged: object.data["status"]["observedGeneration"].as_i64() == object.metadata.generation,
            deleting: object.metadata.deletion_timestamp.is_some(),
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::build::Builder;
    use crate::plan::tests::World;

    fn only(child: Child, object: Value) -> Children {
        Children([(child, serde_json::from_value(object).unwrap())].into())
    }

    #[test]
    fn only_our_own_objects_are_touched() {
        let names = Names::new("shop", "demo");
        let owner = |name, uid| {
            json!([{
                "apiVersion": "gmu.io/v1alpha1", "kind": "GmuCluster",
                "name": name, "uid": uid, "controller": true,
            }])
        };
        let table = [
            (json!({"ownerReferences": owner("demo", "now")}), None),
            (json!({"labels": names.labels()}), None),
            (
                json!({"labels": names.labels(), "ownerReferences": owner("demo", "old")}),
                Some(Reason::AwaitingCleanup),
            ),
            (json!({"ownerReferences": owner("demo-peers", "other")}), Some(Reason::NameTaken)),
            (json!({"labels": {"app": "shop"}}), Some(Reason::NameTaken)),
        ];
        for (metadata, expected) in table {
            let verdict = only(Child::PeerService, json!({"metadata": metadata})).check_ownership(
                &names,
                "now",
                &GmuClusterSpec::default(),
            );
            assert_eq!(verdict.err().map(|note| note.reason), expected, "{metadata}");
        }
    }

    #[test]
    fn o12_either_object_remembers_the_default_image() {
        let world = World::new(json!({}));
        let desired = world.desired();
        let builder =
            Builder { desired: &desired, observed: &world.observed, plan: &world.plan(), owner: "uid" };
        for child in [Child::Intent, Child::StatefulSet] {
            assert_eq!(only(child, builder.manifest(child)).recorded_image().unwrap(), desired.default_image);
        }
    }

    #[test]
    fn an_edited_intent_is_not_trusted() {
        let written = r#"{"cluster": "shop/demo", "revision": 1, "members": [], "replicationFactor": 2,
            "replaceAfter": "5m", "durability": "Sync",
            "cache": {"strategy": "Lazy", "batchInterval": "1s", "maxStaleness": "1s", "maxBytes": 1}}"#;
        let read = |text: &str| {
            let annotations = json!({annotation::INTENT: digest::of_text(written)});
            only(Child::Intent, json!({"metadata": {"annotations": annotations}, "data": {INTENT_KEY: text}}))
                .intent()
        };
        assert!(read(written).is_some());
        assert!(read(&written.replace("Lazy", "None")).is_none());
    }
}

//! Writes to pods.

use gmu_intent::Intent;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{DeleteParams, EvictParams, Patch, PatchParams, Preconditions};
use serde_json::json;

use super::Writer;
use crate::error::Error;
use crate::names::annotation;
use crate::observe::PodState;
use crate::plan::intent_digest;

impl Writer<'_> {
    pub(super) async fn evict(&self, ordinal: usize, pod: &PodState) -> Result<(), Error> {
        let name = self.names.pod(ordinal);
        let same_pod = Preconditions { uid: pod.uid.clone(), resource_version: None };
        let delete_options = Some(DeleteParams::default().preconditions(same_pod));
        let evicted =
            self.write::<Pod>().evict(&name, &EvictParams { delete_options, ..Default::default() }).await;
        evicted.map_err(Error::during(format!("evict {name}")))?;
        self.announce("Restarting", format!("restarting {name} with the new settings")).await;
        Ok(())
    }

    /// This bypasses the disruption budget, so it fails if the pod has changed, and may now be ready.
    pub(super) async fn replace(&self, ordinal: usize, pod: &PodState) -> Result<(), Error> {
        let name = self.names.pod(ordinal);
        let unchanged =
            Preconditions { uid: pod.uid.clone(), resource_version: pod.resource_version.clone() };
        let deleted =
            self.write::<Pod>().delete(&name, &DeleteParams::default().preconditions(unchanged)).await;
        deleted.map_err(Error::during(format!("delete {name}")))?;
        self.announce("Restarting", format!("replacing {name}, which is not ready and has old settings"))
            .await;
        Ok(())
    }

    pub(super) async fn stamp(&self, ordinal: usize, intent: &Intent) -> Result<(), Error> {
        let name = self.names.pod(ordinal);
        let stamp = intent_digest(intent);
        let patch = Patch::Merge(json!({"metadata": {"annotations": {annotation::INTENT: stamp}}}));
        let patched = self.write::<Pod>().patch_metadata(&name, &PatchParams::default(), &patch).await;
        patched.map(drop).map_err(Error::during(format!("annotate {name}")))
    }
}

//! Writes to volume claims.

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::api::{DeleteParams, Patch, PatchParams, Preconditions};
use serde_json::{Value, json};

use super::Writer;
use crate::desired::Claim;
use crate::error::Error;
use crate::names::annotation;
use crate::observe::VolumeState;

impl Writer<'_> {
    pub(super) async fn retire_volume(&self, ordinal: usize, volume: &VolumeState) -> Result<(), Error> {
        let patch = json!({"metadata": {"uid": volume.uid, "annotations": {annotation::RETIRED: "true"}}});
        self.patch_volume(ordinal, "retire", patch).await
    }

    pub(super) async fn delete_volume(&self, ordinal: usize, volume: &VolumeState) -> Result<(), Error> {
        let name = self.names.volume(ordinal);
        let same_volume = Preconditions { uid: volume.uid.clone(), resource_version: None };
        let params = DeleteParams::default().preconditions(same_volume);
        let deleted = self.write::<PersistentVolumeClaim>().delete(&name, &params).await;
        deleted.map_err(Error::during(format!("delete the volume {name}")))?;
        self.announce("VolumeDeleted", format!("deleted {name}, whose member has drained and left")).await;
        Ok(())
    }

    pub(super) async fn grow_volume(&self, ordinal: usize, claim: &Claim) -> Result<(), Error> {
        let size = claim.size();
        self.patch_volume(ordinal, "grow", json!({"spec": {"resources": {"requests": {"storage": size}}}}))
            .await?;
        self.announce("VolumeResized", format!("asked for {size} in {}", self.names.volume(ordinal))).await;
        Ok(())
    }

    async fn patch_volume(&self, ordinal: usize, verb: &str, patch: Value) -> Result<(), Error> {
        let name = self.names.volume(ordinal);
        let api = self.write::<PersistentVolumeClaim>();
        let patched = api.patch(&name, &PatchParams::default(), &Patch::Merge(patch)).await;
        patched.map(drop).map_err(Error::during(format!("{verb} the volume {name}")))
    }
}

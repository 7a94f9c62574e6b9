//! Writes to the objects that the cluster owns.

use k8s_openapi::api::apps::v1::StatefulSet;
use kube::ResourceExt;
use kube::api::{DeleteParams, Patch, PatchParams, Preconditions};
use serde_json::json;

use super::{Writer, drift};
use crate::build::Builder;
use crate::child::Child;
use crate::error::Error;
use crate::names::OPERATOR;

impl Writer<'_> {
    pub(super) async fn ensure(&self, builder: &Builder<'_>, child: Child) -> Result<(), Error> {
        let mut manifest = builder.manifest(child);
        if let Some(existing) = self.children.get(child) {
            if drift::satisfies(&json!(existing), &manifest) {
                return Ok(());
            }
            // A deposed leader that wakes from a pause must not undo its successor's membership.
            if matches!(child, Child::Intent | Child::StatefulSet) {
                manifest["metadata"]["resourceVersion"] = json!(existing.resource_version());
            }
        }
        let title = child.title(self.names);
        tracing::debug!("applying {title}");
        self.context.metrics.count_write(&child.resource().kind);
        let api = child.api(&self.context.client, self.names);
        let params = PatchParams::apply(OPERATOR).force();
        let applied = api.patch(&child.name(self.names), &params, &Patch::Apply(manifest)).await;
        applied.map(drop).map_err(Error::during(format!("write {title}")))
    }

    pub(super) async fn remove(&self, child: Child) -> Result<(), Error> {
        let uid = self.children.get(child).and_then(ResourceExt::uid);
        let params = DeleteParams::background().preconditions(Preconditions { uid, resource_version: None });
        self.context.metrics.count_write(&child.resource().kind);
        let deleted =
            child.api(&self.context.client, self.names).delete(&child.name(self.names), &params).await;
        deleted.map(drop).map_err(Error::during(format!("delete {}", child.title(self.names))))
    }

    /// The pods keep running, and the next pass makes a new set that adopts them.
    pub(super) async fn release_set(&self) -> Result<(), Error> {
        let uid = self.children.get(Child::StatefulSet).and_then(ResourceExt::uid);
        let params = DeleteParams::orphan().preconditions(Preconditions { uid, resource_version: None });
        let deleted = self.write::<StatefulSet>().delete(&Child::StatefulSet.name(self.names), &params).await;
        deleted.map(drop).map_err(Error::during("replace the StatefulSet"))
    }
}

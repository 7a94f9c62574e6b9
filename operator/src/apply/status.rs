//! Writes the cluster's status, and an event for each turn that it takes.

use gmu_crds::GmuClusterStatus;
use kube::api::{Patch, PatchParams};
use serde_json::json;

use super::Writer;
use crate::error::Error;
use crate::names::OPERATOR;
use crate::observe::Cluster;
use crate::{events, status};

impl Writer<'_> {
    pub async fn write_status(&self, status: GmuClusterStatus) -> Result<(), Error> {
        let Self { context, cluster, names, .. } = *self;
        context.metrics.note_cluster(names, &status);
        if status == cluster.status {
            return Ok(());
        }
        let patch = Patch::Apply(json!({
            "apiVersion": cluster.reference.api_version,
            "kind": cluster.reference.kind,
            "metadata": {"name": names.cluster, "uid": cluster.uid},
            "status": status,
        }));
        context.metrics.count_write("GmuCluster");
        let api = Cluster::api(&context.client, names);
        let written = api.patch_status(&names.cluster, &PatchParams::apply(OPERATOR).force(), &patch).await;
        written.map_err(Error::during("write the status"))?;
        for notice in status::notices(&cluster.status, &status) {
            events::publish(context, cluster, notice).await;
        }
        Ok(())
    }
}

//! The `GmuCluster` itself.

use gmu_crds::{GmuCluster, GmuClusterSpec, GmuClusterStatus};
use k8s_openapi::api::core::v1::ObjectReference;
use kube::api::{ApiResource, DynamicObject};
use kube::{Api, Client, Resource, ResourceExt};
use serde::Deserialize;

use crate::error::Error;
use crate::names::Names;

/// The spec and the status are parsed apart, so that a spec that does not parse can still be reported.
pub struct Cluster {
    pub uid: String,
    pub generation: Option<i64>,
    pub reference: ObjectReference,
    pub spec: serde_json::Result<GmuClusterSpec>,
    pub status: GmuClusterStatus,
}

impl Cluster {
    pub fn api(client: &Client, names: &Names) -> Api<DynamicObject> {
        Api::namespaced_with(client.clone(), &names.namespace, &ApiResource::erase::<GmuCluster>(&()))
    }

    /// A resource that is being deleted counts as gone: its children must not be made again.
    pub async fn fetch(client: &Client, names: &Names) -> Result<Option<Self>, Error> {
        let object = Self::api(client, names).get_opt(&names.cluster).await;
        let object = object.map_err(Error::during("read the GmuCluster"))?;
        Ok(object.filter(|object| object.metadata.deletion_timestamp.is_none()).as_ref().map(Self::parse))
    }

    pub fn parse(object: &DynamicObject) -> Self {
        Self {
            uid: object.uid().unwrap_or_default(),
            generation: object.metadata.generation,
            reference: object.object_ref(&ApiResource::erase::<GmuCluster>(&())),
            spec: Option::deserialize(&object.data["spec"]).map(Option::unwrap_or_default),
            status: GmuClusterStatus::deserialize(&object.data["status"]).unwrap_or_default(),
        }
    }
}

//! The storage pods' volume claims.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};

use crate::error::Error;
use crate::names::{Names, annotation};
use crate::quantity;

#[derive(Clone, Debug, Default)]
pub struct VolumeState {
    pub uid: Option<String>,
    pub requested_bytes: u64,
    /// Absent until the claim is bound.
    pub capacity_bytes: Option<u64>,
    pub retired: bool,
    pub deleting: bool,
}

impl VolumeState {
    pub fn is_usable(&self) -> bool {
        !self.retired && !self.deleting
    }

    fn of(claim: &PersistentVolumeClaim) -> Self {
        let storage = |amounts: &BTreeMap<String, Quantity>| quantity::bytes(&amounts.get("storage")?.0);
        let requests = claim.spec.as_ref().and_then(|spec| spec.resources.as_ref()?.requests.as_ref());
        Self {
            uid: claim.uid(),
            requested_bytes: requests.and_then(storage).unwrap_or(0),
            capacity_bytes: claim
                .status
                .as_ref()
                .and_then(|status| status.capacity.as_ref())
                .and_then(storage),
            retired: claim.annotations().contains_key(annotation::RETIRED),
            deleting: claim.metadata.deletion_timestamp.is_some(),
        }
    }
}

pub async fn fetch(client: &Client, names: &Names) -> Result<BTreeMap<usize, VolumeState>, Error> {
    let api = Api::<PersistentVolumeClaim>::namespaced(client.clone(), &names.namespace);
    let list = api.list(&ListParams::default().labels(&names.selector_text())).await;
    let list = list.map_err(Error::during("list the volume claims"))?;
    let state = |claim: &PersistentVolumeClaim| {
        Some((names.volume_ordinal(&claim.name_any())?, VolumeState::of(claim)))
    };
    Ok(list.iter().filter_map(state).collect())
}

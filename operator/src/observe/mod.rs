//! Reads a cluster's objects, and reduces them to the facts that the planner needs.

mod children;
mod cluster;
mod pods;
mod readings;
mod usage;
mod volumes;

use std::collections::BTreeMap;

use futures::future::OptionFuture;
use gmu_crds::{AutoscalingStatus, CacheTierStatus};
use gmu_intent::{ClusterVersion, Intent, MemberSummary, Summary};
use k8s_openapi::jiff::Timestamp;
use kube::Client;

pub use children::{Children, SetState};
pub use cluster::Cluster;
pub use pods::{Phase, PodState};
pub use readings::{Reading, readings};
pub use usage::Usage;
pub use volumes::VolumeState;

use crate::child::Child;
use crate::desired::Image;
use crate::error::Error;
use crate::jobs::{self, Run};
use crate::names::Names;

/// The maps are by ordinal.
#[derive(Clone, Debug, Default)]
pub struct Observed {
    pub now: Timestamp,
    pub intent: Option<Intent>,
    pub summary: Option<Summary>,
    pub recorded_image: Option<Image>,
    pub set: Option<SetState>,
    /// Those that exist and are this cluster's.
    pub optional_children: Vec<Child>,
    pub cache_tier: Option<CacheTierStatus>,
    /// The Job that restores a backup.
    pub restore: Option<Run>,
    /// Whether one ever finished. The status remembers it.
    pub is_restored: bool,
    /// The Job that checks an image.
    pub image_check: Option<Run>,
    pub pods: BTreeMap<usize, PodState>,
    pub volumes: BTreeMap<usize, VolumeState>,
    /// From the ready nodes. Asking them takes the members' certificate, so [`observe`] leaves it empty.
    pub readings: BTreeMap<usize, Reading>,
    /// The most data that a node held when any last answered. The status remembers it, and the next field.
    pub last_memory_bytes: Option<u64>,
    pub autoscaling: Option<AutoscalingStatus>,
}

impl Observed {
    /// A cluster keeps the default image that it first ran with. One that never ran follows the
    /// operator, so that correcting a mistyped default repairs it.
    pub fn pinned_image(&self) -> Option<&Image> {
        let has_run = self.summary.is_some() || self.pods.values().any(PodState::is_running);
        self.recorded_image.as_ref().filter(|_| has_run)
    }

    pub fn cluster_version(&self) -> ClusterVersion {
        self.summary.as_ref().map(|summary| summary.cluster_version).unwrap_or_default()
    }

    pub fn member(&self, names: &Names, ordinal: usize) -> Option<&MemberSummary> {
        let name = names.pod(ordinal);
        self.summary.as_ref()?.members.iter().find(|member| member.name == name)
    }

    pub fn partitions_of(&self, names: &Names, ordinal: usize) -> usize {
        self.member(names, ordinal).map_or(0, |member| member.partitions)
    }

    pub fn is_ready(&self, ordinal: usize) -> bool {
        self.pods.get(&ordinal).is_some_and(|pod| pod.phase == Phase::Ready)
    }
}

pub async fn observe(
    client: &Client,
    names: &Names,
    cluster: &Cluster,
) -> Result<(Children, Observed), Error> {
    let (children, pods, volumes) = futures::try_join!(
        Children::fetch(client, names),
        pods::fetch(client, names),
        volumes::fetch(client, names),
    )?;
    let run = |child| {
        let job = children.get(child).filter(|_| children.optional(names).contains(&child));
        OptionFuture::from(job.map(|job| jobs::describe(client, job)))
    };
    let (restore, image_check) = futures::join!(run(Child::Restore), run(Child::ImageCheck));
    let observed = Observed {
        is_restored: cluster.status.restored || restore.as_ref().is_some_and(Run::has_succeeded),
        restore,
        image_check,
        now: Timestamp::now(),
        intent: children.intent(),
        summary: children.summary(),
        recorded_image: children.recorded_image(),
        set: children.set(),
        optional_children: children.optional(names),
        cache_tier: children.cache_tier(names),
        pods,
        volumes,
        readings: BTreeMap::new(),
        last_memory_bytes: cluster.status.memory_bytes.and_then(|bytes| bytes.try_into().ok()),
        autoscaling: cluster.status.autoscaling.clone(),
    };
    Ok((children, observed))
}

//! What the operator reports.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::AutoscalingStatus;

/// The state of the cluster, as the operator last saw it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GmuClusterStatus {
    /// The generation of the spec that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Ready, Available, Progressing, Held, Full and AtRisk.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// The label selector of the storage pods, for autoscalers.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub selector: String,
    /// How many members there are, draining ones included.
    #[serde(default)]
    pub replicas: i32,
    /// How many members the operator is aiming for: spec.replicas, or what autoscaling has chosen.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub desired_replicas: Option<i32>,
    /// How many members have a ready pod.
    #[serde(default)]
    pub ready_replicas: i32,
    /// How many members have a pod with the current settings.
    #[serde(default)]
    pub updated_replicas: i32,
    /// The replication factor that the nodes are asked to keep.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replication_factor: Option<i32>,
    /// The image that the pods should run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,
    /// The version of the messages and formats that the nodes use. An image must support it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster_version: Option<i32>,
    /// How many keys there are, each counted once. It is an estimate while partitions move or a node is down.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keys: Option<i64>,
    /// How much of its room for data the fullest node uses.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memory_percent: Option<i32>,
    /// The most data that one node holds, rounded up to a MiB.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memory_bytes: Option<i64>,
    /// When keys, memoryPercent or memoryBytes last changed. They stay as they are while no node answers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub measured_at: Option<Time>,
    /// What autoscaling remembers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub autoscaling: Option<AutoscalingStatus>,
    /// The number of the nodes' latest view.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub epoch: Option<i64>,
    /// The state of replication in that view.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partitions: Option<PartitionStatus>,
    /// The storage nodes, by ordinal.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<MemberStatus>,
    /// The cache members, if there is a tier of them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cache_tier: Option<CacheTierStatus>,
    /// Whether spec.restoreFrom has been carried out.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub restored: bool,
}

/// The cache members.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CacheTierStatus {
    /// How many the Deployment asks for.
    pub replicas: i32,
    /// How many are ready.
    pub ready_replicas: i32,
}

/// The state of replication.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PartitionStatus {
    /// How many partitions there are.
    pub total: i32,
    /// Partitions with fewer serving copies than the replication factor.
    pub under_replicated: i32,
    /// Partitions with no serving copy.
    pub unavailable: i32,
    /// Partitions whose last copy is gone with its disk.
    pub lost: i32,
    /// Copies that are still to be made.
    pub moving: i32,
}

/// One storage node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct MemberStatus {
    /// The name of its pod.
    pub name: String,
    /// Its zone, if known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
    /// What it is doing.
    pub state: MemberState,
    /// The partitions that it holds in sync.
    pub partitions: i32,
    /// The partitions that it will hold when nothing moves any more.
    pub target_partitions: i32,
}

/// What a storage node is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum MemberState {
    /// Its process does not run.
    Down,
    /// It runs, but is still loading or catching up.
    Joining,
    /// It is ready.
    Serving,
    /// It hands over its partitions, and will then be removed.
    Draining,
}

//! Scaling on data: what a user asks for, and what the operator remembers.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The bounds of scaling on data.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AutoscalingSpec {
    /// The most storage nodes that the operator runs for the sake of the data.
    #[schemars(range(min = 1, max = 128))]
    pub max_replicas: i32,
    /// How much of its room for data the fullest node may use.
    #[serde(default = "usual_target")]
    #[schemars(range(min = 10, max = 90))]
    pub target_memory_percent: i32,
    /// How long the cluster must have had a node to spare before it shrinks, from 10s to 168h. Leave it out for 5m.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32))]
    pub shrink_after: Option<String>,
}

fn usual_target() -> i32 {
    60
}

/// The last sample of the data's size, and what follows from the ones before it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AutoscalingStatus {
    /// When the sample was taken. One that would say the same is not recorded.
    pub sampled_at: MicroTime,
    /// The memory that one copy of all keys took.
    pub data_bytes: i64,
    /// The number of the nodes' view. Absent if partitions were moving.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub epoch: Option<i64>,
    /// How fast that copy grows.
    pub bytes_per_second: i64,
    /// Since when the cluster has had a node to spare.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub spare_since: Option<Time>,
}

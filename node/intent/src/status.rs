//! What one node says about itself at `/v1/status`.

use serde::{Deserialize, Serialize};

use crate::{CacheSettings, Durability, Summary};

/// One node's state, and the cluster's as that node sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct NodeStatus {
    /// The node's name.
    pub name: String,
    /// The cluster's name.
    pub cluster: String,
    /// The version of gmu that it runs.
    pub version: String,
    /// Whether it should get requests.
    pub ready: bool,
    /// What it is doing or waiting for, in words.
    pub state: String,
    /// The keys that it holds as a replica.
    pub keys: u64,
    /// The memory that they take.
    pub memory: Memory,
    /// How many members should hold each key.
    pub replication_factor: usize,
    /// When commits reach the disk.
    pub durability: Durability,
    /// The cache settings in force.
    pub cache: CacheSettings,
    /// The view that it has installed, if any.
    pub view: Option<Summary>,
}

/// A node's use of memory for data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Memory {
    /// The memory that the node's keys and values take.
    pub data_bytes: u64,
    /// The level of `data_bytes` at which the node refuses to store more.
    pub data_limit_bytes: u64,
}

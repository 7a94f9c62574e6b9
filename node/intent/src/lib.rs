//! What the operator, or `gmu dev`, asks of the nodes.
//!
//! The intent is one JSON document. Nodes read it from a file and follow its changes while they run.
//! Unknown fields are ignored, so that a newer operator can drive older nodes.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The most members that one cluster can have.
pub const MAX_MEMBERS: usize = 128;

/// The members of one cluster and their settings.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Intent {
    /// The cluster's name. Nodes refuse peers that give another.
    pub cluster: String,
    /// Who should be a member.
    pub members: Vec<Member>,
    /// How many members hold each key.
    pub replication_factor: usize,
    /// When a commit reaches the disk.
    pub durability: Durability,
    /// How members cache the keys that they do not hold.
    pub cache: CacheSettings,
}

/// One storage node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Member {
    /// The node's name, which on Kubernetes is its pod's.
    pub name: String,
    /// `HOST:PORT` of its peer listener. The host is resolved again at each connection.
    pub address: String,
}

/// When a commit reaches the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Durability {
    /// Before it is acknowledged.
    #[default]
    Sync,
    /// Shortly after it is acknowledged.
    Async,
    /// Never: keys live in memory only.
    None,
}

/// The settings of the cache of remote keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CacheSettings {
    /// When replicas send invalidation sets.
    pub strategy: Strategy,
    /// The time between sets under [`Strategy::Batch`].
    #[serde(with = "humantime_serde")]
    pub batch_interval: Duration,
    /// The most that a `cached` transaction may lag behind.
    #[serde(with = "humantime_serde")]
    pub max_staleness: Duration,
    /// The size of each node's cache.
    pub max_bytes: u64,
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self {
            strategy: Strategy::Batch,
            batch_interval: Duration::from_millis(50),
            max_staleness: Duration::from_secs(1),
            max_bytes: 256 << 20,
        }
    }
}

/// When a replica tells its peers which keys changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Strategy {
    /// Nothing is cached.
    None,
    /// After every commit.
    Eager,
    /// At a fixed interval.
    Batch,
    /// Only with the reply to a read.
    Lazy,
}

//! What one node says about itself at `/v1/status`.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{CacheSettings, ClusterVersion, Durability, Summary};

/// One node's state, and the cluster's as that node sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct NodeStatus {
    /// The node's name.
    pub name: String,
    /// Whether it holds partitions.
    #[serde(default)]
    pub role: Role,
    /// The cluster's name.
    pub cluster: String,
    /// The version of gmu that it runs.
    pub version: String,
    /// The highest cluster version that it supports.
    #[serde(default)]
    pub newest_cluster_version: ClusterVersion,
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
    /// How it tells each other node of changes.
    #[serde(default)]
    pub links: Vec<LinkStatus>,
    /// How many cache members and clients subscribe to it.
    #[serde(default)]
    pub subscribers: usize,
    /// The partitions in which its copy was found to differ from another replica's.
    #[serde(default)]
    pub differing_partitions: Vec<u8>,
    /// It has stopped copying partitions, to keep room for writes.
    #[serde(default)]
    pub copying_lacks_room: bool,
    /// How its cache has served reads of other nodes' keys, since it started.
    #[serde(default)]
    pub cache_reads: CacheReads,
    /// The read leases that it has granted, since it started.
    #[serde(default)]
    pub leases: LeaseCounts,
}

/// A node's reads of keys that it does not hold.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CacheReads {
    /// The hits, by the level of their transactions: `fresh` or `cached`.
    pub hits: BTreeMap<String, u64>,
    /// The misses, by reason.
    pub misses: BTreeMap<String, u64>,
}

/// The read leases that one replica has granted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LeaseCounts {
    /// Those that other processes may be using now.
    pub held: u64,
    /// All so far.
    pub granted: u64,
    /// Those that a write has ended.
    pub revoked: u64,
    /// How often a leaseholder was so slow to give up a lease that it lost them all.
    pub late_leaseholders: u64,
}

/// The kinds of node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Role {
    /// It holds partitions.
    #[default]
    Storage,
    /// It holds a cache and nothing else.
    Cache,
}

/// How one node tells another's cache which keys changed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LinkStatus {
    /// The receiver's name.
    pub peer: String,
    /// What the invalidations name.
    pub mode: LinkMode,
    /// The least time between invalidations that no other message carries. A quiet link has none.
    #[serde(default, with = "humantime_serde")]
    pub interval: Option<Duration>,
}

/// What a link's invalidations name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum LinkMode {
    /// It sends none, unless its peer asks for a key.
    Quiet,
    /// The changed keys that the peer has fetched.
    Targeted,
    /// Every changed key.
    All,
}

impl LinkMode {
    /// Its name in metrics and in the status.
    pub fn name(self) -> &'static str {
        match self {
            Self::Quiet => "quiet",
            Self::Targeted => "targeted",
            Self::All => "all",
        }
    }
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

//! What a user asks for.

use k8s_openapi::api::core::v1::ResourceRequirements;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    AutoscalingSpec, GmuClusterStatus, Isolation, Multicast, PodSpec, PodTemplate, Protocol, RestoreFrom,
    SecuritySpec, ServiceSpec, UserSpec,
};

/// The desired state of the cluster. Every field has a default.
#[derive(Clone, Debug, PartialEq, CustomResource, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "gmu.io",
    version = "v1alpha1",
    kind = "GmuCluster",
    shortname = "gmu",
    namespaced,
    doc = "A replicated, transactional key-value store.",
    status = "GmuClusterStatus",
    scale(
        spec_replicas_path = ".spec.replicas",
        status_replicas_path = ".status.replicas",
        label_selector_path = ".status.selector"
    )
)]
#[serde(default, rename_all = "camelCase")]
pub struct GmuClusterSpec {
    /// How many storage nodes to run. Nodes hand over their data before they are removed. A shrink
    /// below the replication factor, or one that does not fit in memory, is held. With autoscaling it is the floor.
    #[schemars(range(min = 1, max = 128))]
    pub replicas: i32,
    /// Adds storage nodes as the data grows, and removes them as it shrinks. Leave it out for a fixed number.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub autoscaling: Option<AutoscalingSpec>,
    /// How many nodes hold each key. A cluster with fewer nodes keeps one copy on each. Under RamDur every
    /// node holds every key, and this is only the floor for a shrink.
    #[schemars(range(min = 1, max = 128))]
    pub replication_factor: i32,
    /// The commit protocol. A change takes one view change, restarts no pod and keeps the data.
    /// It cannot change to or from RamDur.
    pub protocol: Protocol,
    /// The level of interactive transactions: ReadCommitted, RepeatableRead or WriteSkewCheck under TOM and
    /// TwoPhase. The other protocols have one level each. Leave it out for the protocol's strongest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub isolation: Option<Isolation>,
    /// The form of TOM's multicast. Leave it out for ThreeStep.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub multicast: Option<Multicast>,
    /// How long a commit waits for a lock under TwoPhase, from 1ms to 10s. Leave it out for 10s.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32))]
    pub lock_timeout: Option<String>,
    /// When a commit reaches the disk: before it is acknowledged (Sync), shortly after (Async), or
    /// never (None). It cannot change to or from None.
    pub durability: Durability,
    /// Which keys a full node deletes, least recently used first: those with a deadline (Volatile) or any (All).
    /// Leave it out for None, under which a full node refuses writes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub eviction: Option<Eviction>,
    /// Each node's cache of the keys that it does not hold. Changes restart no pod.
    pub cache: CacheSpec,
    /// Stateless cache members behind the Service NAME-cache. They take the storage nodes' pod settings, but
    /// for resources, podTemplate, pod affinities and spread constraints. Leave it out for none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cache_tier: Option<CacheTierSpec>,
    /// Each node's volume.
    pub storage: StorageSpec,
    /// Certificates and network access. Clients' tokens are in the Secret NAME-credentials.
    pub security: SecuritySpec,
    /// Users with their own passwords and databases. Changes restart no pod.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256))]
    pub users: Vec<UserSpec>,
    /// The Service for clients.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<ServiceSpec>,
    /// Loads a backup into the new cluster: the one in this place, or else its newest. It cannot be added later.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restore_from: Option<RestoreFrom>,
    /// How long a node may stay away before the others take over its partitions.
    #[schemars(length(max = 32))]
    pub replace_after: String,
    /// Refuses a write while fewer nodes than this hold its key in sync. With three copies, 2 keeps every
    /// acknowledged write on two disks. Leave it out for 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub min_copies: Option<i32>,
    /// How long a node may be silent before the others go on without it, from 500ms to 60s. Leave it out for 2s.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32))]
    pub failover_after: Option<String>,
    /// Gives up the latest writes to the partitions that were lost at this epoch: each goes on from its newest
    /// stale copy, or empty if it has none. The Available condition names the epoch when partitions are lost.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0))]
    pub accept_data_loss: Option<i64>,
    /// Keeps the cluster's version as it is, so that an upgrade can be undone. Features of the new release
    /// that need the next version wait meanwhile.
    pub hold_version: bool,
    /// Stops every pod, and keeps the volumes. The cluster wakes with its data when this is turned off.
    pub hibernate: bool,
    /// Stops the operator from changing anything but the status. Nodes keep serving and failing over.
    pub paused: bool,
    /// The settings whose change restarts the pods, one at a time.
    #[serde(flatten)]
    pub pod: PodSpec,
}

impl Default for GmuClusterSpec {
    fn default() -> Self {
        Self {
            replicas: 3,
            autoscaling: None,
            replication_factor: 2,
            protocol: Protocol::Gmu,
            isolation: None,
            multicast: None,
            lock_timeout: None,
            durability: Durability::Sync,
            eviction: None,
            cache: CacheSpec::default(),
            cache_tier: None,
            storage: StorageSpec::default(),
            security: SecuritySpec::default(),
            users: Vec::new(),
            service: None,
            restore_from: None,
            replace_after: "5m".into(),
            min_copies: None,
            failover_after: None,
            accept_data_loss: None,
            hold_version: false,
            hibernate: false,
            paused: false,
            pod: PodSpec::default(),
        }
    }
}

/// When a commit reaches the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Durability {
    /// Before it is acknowledged.
    Sync,
    /// Shortly after it is acknowledged.
    Async,
    /// Never: keys live in memory only.
    None,
}

/// Which keys a full node deletes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Eviction {
    /// None: it refuses writes instead.
    None,
    /// Keys that have a deadline.
    Volatile,
    /// Any key.
    All,
}

/// The cache of remote keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct CacheSpec {
    /// When a node tells its peers which keys changed: as each link finds best (Adaptive), after every
    /// commit (Eager), at an interval (Batch), or only with the reply to a read (Lazy). None turns the cache off.
    pub strategy: Strategy,
    /// The interval of Batch, and where Adaptive starts: 1ms to 10s. Keep it well below maxStaleness.
    #[schemars(length(max = 32))]
    pub batch_interval: String,
    /// The most that a cached transaction may lag behind, from 1ms to 10s.
    #[schemars(length(max = 32))]
    pub max_staleness: String,
    /// The size of each node's cache.
    #[schemars(length(max = 32))]
    pub max_size: String,
    /// Whether read leases let fresh reads use the cache. They never make a read stale.
    pub leases: bool,
}

impl Default for CacheSpec {
    fn default() -> Self {
        Self {
            strategy: Strategy::Adaptive,
            batch_interval: "50ms".into(),
            max_staleness: "1s".into(),
            max_size: "256Mi".into(),
            leases: true,
        }
    }
}

/// When a node tells its peers which keys changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Strategy {
    /// Nothing is cached.
    None,
    /// After every commit.
    Eager,
    /// At a fixed interval.
    Batch,
    /// Only with the reply to a read.
    Lazy,
    /// Only the keys that a peer has fetched, at a pace that each link finds by itself.
    Adaptive,
}

/// The cache members.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct CacheTierSpec {
    /// How many to run. Leave it out to let an autoscaler, or kubectl scale, set it on the Deployment.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 1000))]
    pub replicas: Option<i32>,
    /// Under RamDur: how many of them own a share of the keys. The rest only cache. Leave it out for all.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 1000))]
    pub owners: Option<i32>,
    /// Each member's CPU and memory. Its cache takes about half of the memory limit.
    pub resources: ResourceRequirements,
    /// Merged over the operator's template of their pods. The member's container is named gmu.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod_template: Option<PodTemplate>,
}

impl Default for CacheTierSpec {
    fn default() -> Self {
        Self { replicas: None, owners: None, resources: crate::pod::resources("1Gi"), pod_template: None }
    }
}

/// A node's volume.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct StorageSpec {
    /// The size of each volume. It can grow where the storage class allows, and cannot shrink.
    #[schemars(length(max = 32))]
    pub size: String,
    /// The storage class, if not the default one. It cannot change.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    pub storage_class_name: Option<String>,
}

impl Default for StorageSpec {
    fn default() -> Self {
        Self { size: "10Gi".into(), storage_class_name: None }
    }
}

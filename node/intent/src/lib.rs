//! What the operator, or `gmu dev`, asks of the nodes, and what the nodes report back.
//!
//! The [`Intent`] is one JSON document. Nodes read it from a file and follow its changes while they run.
//! They answer with a [`Summary`] beside each view that they store. Both sides ignore unknown fields, so
//! that an operator and its nodes can differ in version.

mod budget;
mod rules;
mod status;
mod summary;
mod top;
mod users;
mod version;

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use budget::{data_limit_bytes, shared_bytes};
pub use rules::{Isolation, Mismatch, Multicast, Protocol, Rules};
pub use status::{CacheReads, LeaseCounts, LinkMode, LinkStatus, Memory, NodeStatus, Role};
pub use summary::{MemberSummary, SUMMARY_KEY, Summary, VIEW_KEY};
pub use top::{HotKey, Top};
pub use users::{USER_FILE_PREFIX, User};
pub use version::{AwaitsVersion, ClusterVersion, since_2};

/// The most members that one cluster can have.
pub const MAX_MEMBERS: usize = 128;

/// The usual silence after which the others go on without a node.
pub const DEFAULT_FAILOVER: Duration = Duration::from_secs(2);
/// The values that [`Intent::failover_after`] may have.
pub const FAILOVER_RANGE: RangeInclusive<Duration> = Duration::from_millis(500)..=Duration::from_secs(60);

/// Why a cluster cannot have its `minCopies`, `failoverAfter` or `eviction`.
#[derive(Debug, PartialEq, thiserror::Error)]
#[allow(missing_docs)]
pub enum BadSafeguard {
    #[error("minCopies must be from 1 to the replication factor, which is {0}")]
    MinCopies(usize),
    #[error("failoverAfter must be from 500ms to 60s")]
    FailoverAfter,
    #[error(
        "minCopies and failoverAfter do not apply to RamDur, whose cores need a majority and elect a leader"
    )]
    RamDur,
    #[error("eviction does not apply to RamDur, whose cores keep their keys on disk")]
    Eviction,
}

/// The members of one cluster and their settings.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Intent {
    /// The cluster's name. Nodes refuse peers that give another.
    pub cluster: String,
    /// Grows with every change of the fields that [`Intent::needs_revision_after`] compares, also from one
    /// life of the resource to the next. Nodes see a change at different times, and follow the highest revision.
    pub revision: u64,
    /// Every node that runs, by ordinal.
    pub members: Vec<IntentMember>,
    /// How many members hold each key.
    pub replication_factor: usize,
    /// The protocol.
    #[serde(default)]
    pub rules: Rules,
    /// Under RAM-DUR: how many vnodes own keys, if not all. The rest are cache-only.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owners: Option<usize>,
    /// How long a member may stay away before others take over its partitions.
    #[serde(with = "humantime_serde")]
    pub replace_after: Duration,
    /// Gives up the partitions that had no copy left at this epoch: they start again, empty.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub accept_data_loss: Option<u64>,
    /// When a commit reaches the disk.
    pub durability: Durability,
    /// How members cache the keys that they do not hold.
    pub cache: CacheSettings,
    /// Keeps the cluster's version from rising, so that an upgrade can be undone.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub hold_version: bool,
    /// A write is refused while its partition has fewer copies in sync. One if it is absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub min_copies: Option<usize>,
    /// The silence after which the others go on without a node. [`DEFAULT_FAILOVER`] if it is absent.
    #[serde(default, with = "humantime_serde", skip_serializing_if = "Option::is_none")]
    pub failover_after: Option<Duration>,
    /// Which keys a full node deletes to make room.
    #[serde(default, skip_serializing_if = "Eviction::is_none")]
    pub eviction: Eviction,
    /// Whose connections a busy node may end, so that they move to an idle one. Only for nodes behind one address.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rebalance: Option<Rebalance>,
}

impl Intent {
    /// Whether it differs from an earlier intent in something that all nodes must agree on.
    pub fn needs_revision_after(&self, earlier: &Self) -> bool {
        let settings = |intent: &Self| {
            (
                intent.replication_factor,
                intent.rules,
                intent.hold_version,
                intent.min_copies,
                intent.failover_after,
                intent.eviction,
            )
        };
        self.members != earlier.members || settings(self) != settings(earlier)
    }

    /// Checks `min_copies`, `failover_after` and `eviction`, against their bounds and the other settings.
    pub fn check_safeguards(&self) -> Result<(), BadSafeguard> {
        if self.rules.is_ram_dur() && (self.min_copies.is_some() || self.failover_after.is_some()) {
            Err(BadSafeguard::RamDur)
        } else if self.rules.is_ram_dur() && !self.eviction.is_none() {
            Err(BadSafeguard::Eviction)
        } else if self.min_copies.is_some_and(|least| !(1..=self.replication_factor).contains(&least)) {
            Err(BadSafeguard::MinCopies(self.replication_factor))
        } else if self.failover_after.is_some_and(|after| !FAILOVER_RANGE.contains(&after)) {
            Err(BadSafeguard::FailoverAfter)
        } else {
            Ok(())
        }
    }

    /// Names a setting that can have no effect yet in a cluster of this version.
    pub fn check_version(&self, version: ClusterVersion) -> Result<(), AwaitsVersion> {
        let settings = [
            ("minCopies", self.min_copies.is_some()),
            ("failoverAfter", self.failover_after.is_some()),
            ("eviction", !self.eviction.is_none()),
        ];
        let mut used = settings.into_iter().filter(|&(_, is_used)| is_used);
        used.try_for_each(|(name, _)| version.require(ClusterVersion::SECOND, name))
    }
}

/// One storage node.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct IntentMember {
    /// The node's name, which on Kubernetes is its pod's.
    pub name: String,
    /// `HOST:PORT` of its peer listener. The host is resolved again at each connection.
    pub address: String,
    /// `HOST:PORT` of its gRPC listener, for clients that can reach it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client_address: Option<String>,
    /// Its failure domain. The replicas of a partition go to different zones where they can.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
    /// It hands its partitions to the others, and can be removed once it holds none.
    #[serde(default)]
    pub draining: bool,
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

/// Which keys a full node deletes to make room. Those that were used least recently go first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Eviction {
    /// None: it refuses writes instead.
    #[default]
    None,
    /// Keys that have a deadline.
    Volatile,
    /// Any key.
    All,
}

impl Eviction {
    /// Whether no key is evicted.
    pub fn is_none(&self) -> bool {
        *self == Self::None
    }
}

/// Whose connections may be moved between nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rebalance {
    /// Those of gRPC and HTTP, whose protocols can tell a client to connect again.
    GrpcAndHttp,
    /// Those of the Redis protocol too, which are closed between two commands.
    All,
}

/// The settings of the cache of remote keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CacheSettings {
    /// When replicas send invalidations.
    pub strategy: Strategy,
    /// The time between invalidations under [`Strategy::Batch`], and where an adaptive link starts.
    #[serde(with = "humantime_serde")]
    pub batch_interval: Duration,
    /// The most that a `cached` transaction may lag behind.
    #[serde(with = "humantime_serde")]
    pub max_staleness: Duration,
    /// The size of each node's cache.
    pub max_bytes: u64,
    /// Whether read leases let `fresh` reads use the cache.
    #[serde(
        default = "yes",
        skip_serializing_if = "since_2::is_omitted",
        deserialize_with = "since_2::read"
    )]
    pub leases: bool,
}

fn yes() -> bool {
    true
}

impl CacheSettings {
    /// Why a cluster with these settings has no read leases. None if it has them.
    pub fn why_no_leases(&self, version: ClusterVersion, rules: Rules) -> Option<&'static str> {
        match rules.protocol {
            _ if version < ClusterVersion::SECOND => Some("they need cluster version 2"),
            _ if !self.leases => Some("the settings turn them off"),
            _ if self.strategy == Strategy::None => Some("there is no cache"),
            // Leases need each commit to be decided before the next one on its keys is.
            Protocol::Tom | Protocol::RamDur => Some("the protocol has none"),
            Protocol::Gmu | Protocol::Score | Protocol::TwoPhase => None,
        }
    }
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self {
            strategy: Strategy::Adaptive,
            batch_interval: Duration::from_millis(50),
            max_staleness: Duration::from_secs(1),
            max_bytes: 256 << 20,
            leases: true,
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
    /// Each link names only the keys that its peer has fetched, and finds its own pace.
    Adaptive,
}

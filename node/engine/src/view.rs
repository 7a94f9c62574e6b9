//! Views: who is a member, and who holds which partition.

use std::collections::BTreeMap;
use std::time::Duration;

use gmu_intent::{CacheSettings, ClusterVersion, Eviction, MemberSummary, Protocol, Rules, Summary, since_2};
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::clock::{SCALAR, Snapshot, VectorClock};
use crate::database::{Database, Databases};
use crate::ids::{ClusterId, DiskId, Epoch, NodeId, PARTITIONS, PartitionId, RunId};
use crate::sets::{NodeSet, PartitionSet};

/// One numbered state of the cluster. Each is made from the one before by compare-and-swap.
///
/// It travels between nodes, and its JSON form is stored on disks and in Kubernetes. So no field ever changes, and a
/// new one waits for the cluster's version, as `version` itself does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct View {
    /// The cluster that it belongs to.
    pub cluster: ClusterId,
    /// Its number.
    pub epoch: Epoch,
    /// The newest intent that any member had seen.
    pub goal: Goal,
    /// The revision and the nodes that the targets were worked out for.
    pub placed_for: (u64, NodeSet),
    /// The processes that serve.
    pub members: BTreeMap<NodeId, Member>,
    /// By partition.
    #[serde(deserialize_with = "one_per_partition")]
    pub partitions: Vec<Replicas>,
    /// The version of the messages and formats that its members use.
    #[serde(default, skip_serializing_if = "since_2::is_omitted", deserialize_with = "since_2::read")]
    pub version: ClusterVersion,
    /// For each database that a barrier has emptied: the epoch that the last such barrier began.
    #[serde(default, skip_serializing_if = "since_2::is_omitted", deserialize_with = "since_2::read")]
    pub flushed_at: BTreeMap<Database, Epoch>,
}

/// The part of the intent that decides placement and the protocol.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Goal {
    /// The intent's revision.
    pub revision: u64,
    /// How many copies each partition should have.
    pub replication_factor: usize,
    /// The protocol.
    #[serde(default)]
    pub rules: Rules,
    /// By ordinal.
    pub nodes: Vec<GoalNode>,
    /// How many copies in sync a write needs, if more than one.
    #[serde(default, skip_serializing_if = "since_2::is_omitted", deserialize_with = "since_2::read")]
    pub min_copies: Option<usize>,
    /// The silence after which a member is left out, if not the usual one.
    #[serde(default, skip_serializing_if = "since_2::is_omitted", deserialize_with = "since_2::read")]
    pub failover_after: Option<Duration>,
    /// Which keys a full node deletes to make room.
    #[serde(default, skip_serializing_if = "since_2::is_omitted", deserialize_with = "since_2::read")]
    pub eviction: Eviction,
}

/// A node that the intent lists.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GoalNode {
    /// For people.
    pub name: String,
    /// Its failure domain.
    pub zone: Option<String>,
    /// It should hold nothing.
    pub draining: bool,
}

/// A process in a view.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Member {
    /// Which start of the node it is.
    pub run: RunId,
    /// The disk that it runs on.
    pub disk: DiskId,
    /// An epoch that its disk is known to have reached. A disk that shows less was rolled back.
    pub disk_epoch: Epoch,
}

/// Where one partition is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Replicas {
    /// The members that have every acknowledged write. Empty exactly while it is offline.
    pub in_sync: NodeSet,
    /// Where it should be. Members here that are not in sync are *learners*: they take every write, and
    /// copy the rest.
    pub target: NodeSet,
    /// Set while no member has it.
    pub offline: Option<Offline>,
    /// The epoch in which it was given up and started again, if it ever was.
    pub emptied_at: Option<Epoch>,
    /// Copies that were in sync once. Their nodes keep them until the partition is whole again.
    #[serde(default, skip_serializing_if = "since_2::is_omitted", deserialize_with = "since_2::read")]
    pub stale: Vec<StaleCopy>,
}

/// A copy that may lack the latest writes. It is what remains if every copy in sync is lost.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct StaleCopy {
    /// Whose it is.
    pub node: NodeId,
    /// The disk that has it.
    pub disk: DiskId,
    /// The last epoch in which it was in sync.
    pub epoch: Epoch,
    /// Set if the disk is from the midst of that epoch: how late in it, compared with other such disks.
    pub recency: Option<u64>,
}

/// What could bring a partition back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Offline {
    /// The first epoch without it.
    pub since: Epoch,
    /// The disks that were in sync last.
    pub last_copies: Vec<LastCopy>,
}

/// A disk that was in sync when its partition went offline.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LastCopy {
    /// Whose it is.
    pub node: NodeId,
    /// Which incarnation it is.
    pub disk: DiskId,
    /// As in [`Member`].
    pub disk_epoch: Epoch,
    /// False once it has been seen after a power cut that may have cost it writes.
    pub complete: bool,
}

fn one_per_partition<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Replicas>, D::Error> {
    let partitions = Vec::deserialize(deserializer)?;
    match partitions.len() {
        PARTITIONS => Ok(partitions),
        length => Err(de::Error::invalid_length(length, &"256 partitions")),
    }
}

impl Goal {
    /// Without the settings that a cluster of this version cannot use.
    pub(crate) fn within(&self, version: ClusterVersion) -> Self {
        match version {
            ClusterVersion::FIRST => {
                Self { min_copies: None, failover_after: None, eviction: Eviction::None, ..self.clone() }
            }
            _ => self.clone(),
        }
    }

    /// Every node that it lists.
    pub(crate) fn listed(&self) -> NodeSet {
        (0..self.nodes.len()).filter_map(NodeId::new).collect()
    }

    /// The nodes that should hold partitions.
    pub fn wanted(&self) -> NodeSet {
        self.listed().filter(|node| !self.nodes[node.index()].draining)
    }

    /// The replication factor, as far as the wanted nodes allow.
    pub(crate) fn copies(&self) -> usize {
        self.replication_factor.min(self.wanted().len()).max(1)
    }

    pub(crate) fn zone(&self, node: NodeId) -> Option<&str> {
        self.nodes.get(node.index())?.zone.as_deref()
    }
}

impl View {
    /// The members' ordinals.
    pub fn member_set(&self) -> NodeSet {
        self.members.keys().copied().collect()
    }

    /// Whether its epoch has read leases, under these settings.
    pub(crate) fn has_leases(&self, cache: &CacheSettings) -> bool {
        cache.why_no_leases(self.version, self.goal.rules).is_none()
    }

    /// The databases that have been emptied since an epoch.
    pub(crate) fn flushed_after(&self, epoch: Epoch) -> Databases {
        self.flushed_at.iter().filter(|&(_, &at)| at > epoch).map(|(&database, _)| database).collect()
    }

    /// Whether that run of that node is a member.
    pub(crate) fn includes(&self, node: NodeId, run: RunId) -> bool {
        self.members.get(&node).is_some_and(|member| member.run == run)
    }

    /// Where a partition is.
    pub fn replicas(&self, partition: PartitionId) -> &Replicas {
        &self.partitions[partition.index()]
    }

    /// Who takes part in a partition's commits: those in sync, and the learners.
    pub fn holders(&self, partition: PartitionId) -> NodeSet {
        let Replicas { in_sync, target, .. } = *self.replicas(partition);
        if in_sync.is_empty() {
            return in_sync;
        }
        in_sync | (target - in_sync).filter(|node| self.members.contains_key(node))
    }

    pub(crate) fn holders_of(&self, partitions: PartitionSet) -> NodeSet {
        partitions.iter().fold(NodeSet::default(), |all, partition| all | self.holders(partition))
    }

    /// The one replica that `reader` reads a partition from: itself, else one in its zone, else any.
    pub fn source(&self, reader: NodeId, partition: PartitionId) -> Option<NodeId> {
        let in_sync = self.replicas(partition).in_sync;
        if in_sync.contains(reader) {
            return Some(reader);
        }
        let zone = self.goal.zone(reader);
        let near = zone.map_or(in_sync, |_| in_sync.filter(|&node| self.goal.zone(node) == zone));
        self.source_among(if near.is_empty() { in_sync } else { near }, partition, reader.0)
    }

    /// Spreads readers with different salts, and the partitions of each, over the nodes.
    pub(crate) fn source_among(&self, nodes: NodeSet, partition: PartitionId, salt: u8) -> Option<NodeId> {
        // Scrambled, because placement deals partitions out in regular patterns.
        nodes.iter().nth((partition.index() * 167 / 13 + usize::from(salt)).checked_rem(nodes.len())?)
    }

    pub(crate) fn partitions_where(&self, matches: impl Fn(&Replicas) -> bool) -> PartitionSet {
        PartitionId::all().filter(|&partition| matches(self.replicas(partition))).collect()
    }

    pub(crate) fn in_sync_on(&self, node: NodeId) -> PartitionSet {
        self.partitions_where(|replicas| replicas.in_sync.contains(node))
    }

    /// The partitions of which a member is a learner.
    pub(crate) fn learned_by(&self, node: NodeId) -> PartitionSet {
        self.partitions_where(|replicas| {
            replicas.offline.is_none() && (replicas.target - replicas.in_sync).contains(node)
        })
    }

    pub(crate) fn offline(&self) -> PartitionSet {
        self.partitions_where(|replicas| replicas.offline.is_some())
    }

    /// Whether a partition has too few copies in sync to take a write.
    pub(crate) fn is_thin(&self, partition: PartitionId) -> bool {
        self.goal.min_copies.is_some_and(|least| self.replicas(partition).in_sync.len() < least)
    }

    /// Stops the node rather than let it act on a view that the planner cannot have made.
    pub(crate) fn assert_sound(&self) {
        let members = self.member_set();
        for replicas in &self.partitions {
            assert!(replicas.in_sync.is_subset(members), "only members are in sync");
            assert_eq!(
                replicas.in_sync.is_empty(),
                replicas.offline.is_some(),
                "offline means no copy in sync"
            );
            assert!(
                (replicas.stale_nodes() & replicas.in_sync).is_empty(),
                "no copy is both stale and in sync"
            );
        }
    }

    /// Whether each of a partition's last copies is known to be gone.
    pub(crate) fn is_lost(&self, replicas: &Replicas) -> bool {
        let is_gone = |copy: &LastCopy| match self.members.get(&copy.node) {
            Some(member) => member.disk != copy.disk,
            None => copy.node.index() >= self.goal.nodes.len(),
        };
        replicas.offline.as_ref().is_some_and(|offline| offline.last_copies.iter().all(is_gone))
    }

    pub(crate) fn has_scalar_clocks(&self) -> bool {
        self.goal.rules.protocol != Protocol::Gmu
    }

    /// The entry of a clock that a node's counter stands in.
    pub(crate) fn entry(&self, node: NodeId) -> NodeId {
        if self.has_scalar_clocks() { SCALAR } else { node }
    }

    /// A snapshot that has read nothing yet, and holds at least these commits.
    pub(crate) fn snapshot(&self, seen: &VectorClock) -> Snapshot {
        if self.has_scalar_clocks() {
            Snapshot::Scalar { earliest: seen[SCALAR], latest: u64::MAX }
        } else {
            Snapshot::Vector { clock: seen.clone(), frozen: NodeSet::default() }
        }
    }

    /// One more than the highest ordinal of a member.
    pub(crate) fn width(&self) -> usize {
        self.members.last_key_value().map_or(0, |(node, _)| node.index() + 1)
    }

    /// A node's name, for people.
    pub fn name_of(&self, node: NodeId) -> String {
        self.goal.nodes.get(node.index()).map_or(format!("#{}", node.index()), |node| node.name.clone())
    }

    /// The view in figures, for the operator and for people.
    pub fn summary(&self) -> Summary {
        let count =
            |matches: &dyn Fn(&Replicas) -> bool| self.partitions.iter().filter(|r| matches(r)).count();
        let copies = self.goal.copies();
        let involved =
            self.partitions.iter().fold(self.member_set(), |all, replicas| all | replicas.keepers());
        let member = |node: NodeId| MemberSummary {
            name: self.name_of(node),
            serving: self.members.contains_key(&node),
            partitions: count(&|replicas| replicas.keepers().contains(node)),
            target_partitions: count(&|replicas| replicas.target.contains(node)),
        };
        Summary {
            epoch: self.epoch.0,
            revision: self.goal.revision,
            rules: self.goal.rules,
            members: (involved | self.goal.listed()).iter().map(member).collect(),
            partitions: PARTITIONS,
            under_replicated: count(&|replicas| replicas.in_sync.len() < copies),
            unavailable: count(&|replicas| replicas.offline.is_some()),
            lost: count(&|replicas| self.is_lost(replicas)),
            moving: self.partitions.iter().map(|replicas| (replicas.target - replicas.in_sync).len()).sum(),
            cluster_version: self.version,
        }
    }
}

impl Replicas {
    pub(crate) fn stale_nodes(&self) -> NodeSet {
        self.stale.iter().map(|copy| copy.node).collect()
    }

    /// The nodes whose disks the partition depends on.
    pub(crate) fn keepers(&self) -> NodeSet {
        let last_copies = self.offline.iter().flat_map(|offline| &offline.last_copies);
        self.in_sync | last_copies.map(|copy| copy.node).collect()
    }
}

//! Names of things.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// A node's ordinal, which is also its entry in every vector clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u8")]
pub struct NodeId(pub(crate) u8);

impl NodeId {
    /// The node with this ordinal, unless it is past the most members that a cluster can have.
    pub fn new(ordinal: usize) -> Option<Self> {
        (ordinal < gmu_intent::MAX_MEMBERS).then_some(Self(ordinal as u8))
    }

    /// The ordinal.
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl TryFrom<u8> for NodeId {
    type Error = &'static str;

    fn try_from(ordinal: u8) -> Result<Self, Self::Error> {
        Self::new(ordinal.into()).ok_or("node ordinal out of range")
    }
}

/// A driver's name for one connection of a subscriber.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SubscriberId(pub u64);

/// Whom a node exchanges messages with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    /// Another node.
    Node(NodeId),
    /// A cache that holds no partition.
    Subscriber(SubscriberId),
}

impl From<NodeId> for Party {
    fn from(node: NodeId) -> Self {
        Self::Node(node)
    }
}

/// How many partitions the keys hash to.
pub const PARTITIONS: usize = 256;

/// A share of the keys: the unit of placement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PartitionId(pub u8);

impl PartitionId {
    /// Every partition, in order.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..=u8::MAX).map(Self)
    }

    /// Its place in a table of partitions.
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// The number of a view. The first is 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Epoch(pub u64);

impl Epoch {
    pub(crate) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// A random number that a cluster draws when it is first formed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ClusterId(pub u64);

/// A random number that a node draws each time its process starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RunId(pub u64);

/// A random number that a node draws when it finds its disk empty: its incarnation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskId(pub u64);

/// How far a disk has come. A disk that shows less than it once did has been rolled back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    /// That of the last view on it.
    pub epoch: Epoch,
    /// How many batches of changes it has taken since.
    pub batches: u64,
}

/// One attempt to commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CommitId {
    /// The epoch in which it began.
    pub epoch: Epoch,
    /// The node that runs it.
    pub coordinator: NodeId,
    /// Its number among that node's commits of that epoch.
    pub sequence: u64,
}

/// Tells the versions of a key apart. All keys of one commit get the same id. Ids have no order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct VersionId(pub u64);

impl VersionId {
    /// The id of the versions that a commit writes. Every replica must work out the same one.
    pub fn of(cluster: ClusterId, commit: CommitId) -> Self {
        let words = [cluster.0, commit.epoch.0, commit.coordinator.0.into(), commit.sequence];
        Self(xxh3_64(words.map(u64::to_le_bytes).as_flattened()))
    }
}

//! Sets of nodes and of partitions, as bits.

use std::fmt;
use std::ops::{BitAnd, BitOr, Sub};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::ids::{NodeId, PartitionId};

/// A set of nodes.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct NodeSet(u128);

#[allow(missing_docs, reason = "the usual operations of a set")]
impl NodeSet {
    pub(crate) fn only(node: NodeId) -> Self {
        Self(1 << node.0)
    }

    pub fn contains(self, node: NodeId) -> bool {
        self.0 >> node.0 & 1 == 1
    }

    pub fn insert(&mut self, node: NodeId) {
        self.0 |= 1 << node.0;
    }

    pub fn remove(&mut self, node: NodeId) {
        self.0 &= !(1 << node.0);
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(crate) fn is_subset(self, of: Self) -> bool {
        (self - of).is_empty()
    }

    pub fn first(self) -> Option<NodeId> {
        (self.0 != 0).then(|| NodeId(self.0.trailing_zeros() as u8))
    }

    pub fn iter(mut self) -> impl Iterator<Item = NodeId> + Clone {
        std::iter::from_fn(move || self.first().inspect(|&node| self.remove(node)))
    }

    pub fn filter(self, keep: impl FnMut(&NodeId) -> bool) -> Self {
        self.iter().filter(keep).collect()
    }
}

impl BitOr for NodeSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for NodeSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for NodeSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl FromIterator<NodeId> for NodeSet {
    fn from_iter<I: IntoIterator<Item = NodeId>>(nodes: I) -> Self {
        nodes.into_iter().fold(Self::default(), |set, node| set | Self::only(node))
    }
}

impl fmt::Debug for NodeSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter().map(NodeId::index)).finish()
    }
}

// A list of ordinals where people may read it, and bits on the wire.
impl Serialize for NodeSet {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_seq(self.iter())
        } else {
            self.0.serialize(serializer)
        }
    }
}

impl<'de> Deserialize<'de> for NodeSet {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            Ok(Vec::<NodeId>::deserialize(deserializer)?.into_iter().collect())
        } else {
            u128::deserialize(deserializer).map(Self)
        }
    }
}

/// A set of partitions.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PartitionSet([u64; 4]);

#[allow(missing_docs, reason = "the usual operations of a set")]
impl PartitionSet {
    pub fn contains(&self, partition: PartitionId) -> bool {
        self.0[partition.index() / 64] >> (partition.0 % 64) & 1 == 1
    }

    pub fn insert(&mut self, partition: PartitionId) {
        self.0[partition.index() / 64] |= 1 << (partition.0 % 64);
    }

    pub fn remove(&mut self, partition: PartitionId) {
        self.0[partition.index() / 64] &= !(1 << (partition.0 % 64));
    }

    pub fn is_empty(&self) -> bool {
        self.0 == [0; 4]
    }

    pub(crate) fn intersects(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).any(|(a, b)| a & b != 0)
    }

    pub fn first(&self) -> Option<PartitionId> {
        let word = self.0.iter().position(|&word| word != 0)?;
        Some(PartitionId(word as u8 * 64 + self.0[word].trailing_zeros() as u8))
    }

    pub fn iter(mut self) -> impl Iterator<Item = PartitionId> {
        std::iter::from_fn(move || self.first().inspect(|&partition| self.remove(partition)))
    }
}

impl BitOr for PartitionSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }
}

impl Sub for PartitionSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] & !other.0[word]))
    }
}

impl FromIterator<PartitionId> for PartitionSet {
    fn from_iter<I: IntoIterator<Item = PartitionId>>(partitions: I) -> Self {
        let mut set = Self::default();
        partitions.into_iter().for_each(|partition| set.insert(partition));
        set
    }
}

impl fmt::Debug for PartitionSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter().map(PartitionId::index)).finish()
    }
}

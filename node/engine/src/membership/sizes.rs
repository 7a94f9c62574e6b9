//! How large the partitions are, as far as heartbeats tell.

use crate::ids::{NodeId, PARTITIONS};
use crate::message::Holdings;
use crate::sets::PartitionSet;
use crate::store::Store;
use crate::view::Replicas;

/// Sizes are counted in *grains*, of which a node has room for this many.
pub(super) const GRAINS_PER_NODE: usize = 1000;

/// In grains, by partition. All are zero while the cluster holds little, so that placement then only counts partitions.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Sizes(pub Vec<usize>);

pub(crate) fn holdings_of(store: &Store, in_sync: PartitionSet, limit_bytes: u64) -> Holdings {
    let sizes = in_sync.iter().map(|partition| (partition, store.shards[partition].read().data_bytes()));
    let half_grain = limit_bytes / GRAINS_PER_NODE as u64 / 2;
    Holdings { limit_bytes, partitions: sizes.filter(|&(_, bytes)| bytes > half_grain).collect() }
}

impl Sizes {
    /// Nodes differ in their limits only during a rollout, so the smallest counts for all.
    pub fn of<'a>(holdings: impl Iterator<Item = &'a Holdings> + Clone) -> Self {
        let least_limit = holdings.clone().map(|it| it.limit_bytes).filter(|&limit| limit > 0).min();
        let grain = (least_limit.unwrap_or(u64::MAX) / GRAINS_PER_NODE as u64).max(1);
        let mut sizes = Self::default();
        for &(partition, bytes) in holdings.flat_map(|it| &it.partitions) {
            let size = &mut sizes.0[partition.index()];
            *size = (*size).max((bytes.saturating_add(grain / 2) / grain) as usize);
        }
        sizes
    }

    /// What a node holds once it has its targets.
    pub fn on(&self, node: NodeId, partitions: &[Replicas]) -> usize {
        partitions.iter().zip(&self.0).filter(|(it, _)| it.target.contains(node)).map(|(_, size)| size).sum()
    }
}

impl Default for Sizes {
    fn default() -> Self {
        Self(vec![0; PARTITIONS])
    }
}

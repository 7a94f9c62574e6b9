//! Which copies of one partition can be trusted in the next view, and which are kept in case none can.

use gmu_intent::ClusterVersion;

use super::planner::Situation;
use crate::ids::{DiskId, Epoch, NodeId, PartitionId};
use crate::message::Standing;
use crate::sets::NodeSet;
use crate::view::{LastCopy, Offline, Replicas, StaleCopy, View};

/// One step from a view to the next.
pub(super) struct Transition<'a> {
    pub view: &'a View,
    pub situation: &'a Situation,
    /// The members of both views.
    pub continuing: NodeSet,
    /// Finished copies count as in sync.
    pub promote: bool,
}

impl Transition<'_> {
    /// Brings `replicas`, which is as in the old view, up to date with who has come and gone.
    pub fn follow(&self, partition: PartitionId, replicas: &mut Replicas) {
        let (before, standing) = (replicas.in_sync, |node: &NodeId| &self.situation.members[node].1);
        let has_copied = |node: &NodeId| self.promote && standing(node).copied.contains(partition);
        let promoted = (self.view.holders(partition) & self.continuing).filter(has_copied);
        let staying = before & self.continuing;
        let differs = staying.iter().any(|node| standing(&node).concerns.differing.contains(partition));
        replicas.in_sync = if differs { NodeSet::default() } else { staying | promoted };

        let left = (before - replicas.in_sync).iter().map(|node| self.last_copy(node));
        if replicas.in_sync.is_empty() {
            // Where copies differ, none can bring the partition back by itself.
            let last_copies = if differs { Vec::new() } else { left.clone().collect() };
            replicas.offline.get_or_insert(Offline { since: self.view.epoch.next(), last_copies });
            self.revive(replicas);
        }
        if self.view.version >= ClusterVersion::SECOND {
            replicas.stale.extend(left.map(|LastCopy { node, disk, disk_epoch: epoch, .. }| {
                let recency = (differs && staying.contains(node)).then(|| standing(&node).concerns.recency);
                StaleCopy { node, disk, epoch, recency }
            }));
            replicas.stale.retain(|copy| !replicas.in_sync.contains(copy.node) && self.may_exist(copy));
            replicas.stale.iter_mut().for_each(|copy| self.date(copy, partition));
        }
    }

    fn last_copy(&self, node: NodeId) -> LastCopy {
        let member = &self.view.members[&node];
        let disk_epoch = if self.situation.opened { self.view.epoch } else { member.disk_epoch };
        LastCopy { node, disk: member.disk, disk_epoch, complete: true }
    }

    /// What that node says of itself, if it is here with that disk.
    fn standing(&self, node: NodeId, disk: DiskId) -> Option<&Standing> {
        self.situation
            .members
            .get(&node)
            .map(|(_, standing)| standing)
            .filter(|standing| standing.disk == disk)
    }

    fn may_exist(&self, copy: &StaleCopy) -> bool {
        match self.situation.members.get(&copy.node) {
            Some((_, standing)) => standing.disk == copy.disk,
            None => copy.node.index() < self.view.goal.nodes.len(),
        }
    }

    /// A copy on a disk that was rolled back is as old as that disk, or older if the disk did not have it in sync.
    fn date(&self, copy: &mut StaleCopy, partition: PartitionId) {
        if let Some(standing) = self.standing(copy.node, copy.disk).filter(|it| is_behind(it, copy.epoch)) {
            let epoch =
                if standing.concerns.had.contains(partition) { standing.disk_epoch } else { Epoch(0) };
            if epoch <= copy.epoch {
                (copy.epoch, copy.recency) = (epoch, Some(standing.concerns.recency));
            }
        }
    }

    /// Brings an offline partition back from the best of its last copies that are here.
    fn revive(&self, replicas: &mut Replicas) {
        let Some(Offline { last_copies, .. }) = &mut replicas.offline else { return };
        let standing = |copy: &LastCopy| self.standing(copy.node, copy.disk);
        // Once its node is a member, a disk no longer shows these defects, so the view must remember them.
        last_copies
            .retain(|copy| standing(copy).is_none_or(|standing| !is_behind(standing, copy.disk_epoch)));
        last_copies
            .iter_mut()
            .for_each(|copy| copy.complete &= standing(copy).is_none_or(|standing| standing.complete));

        let here = || {
            last_copies
                .iter()
                .filter_map(|copy| Some((copy.node, (copy.complete, standing(copy)?.disk_epoch))))
        };
        let Some(best) = here().map(|(_, quality)| quality).max() else { return };
        let chosen = here().filter(|&(_, quality)| quality == best).map(|(node, _)| node);
        if best.0 {
            replicas.in_sync = chosen.collect();
        } else if last_copies.iter().all(|copy| self.situation.members.contains_key(&copy.node)) {
            // No better copy can come. Incomplete ones may differ, so the others must learn from one.
            replicas.in_sync = chosen.take(1).collect();
        } else {
            return;
        }
        replicas.offline = None;
    }
}

/// Whether a disk that is known to have reached an epoch has been rolled back since.
fn is_behind(standing: &Standing, reached: Epoch) -> bool {
    standing.disk_epoch < reached || standing.concerns.is_rolled_back
}

/// The node whose copy lacks the least.
pub(super) fn newest_stale(replicas: &Replicas) -> Option<NodeId> {
    replicas
        .stale
        .iter()
        .max_by_key(|copy| (copy.epoch, copy.recency.unwrap_or(u64::MAX)))
        .map(|copy| copy.node)
}

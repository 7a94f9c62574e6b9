//! The next view, as a pure function of this one and of who is there.

use std::collections::BTreeMap;

use gmu_intent::ClusterVersion;

use super::placement::place;
use super::view::{Goal, LastCopy, Member, Offline, Replicas, View};
use crate::ids::{ClusterId, Epoch, NodeId, PARTITIONS, PartitionId, RunId};
use crate::message::Standing;
use crate::sets::NodeSet;

/// Everything that the next view depends on, besides this view and the goal.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Situation {
    pub epoch: Epoch,
    pub revision: u64,
    /// Nodes that all hear each other.
    pub members: BTreeMap<NodeId, (RunId, Standing)>,
    /// The nodes to place partitions on, or none to leave the targets as they are.
    pub place_on: Option<NodeSet>,
    /// Finished copies are reason enough for a view. Otherwise they wait for another reason.
    pub promote: bool,
    /// The epoch opened, so every member's disk has reached it.
    pub opened: bool,
    pub accept_data_loss: Option<Epoch>,
    pub volatile: bool,
    /// The highest version that the cluster may have now.
    pub version: ClusterVersion,
}

/// The first view of a new cluster. Nothing is stored yet, so every target is in sync.
pub(super) fn first_view(cluster: ClusterId, goal: &Goal, situation: &Situation) -> View {
    let mut partitions = vec![Replicas::default(); PARTITIONS];
    place(&mut partitions, goal.wanted(), goal);
    partitions.iter_mut().for_each(|replicas| replicas.in_sync = replicas.target);
    let (placed_for, members) = ((goal.revision, goal.wanted()), members(situation));
    let version = situation.version;
    View { cluster, epoch: Epoch(1), goal: goal.clone(), placed_for, members, partitions, version }
}

/// The view that should follow, unless this one is as good.
pub(super) fn next_view(view: &View, goal: &Goal, situation: &Situation) -> Option<View> {
    let is_new = |next: &View| {
        let runs =
            |view: &View| view.members.iter().map(|(&node, member)| (node, member.run)).collect::<Vec<_>>();
        runs(next) != runs(view)
            || (&next.goal, next.placed_for, &next.partitions, next.version)
                != (&view.goal, view.placed_for, &view.partitions, view.version)
    };
    if !situation.promote && !is_new(&plan(view, goal, situation, false)) {
        return None;
    }
    Some(plan(view, goal, situation, true)).filter(is_new)
}

fn members(situation: &Situation) -> BTreeMap<NodeId, Member> {
    let member = |&(run, standing): &(RunId, Standing)| Member {
        run,
        disk: standing.disk,
        disk_epoch: standing.disk_epoch,
    };
    situation.members.iter().map(|(&node, heard)| (node, member(heard))).collect()
}

fn plan(view: &View, goal: &Goal, situation: &Situation, promote: bool) -> View {
    let mut next =
        View { epoch: view.epoch.next(), goal: goal.clone(), members: members(situation), ..view.clone() };
    let continuing = next.member_set().filter(|node| view.includes(*node, next.members[node].run));
    for (partition, replicas) in PartitionId::all().zip(&mut next.partitions) {
        let has_copied = |node: &NodeId| promote && situation.members[node].1.copied.contains(partition);
        let promoted = (view.holders(partition) & continuing).filter(has_copied);
        replicas.in_sync = (replicas.in_sync & continuing) | promoted;
        if replicas.in_sync.is_empty() {
            replicas.offline.get_or_insert_with(|| go_offline(view, partition, situation.opened));
            revive(replicas, situation);
        }
    }
    let placed_for = situation.place_on.filter(|nodes| !nodes.is_empty()).map(|nodes| (goal.revision, nodes));
    if let Some(placed_for) = placed_for.filter(|&placed_for| placed_for != view.placed_for) {
        place(&mut next.partitions, placed_for.1, goal);
        next.placed_for = placed_for;
    }
    restart_lost(&mut next, continuing, situation);
    // The last node to be upgraded has copies to finish, so the rise shares the view that those need anyway.
    if promote {
        next.version = view.version.max(situation.version);
    }
    let copies = goal.copies();
    for replicas in &mut next.partitions {
        // A copy outside the target stays until the target is complete, and large enough.
        if replicas.target.len() >= copies && replicas.target.is_subset(replicas.in_sync) {
            replicas.in_sync = replicas.target;
        }
    }
    next
}

fn go_offline(view: &View, partition: PartitionId, opened: bool) -> Offline {
    let last_copy = |node| {
        let member = &view.members[&node];
        let disk_epoch = if opened { view.epoch } else { member.disk_epoch };
        LastCopy { node, disk: member.disk, disk_epoch, complete: true }
    };
    let last_copies = view.replicas(partition).in_sync.iter().map(last_copy).collect();
    Offline { since: view.epoch.next(), last_copies }
}

/// Brings an offline partition back from the best of its last copies that are here.
fn revive(replicas: &mut Replicas, situation: &Situation) {
    let Some(Offline { last_copies, .. }) = &mut replicas.offline else { return };
    let standing = |copy: &LastCopy| {
        situation
            .members
            .get(&copy.node)
            .map(|(_, standing)| standing)
            .filter(|standing| standing.disk == copy.disk)
    };
    // Once its node is a member, a disk no longer shows these defects, so the view must remember them.
    last_copies.retain(|copy| standing(copy).is_none_or(|standing| standing.disk_epoch >= copy.disk_epoch));
    last_copies
        .iter_mut()
        .for_each(|copy| copy.complete &= standing(copy).is_none_or(|standing| standing.complete));

    let here = || {
        last_copies.iter().filter_map(|copy| Some((copy.node, (copy.complete, standing(copy)?.disk_epoch))))
    };
    let Some(best) = here().map(|(_, quality)| quality).max() else { return };
    let chosen = here().filter(|&(_, quality)| quality == best).map(|(node, _)| node);
    if best.0 {
        replicas.in_sync = chosen.collect();
    } else if last_copies.iter().all(|copy| situation.members.contains_key(&copy.node)) {
        // No better copy can come. Incomplete ones may differ, so the others must learn from one.
        replicas.in_sync = chosen.take(1).collect();
    } else {
        return;
    }
    replicas.offline = None;
}

/// Starts lost partitions again, empty: if the user accepts their loss, or if nothing was ever on disk
/// and all are lost together.
fn restart_lost(next: &mut View, continuing: NodeSet, situation: &Situation) {
    let lost = next.partitions_where(|replicas| next.is_lost(replicas));
    let all_forgotten = situation.volatile && lost.iter().count() == PARTITIONS;
    // A node that returns in this very view may still have records of the partition's past.
    let clean = continuing | next.member_set().filter(|node| next.members[node].disk_epoch == Epoch(0));
    for partition in lost.iter() {
        let replicas = &mut next.partitions[partition.index()];
        let since = replicas.offline.as_ref().map(|offline| offline.since);
        if let Some(node) = (replicas.target & clean).first().or(clean.first())
            && (all_forgotten || situation.accept_data_loss >= since)
        {
            (replicas.in_sync, replicas.offline) = (NodeSet::only(node), None);
            replicas.emptied_at = Some(next.epoch);
        }
    }
}

//! The next view, as a pure function of this one and of who is there.

use std::collections::BTreeMap;

use gmu_intent::ClusterVersion;

use super::copies::{Transition, newest_stale};
use super::placement::{adjust, place};
use super::sizes::Sizes;
use crate::database::Databases;
use crate::ids::{ClusterId, Epoch, NodeId, PARTITIONS, PartitionId, RunId};
use crate::message::Standing;
use crate::sets::NodeSet;
use crate::view::{Goal, Member, Replicas, View};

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
    pub sizes: Sizes,
    /// Nothing has moved for a while, so partitions may be placed again for their sizes alone.
    pub may_adjust: bool,
    /// The databases that clients want emptied.
    pub flush: Databases,
}

/// The first view of a new cluster. Nothing is stored yet, so every target is in sync.
pub(super) fn first_view(cluster: ClusterId, goal: &Goal, situation: &Situation) -> View {
    let mut partitions = vec![Replicas::default(); PARTITIONS];
    place(&mut partitions, goal.wanted(), goal, &Sizes::default());
    partitions.iter_mut().for_each(|replicas| replicas.in_sync = replicas.target);
    let (placed_for, members) = ((goal.revision, goal.wanted()), members(situation));
    let (version, flushed_at) = (situation.version, BTreeMap::new());
    View {
        cluster,
        epoch: Epoch(1),
        goal: goal.within(version),
        placed_for,
        members,
        partitions,
        version,
        flushed_at,
    }
}

/// The view that should follow, unless this one is as good.
pub(super) fn next_view(view: &View, goal: &Goal, situation: &Situation) -> Option<View> {
    let is_new = |next: &View| {
        let runs =
            |view: &View| view.members.iter().map(|(&node, member)| (node, member.run)).collect::<Vec<_>>();
        runs(next) != runs(view)
            || next.flushed_at != view.flushed_at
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
    // The last node to be upgraded has copies to finish, so the rise shares the view that those need anyway.
    let version = if promote { view.version.max(situation.version) } else { view.version };
    let (epoch, members) = (view.epoch.next(), members(situation));
    let mut next = View { epoch, goal: goal.within(version), members, version, ..view.clone() };
    let continuing = next.member_set().filter(|node| view.includes(*node, next.members[node].run));
    let step = Transition { view, situation, continuing, promote };
    for (partition, replicas) in PartitionId::all().zip(&mut next.partitions) {
        step.follow(partition, replicas);
    }
    let placed_for = situation.place_on.filter(|nodes| !nodes.is_empty()).map(|nodes| (goal.revision, nodes));
    if let Some(placed_for) = placed_for.filter(|&placed_for| placed_for != view.placed_for) {
        place(&mut next.partitions, placed_for.1, goal, &situation.sizes);
        next.placed_for = placed_for;
    } else if situation.may_adjust && next.member_set() == view.placed_for.1 && placed_for.is_some() {
        adjust(&mut next.partitions, view.placed_for.1, goal, &situation.sizes);
    }
    next.flushed_at.extend(situation.flush.iter().map(|database| (database, epoch)));
    restart_lost(&mut next, continuing, situation);
    let copies = goal.copies();
    for replicas in &mut next.partitions {
        // A copy outside the target stays until the target is complete, and large enough.
        if replicas.target.len() >= copies && replicas.target.is_subset(replicas.in_sync) {
            replicas.in_sync = replicas.target;
            replicas.stale.clear();
        }
    }
    next
}

/// Starts lost partitions again: from their newest stale copies if the user accepts the loss, or empty if nothing was
/// ever on disk and all are lost together.
fn restart_lost(next: &mut View, continuing: NodeSet, situation: &Situation) {
    let lost = next.partitions_where(|replicas| next.is_lost(replicas));
    let all_forgotten = situation.volatile && lost.iter().count() == PARTITIONS;
    // A node that returns in this very view may still have records of the partition's past.
    let clean = continuing | next.member_set().filter(|node| next.members[node].disk_epoch == Epoch(0));
    for partition in lost.iter() {
        let replicas = &mut next.partitions[partition.index()];
        let since = replicas.offline.as_ref().map(|offline| offline.since);
        let heir = match newest_stale(replicas).filter(|_| !all_forgotten) {
            // The loss is smaller if it waits for that node, which returns with its disk or with a blank one.
            Some(node) => Some(node).filter(|&node| clean.contains(node)),
            None => (replicas.target & clean).first().or(clean.first()),
        };
        if let Some(node) = heir.filter(|_| all_forgotten || situation.accept_data_loss >= since) {
            (replicas.in_sync, replicas.offline) = (NodeSet::only(node), None);
            replicas.stale.retain(|copy| copy.node != node);
            // Version 1 knows of no stale copies, and has every node purge what it has.
            if all_forgotten || next.version == ClusterVersion::FIRST {
                replicas.emptied_at = Some(next.epoch);
            }
        }
    }
}

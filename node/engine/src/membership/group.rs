//! Which of the nodes that are alive should form the next view.
//!
//! Every member must hear every other, or commits and barriers between the two would never end. Finding the largest
//! such group is hard in general, so nodes are taken out one by one, each time the one with the most broken links.
//! That node may have the only copy of some partition, so a second try takes out those that hold the least first.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::ids::NodeId;
use crate::message::Standing;
use crate::sets::NodeSet;
use crate::view::View;

pub(super) struct Candidates<'a> {
    /// The node that plans. It is in every group that it proposes.
    pub me: NodeId,
    pub standings: &'a BTreeMap<NodeId, Standing>,
    /// Those that are members of the present view.
    pub continuing: NodeSet,
    pub view: Option<&'a View>,
}

/// What decides which node is taken out of a group next.
#[derive(Clone, Copy, PartialEq)]
enum TakeOut {
    MostBrokenLinks,
    LeastData,
}

impl Candidates<'_> {
    pub fn choose(&self) -> NodeSet {
        let all: NodeSet = self.standings.keys().copied().collect();
        let mut group = self.prune(self.continuing | NodeSet::only(self.me), TakeOut::MostBrokenLinks);
        for newcomer in (all - self.continuing).iter() {
            if self.unlinked(newcomer, group).is_empty() {
                group.insert(newcomer);
            }
        }
        // Members give way to newcomers only for a clear gain, or two groups could take turns for ever.
        let shortfall = |group: NodeSet| (self.offline(group), Reverse(group.len()));
        for first in [TakeOut::MostBrokenLinks, TakeOut::LeastData] {
            if group != all
                && let rival = self.prune(all, first)
                && shortfall(rival) < shortfall(group)
            {
                group = rival;
            }
        }
        self.without_doubted(group)
    }

    /// Those of `group` that `node` does not hear, or that do not hear it.
    fn unlinked(&self, node: NodeId, group: NodeSet) -> NodeSet {
        let hears = self.standings[&node].hears;
        group.filter(|other| !hears.contains(*other) || !self.standings[other].hears.contains(node))
    }

    fn prune(&self, mut group: NodeSet, first: TakeOut) -> NodeSet {
        loop {
            let broken = |node| self.unlinked(node, group).len();
            let suspects = (group - NodeSet::only(self.me)).iter().filter(|&node| broken(node) > 0);
            let dispensability = |&node: &NodeId| {
                let offline = self.offline(group - NodeSet::only(node));
                let leading = if first == TakeOut::MostBrokenLinks { broken(node) } else { 0 };
                (leading, Reverse(offline), broken(node), !self.continuing.contains(node), node)
            };
            match suspects.max_by_key(dispensability) {
                Some(worst) => group.remove(worst),
                None => return group,
            }
        }
    }

    /// A slow copy is better than none, so a doubted node stays if some partition has no other.
    fn without_doubted(&self, mut group: NodeSet) -> NodeSet {
        let mut unjudged = group;
        loop {
            let doubters = |node: NodeId| {
                unjudged.filter(|other| self.standings[other].concerns.doubts.contains(node)).len()
            };
            let doubted = unjudged.iter().filter(|&node| doubters(node) > 0);
            let Some(worst) =
                doubted.max_by_key(|&node| (doubters(node), !self.continuing.contains(node), node))
            else {
                return group;
            };
            unjudged.remove(worst);
            if worst != self.me && self.offline(group - NodeSet::only(worst)) == self.offline(group) {
                group.remove(worst);
            }
        }
    }

    /// How many partitions would have no copy in that group.
    fn offline(&self, group: NodeSet) -> usize {
        let partitions = self.view.iter().flat_map(|view| &view.partitions);
        partitions.filter(|replicas| (replicas.keepers() & group).is_empty()).count()
    }
}

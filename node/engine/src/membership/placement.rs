//! Where partitions should be: spread over zones first, then balanced, with as few moves as will do.

use gmu_intent::MAX_MEMBERS;

use crate::ids::NodeId;
use crate::sets::NodeSet;
use crate::view::{Goal, Replicas};

/// Changes the targets so that they use `nodes` and no others.
pub(super) fn place(partitions: &mut [Replicas], nodes: NodeSet, goal: &Goal) {
    let mut placement = Placement::new(nodes, goal);
    let copies = goal.copies().min(nodes.len());
    for replicas in partitions.iter_mut() {
        replicas.target = replicas.target & nodes;
        replicas.target.iter().for_each(|node| placement.load[node.index()] += 1);
    }
    for replicas in partitions.iter_mut() {
        placement.resize(replicas, copies);
    }
    // Copies that do not exist yet move for free, so they go first.
    while placement.balance(partitions, true) || placement.balance(partitions, false) {}
}

struct Placement {
    nodes: NodeSet,
    /// By node: the nodes in its zone. A node with no zone is alone in one.
    zones: Vec<NodeSet>,
    zone_count: usize,
    load: [usize; MAX_MEMBERS],
}

impl Placement {
    fn new(nodes: NodeSet, goal: &Goal) -> Self {
        let zone_of = |node: NodeId| match goal.zone(node) {
            Some(zone) => nodes.filter(|&other| goal.zone(other) == Some(zone)),
            None => NodeSet::only(node),
        };
        let zones = goal.listed().iter().map(zone_of).collect();
        let mut placement = Self { nodes, zones, zone_count: 0, load: [0; MAX_MEMBERS] };
        placement.zone_count = placement.spread(nodes);
        placement
    }

    /// How many zones these nodes cover.
    fn spread(&self, nodes: NodeSet) -> usize {
        nodes.iter().filter(|&node| (self.zones[node.index()] & nodes).first() == Some(node)).count()
    }

    /// How many of `nodes` are in the zone of `node`.
    fn crowd(&self, node: NodeId, nodes: NodeSet) -> usize {
        (self.zones[node.index()] & nodes).len()
    }

    fn resize(&mut self, replicas: &mut Replicas, copies: usize) {
        while replicas.target.len() > copies {
            self.drop_one(replicas);
        }
        loop {
            while replicas.target.len() < copies {
                self.add_one(replicas);
            }
            if self.spread(replicas.target) >= copies.min(self.zone_count) {
                return;
            }
            self.drop_one(replicas);
        }
    }

    fn drop_one(&mut self, replicas: &mut Replicas) {
        let target = replicas.target;
        let excess = |&node: &NodeId| {
            (self.crowd(node, target), !replicas.in_sync.contains(node), self.load[node.index()])
        };
        let node = target.iter().max_by_key(excess).expect("the target is not empty");
        replicas.target.remove(node);
        self.load[node.index()] -= 1;
    }

    fn add_one(&mut self, replicas: &mut Replicas) {
        let target = replicas.target;
        let cost = |&node: &NodeId| {
            (self.crowd(node, target), !replicas.in_sync.contains(node), self.load[node.index()])
        };
        let node = (self.nodes - target).iter().min_by_key(cost).expect("there are more nodes than copies");
        replicas.target.insert(node);
        self.load[node.index()] += 1;
    }

    /// Makes one move that evens the load, from the fullest node that has such a move. Says if it found one.
    fn balance(&mut self, partitions: &mut [Replicas], only_free: bool) -> bool {
        let mut by_load: Vec<NodeId> = self.nodes.iter().collect();
        by_load.sort_by_key(|node| self.load[node.index()]);
        for &from in by_load.iter().rev() {
            let emptier = by_load.iter().take_while(|to| self.load[to.index()] + 1 < self.load[from.index()]);
            for &to in emptier {
                // A fixed start would always take the same partitions, and leave two nodes sharing them all.
                let (head, tail) = partitions.split_at_mut(self.load[to.index()] * 101 % partitions.len());
                let movable = |replicas: &&mut Replicas| {
                    !(only_free && replicas.in_sync.contains(from))
                        && self.can_move(replicas.target, from, to)
                };
                if let Some(replicas) = tail.iter_mut().chain(head).find(movable) {
                    replicas.target = moved(replicas.target, from, to);
                    self.load[from.index()] -= 1;
                    self.load[to.index()] += 1;
                    return true;
                }
            }
        }
        false
    }

    fn can_move(&self, target: NodeSet, from: NodeId, to: NodeId) -> bool {
        target.contains(from)
            && !target.contains(to)
            && self.spread(moved(target, from, to)) >= self.spread(target)
    }
}

fn moved(target: NodeSet, from: NodeId, to: NodeId) -> NodeSet {
    (target - NodeSet::only(from)) | NodeSet::only(to)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::ids::PARTITIONS;
    use crate::view::GoalNode;

    fn goal(nodes: usize, zones: usize, replication_factor: usize) -> Goal {
        let zone = |ordinal: usize| (zones > 0).then(|| format!("zone-{}", ordinal % zones));
        let node = |ordinal| GoalNode { name: String::new(), zone: zone(ordinal), draining: false };
        Goal { revision: 1, replication_factor, nodes: (0..nodes).map(node).collect(), ..Goal::default() }
    }

    /// Places for a goal, completes the moves, and says how many copies that took.
    fn settle(partitions: &mut [Replicas], goal: &Goal) -> usize {
        place(partitions, goal.wanted(), goal);
        let copied = partitions.iter().map(|replicas| (replicas.target - replicas.in_sync).len()).sum();
        partitions.iter_mut().for_each(|replicas| replicas.in_sync = replicas.target);
        copied
    }

    fn loads(partitions: &[Replicas], goal: &Goal) -> Vec<usize> {
        goal.wanted()
            .iter()
            .map(|node| partitions.iter().filter(|r| r.target.contains(node)).count())
            .collect()
    }

    #[test]
    fn three_to_six_to_three_over_zones_moves_only_what_it_must() {
        let mut partitions = vec![Replicas::default(); PARTITIONS];
        settle(&mut partitions, &goal(3, 3, 2));
        for nodes in [6, 3] {
            let goal = goal(nodes, 3, 2);
            let copied = settle(&mut partitions, &goal);
            assert!((255..=258).contains(&copied), "{copied} copies for {nodes} nodes");
            let loads = loads(&partitions, &goal);
            assert!(loads.iter().max().unwrap() - loads.iter().min().unwrap() <= 1, "{loads:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_series_of_goals_gives_spread_balanced_stable_targets(
            zones in 0..4usize,
            steps in prop::collection::vec((1..12usize, 1..4usize), 1..4),
        ) {
            let mut partitions = vec![Replicas::default(); PARTITIONS];
            for (nodes, factor) in steps {
                let goal = goal(nodes, zones, factor);
                settle(&mut partitions, &goal);
                for replicas in &partitions {
                    prop_assert_eq!(replicas.target.len(), factor.min(nodes));
                    let covered: std::collections::BTreeSet<_> = replicas.target.iter().map(|n| goal.zone(n)).collect();
                    prop_assert_eq!(covered.len(), factor.min(nodes).min(zones.max(1)));
                }
                let loads = loads(&partitions, &goal);
                if zones == 0 || nodes % zones == 0 {
                    prop_assert!(loads.iter().max().unwrap() - loads.iter().min().unwrap() <= 2, "{:?}", loads);
                }
                prop_assert_eq!(settle(&mut partitions, &goal), 0);
            }
        }
    }
}

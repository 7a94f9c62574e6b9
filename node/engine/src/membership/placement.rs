//! Where partitions should be: spread over zones first, then balanced, with as few moves as will do.
//!
//! A partition weighs its size, plus one so that empty ones are spread too. Zones give way only to memory: a node that
//! would be crowded while another has much more room gives partitions up, whatever its zone.

use gmu_intent::MAX_MEMBERS;

use super::sizes::{GRAINS_PER_NODE, Sizes};
use crate::ids::NodeId;
use crate::sets::NodeSet;
use crate::view::{Goal, Replicas};

/// A node that would hold more than this is relieved, down to the next.
const OVERFULL: usize = GRAINS_PER_NODE * 85 / 100;
const CROWDED: usize = GRAINS_PER_NODE * 75 / 100;
/// With less on every node, there is room to spread partitions over their zones again.
const ROOMY: usize = GRAINS_PER_NODE * 60 / 100;
/// A smaller difference between two nodes is not worth a zone, nor a view.
const WORTHWHILE: usize = GRAINS_PER_NODE * 5 / 100;

/// Changes the targets so that they use `nodes` and no others.
pub(super) fn place(partitions: &mut [Replicas], nodes: NodeSet, goal: &Goal, sizes: &Sizes) {
    let mut placement = Placement::new(nodes, goal);
    let copies = goal.copies().min(nodes.len());
    for (replicas, &size) in partitions.iter_mut().zip(&sizes.0) {
        replicas.target = replicas.target & nodes;
        replicas.target.iter().for_each(|node| placement.count_in(node, size));
    }
    for (replicas, &size) in partitions.iter_mut().zip(&sizes.0) {
        placement.resize(replicas, size, copies);
    }
    // Copies that do not exist yet move for free, so they go first.
    for aim in [Aim::Balance, Aim::Relief] {
        while [true, false].into_iter().any(|only_free| placement.shift(partitions, sizes, aim, only_free)) {}
    }
}

/// Places again on the same nodes, if the data has changed so much that this is a clear gain.
pub(super) fn adjust(partitions: &mut Vec<Replicas>, nodes: NodeSet, goal: &Goal, sizes: &Sizes) {
    let zones = Placement::new(nodes, goal);
    let fullest = |all: &[Replicas]| nodes.iter().map(|node| sizes.on(node, all)).max().unwrap_or(0);
    let is_narrow = |it: &&Replicas| zones.spread(it.target) < it.target.len().min(zones.zone_count);
    let narrow = |all: &[Replicas]| all.iter().filter(is_narrow).count();
    // Nodes that evict are always nearly full, and differ by chance.
    let has_room = goal.eviction.is_none() || nodes.iter().any(|node| sizes.on(node, partitions) < ROOMY);
    let is_overfull = fullest(partitions) > OVERFULL && has_room;
    if !is_overfull && (narrow(partitions) == 0 || fullest(partitions) > ROOMY) {
        return;
    }
    let mut next = partitions.clone();
    place(&mut next, nodes, goal, sizes);
    let is_gain = match is_overfull {
        true => fullest(&next) + WORTHWHILE / 2 <= fullest(partitions),
        false => narrow(&next) < narrow(partitions),
    };
    if is_gain {
        *partitions = next;
    }
}

#[derive(Clone, Copy)]
enum Aim {
    /// Equal weights, as far as the zones allow.
    Balance,
    /// No crowded node beside one with much more room.
    Relief,
}

struct Placement {
    nodes: NodeSet,
    /// By node: the nodes in its zone. A node with no zone is alone in one.
    zones: Vec<NodeSet>,
    zone_count: usize,
    /// By node: the sum of the weights, and of the sizes alone.
    load: [usize; MAX_MEMBERS],
    held: [usize; MAX_MEMBERS],
}

impl Placement {
    fn new(nodes: NodeSet, goal: &Goal) -> Self {
        let zone_of = |node: NodeId| match goal.zone(node) {
            Some(zone) => nodes.filter(|&other| goal.zone(other) == Some(zone)),
            None => NodeSet::only(node),
        };
        let zones = (0..MAX_MEMBERS).filter_map(NodeId::new).map(zone_of).collect();
        let mut placement =
            Self { nodes, zones, zone_count: 0, load: [0; MAX_MEMBERS], held: [0; MAX_MEMBERS] };
        placement.zone_count = placement.spread(nodes);
        placement
    }

    fn count_in(&mut self, node: NodeId, size: usize) {
        self.load[node.index()] += size + 1;
        self.held[node.index()] += size;
    }

    fn count_out(&mut self, node: NodeId, size: usize) {
        self.load[node.index()] -= size + 1;
        self.held[node.index()] -= size;
    }

    /// How many zones these nodes cover.
    fn spread(&self, nodes: NodeSet) -> usize {
        nodes.iter().filter(|&node| (self.zones[node.index()] & nodes).first() == Some(node)).count()
    }

    /// How many of `nodes` are in the zone of `node`.
    fn crowd(&self, node: NodeId, nodes: NodeSet) -> usize {
        (self.zones[node.index()] & nodes).len()
    }

    fn resize(&mut self, replicas: &mut Replicas, size: usize, copies: usize) {
        while replicas.target.len() > copies {
            self.drop_one(replicas, size);
        }
        loop {
            while replicas.target.len() < copies {
                self.add_one(replicas, size);
            }
            if self.spread(replicas.target) >= copies.min(self.zone_count) {
                return;
            }
            self.drop_one(replicas, size);
        }
    }

    fn drop_one(&mut self, replicas: &mut Replicas, size: usize) {
        let target = replicas.target;
        let excess = |&node: &NodeId| {
            (self.crowd(node, target), !replicas.in_sync.contains(node), self.load[node.index()])
        };
        let node = target.iter().max_by_key(excess).expect("the target is not empty");
        replicas.target.remove(node);
        self.count_out(node, size);
    }

    fn add_one(&mut self, replicas: &mut Replicas, size: usize) {
        let target = replicas.target;
        let cost = |&node: &NodeId| {
            (self.crowd(node, target), !replicas.in_sync.contains(node), self.load[node.index()])
        };
        let node = (self.nodes - target).iter().min_by_key(cost).expect("there are more nodes than copies");
        replicas.target.insert(node);
        self.count_in(node, size);
    }

    /// Makes one move toward the aim, from the fullest node that has such a move. Says if it found one.
    fn shift(&mut self, partitions: &mut [Replicas], sizes: &Sizes, aim: Aim, only_free: bool) -> bool {
        let mut by_load: Vec<NodeId> = self.nodes.iter().collect();
        by_load.sort_by_key(|node| self.load[node.index()]);
        for &from in by_load.iter().rev() {
            for &to in by_load.iter().filter(|&&to| self.helps(aim, from, to, 0)) {
                // A fixed start would always take the same partitions, and leave two nodes sharing them all.
                let start = self.load[to.index()] * 101 % partitions.len();
                let movable = (start..partitions.len()).chain(0..start).filter(|&place| {
                    let (Replicas { target, in_sync, .. }, size) = (&partitions[place], sizes.0[place]);
                    let is_allowed = || match aim {
                        Aim::Balance => self.spread(moved(*target, from, to)) >= self.spread(*target),
                        Aim::Relief => size > 0,
                    };
                    target.contains(from)
                        && !(target.contains(to) || only_free && in_sync.contains(from))
                        && self.helps(aim, from, to, size)
                        && is_allowed()
                });
                let chosen = match aim {
                    Aim::Balance => movable.take(1).next(),
                    Aim::Relief => movable.min_by_key(|&place| !partitions[place].in_sync.contains(to)),
                };
                if let Some(place) = chosen {
                    partitions[place].target = moved(partitions[place].target, from, to);
                    self.count_out(from, sizes.0[place]);
                    self.count_in(to, sizes.0[place]);
                    return true;
                }
            }
        }
        false
    }

    /// Each such move leaves the two nodes more alike, so the moves come to an end.
    fn helps(&self, aim: Aim, from: NodeId, to: NodeId, size: usize) -> bool {
        let (from, to) = (from.index(), to.index());
        match aim {
            Aim::Balance => self.load[to] + size + 1 < self.load[from],
            Aim::Relief => self.held[from] > CROWDED && self.held[to] + size + WORTHWHILE < self.held[from],
        }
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
        settle_with(partitions, goal, &Sizes::default())
    }

    fn settle_with(partitions: &mut [Replicas], goal: &Goal, sizes: &Sizes) -> usize {
        place(partitions, goal.wanted(), goal, sizes);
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

    fn held(partitions: &[Replicas], goal: &Goal, sizes: &Sizes) -> Vec<usize> {
        goal.wanted().iter().map(|node| sizes.on(node, partitions)).collect()
    }

    /// Nodes 0 and 2 share a zone, so for the sake of zones alone node 1 would hold every partition: 102% of its room.
    #[test]
    fn o20_a_node_alone_in_its_zone_is_not_overfilled_and_the_zones_return_with_room() {
        let (mut partitions, sizes) = (vec![Replicas::default(); PARTITIONS], Sizes(vec![4; PARTITIONS]));
        settle_with(&mut partitions, &goal(3, 3, 2), &sizes);
        let goal = goal(3, 2, 2);
        settle_with(&mut partitions, &goal, &sizes);
        assert!(held(&partitions, &goal, &sizes).into_iter().all(|held| held <= CROWDED));

        let before = partitions.clone();
        adjust(&mut partitions, goal.wanted(), &goal, &sizes);
        assert_eq!(partitions, before);
        adjust(&mut partitions, goal.wanted(), &goal, &Sizes(vec![2; PARTITIONS]));
        assert_eq!(loads(&partitions, &goal)[1], PARTITIONS);
    }

    #[test]
    fn a_node_with_one_large_partition_gets_fewer_of_the_others() {
        let (mut partitions, goal) = (vec![Replicas::default(); PARTITIONS], goal(4, 0, 2));
        settle(&mut partitions, &goal);
        let mut sizes = Sizes(vec![3; PARTITIONS]);
        sizes.0[7] = 500;
        assert!(held(&partitions, &goal, &sizes).into_iter().any(|held| held > OVERFULL));
        adjust(&mut partitions, goal.wanted(), &goal, &sizes);
        assert!(held(&partitions, &goal, &sizes).into_iter().all(|held| held < CROWDED));
    }

    #[test]
    fn the_full_nodes_of_a_cache_trade_no_partitions() {
        let (mut partitions, mut goal) = (vec![Replicas::default(); PARTITIONS], goal(4, 0, 2));
        settle(&mut partitions, &goal);
        let (before, mut sizes) = (partitions.clone(), Sizes(vec![6; PARTITIONS]));
        sizes.0[7] = 130;
        goal.eviction = gmu_intent::Eviction::All;
        adjust(&mut partitions, goal.wanted(), &goal, &sizes);
        assert_eq!(partitions, before);
        goal.eviction = gmu_intent::Eviction::None;
        adjust(&mut partitions, goal.wanted(), &goal, &sizes);
        assert_ne!(partitions, before);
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

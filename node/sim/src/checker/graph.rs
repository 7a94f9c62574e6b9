//! A directed graph of "comes before".

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

pub struct Graph {
    successors: Vec<Vec<usize>>,
    /// About when each node ran. Sorting keeps close to this, so that searches stay short.
    hints: Vec<usize>,
    /// Each node's place after the last sort.
    places: Vec<usize>,
}

impl Graph {
    pub fn new(nodes: usize) -> Self {
        Self { successors: vec![Vec::new(); nodes], hints: (0..nodes).collect(), places: Vec::new() }
    }

    pub fn add_node(&mut self, hint: usize) -> usize {
        self.successors.push(Vec::new());
        self.hints.push(hint);
        self.hints.len() - 1
    }

    pub fn add_edge(&mut self, before: usize, after: usize) {
        self.successors[before].push(after);
    }

    /// Sorts topologically, or gives a cycle.
    pub fn sort(&mut self) -> Result<(), Vec<usize>> {
        let mut waits_for = vec![0; self.hints.len()];
        self.successors.iter().flatten().for_each(|&after| waits_for[after] += 1);
        let entry = |node: usize| Reverse((self.hints[node], node));
        let mut free: BinaryHeap<_> =
            (0..waits_for.len()).filter(|&node| waits_for[node] == 0).map(entry).collect();
        self.places = vec![usize::MAX; waits_for.len()];
        for place in 0..waits_for.len() {
            let Some(Reverse((_, node))) = free.pop() else { return Err(self.cycle()) };
            self.places[node] = place;
            for &after in &self.successors[node] {
                waits_for[after] -= 1;
                free.extend((waits_for[after] == 0).then(|| entry(after)));
            }
        }
        Ok(())
    }

    /// Every node that the sort could not place has such a node before it, so walking back must loop.
    fn cycle(&self) -> Vec<usize> {
        let unplaced = || (0..self.places.len()).filter(|&node| self.places[node] == usize::MAX);
        let mut predecessor = vec![0; self.places.len()];
        for before in unplaced() {
            self.successors[before].iter().for_each(|&after| predecessor[after] = before);
        }
        let (mut node, mut walked) = (unplaced().next().expect("the sort stopped short"), Vec::new());
        while !walked.contains(&node) {
            walked.push(node);
            node = predecessor[node];
        }
        walked.into_iter().skip_while(|&visited| visited != node).collect()
    }

    /// Whether any of `from` is, or comes before, any of `to`.
    pub fn reaches(&self, from: &[usize], to: &[usize]) -> bool {
        let Some(furthest) = to.iter().map(|&node| self.places[node]).max() else { return false };
        let (mut stack, mut visited) = (from.to_vec(), BTreeSet::new());
        while let Some(node) = stack.pop() {
            if to.contains(&node) {
                return true;
            }
            if self.places[node] < furthest && visited.insert(node) {
                stack.extend(&self.successors[node]);
            }
        }
        false
    }
}

//! Vector clocks, and the snapshots that they describe.

use std::ops::Index;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::ids::NodeId;
use crate::sets::NodeSet;

/// One counter per node. All start at zero in each epoch, and those past the end are zero.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VectorClock(SmallVec<[u64; 4]>);

impl VectorClock {
    /// Moves one entry forward to `value`, unless it is there already.
    pub fn raise(&mut self, node: NodeId, value: u64) {
        if value > self[node] {
            self.widen(node.index() + 1);
            self.0[node.index()] = value;
        }
    }

    /// Takes the greater of each pair of entries.
    pub fn merge(&mut self, other: &Self) {
        self.widen(other.0.len());
        for (ours, &theirs) in self.0.iter_mut().zip(&other.0) {
            *ours = theirs.max(*ours);
        }
    }

    pub(crate) fn width(&self) -> usize {
        self.0.len()
    }

    fn widen(&mut self, width: usize) {
        if self.0.len() < width {
            self.0.resize(width, 0);
        }
    }
}

impl Index<NodeId> for VectorClock {
    type Output = u64;

    fn index(&self, node: NodeId) -> &u64 {
        self.0.get(node.index()).unwrap_or(&0)
    }
}

/// What a transaction sees. An entry is a lower bound until the first read from its node freezes it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Snapshot {
    /// At least the clock of every version read so far.
    pub clock: VectorClock,
    /// The entries that can no longer move.
    pub frozen: NodeSet,
}

impl Snapshot {
    /// Whether the commit with this clock is part of the snapshot.
    pub(crate) fn sees(&self, clock: &VectorClock) -> bool {
        self.frozen.iter().all(|node| clock[node] <= self.clock[node])
    }

    /// Fixes a node's entry at `at_least` or later. An entry that is frozen already stays as it is.
    pub(crate) fn freeze(&mut self, node: NodeId, at_least: u64) {
        if !self.frozen.contains(node) {
            self.clock.raise(node, at_least);
            self.frozen.insert(node);
        }
    }
}

/// How recent a transaction's snapshot must be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Freshness {
    /// It holds every commit that was acknowledged before the transaction began.
    #[default]
    Fresh,
    /// It holds all that the session has seen or written, and lags by at most `maxStaleness`.
    Cached,
}

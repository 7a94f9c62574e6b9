//! Clocks, and the snapshots that they describe.

use std::ops::Index;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::ids::NodeId;
use crate::sets::NodeSet;

/// The one entry of a scalar clock.
pub(crate) const SCALAR: NodeId = NodeId(0);

/// One counter per node under GMU, and a single one under the other protocols.
///
/// All start at zero in each epoch, and those past the end are zero.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VectorClock(SmallVec<[u64; 4]>);

impl VectorClock {
    /// A clock of one entry.
    pub(crate) fn scalar(value: u64) -> Self {
        Self(SmallVec::from_elem(value, 1))
    }

    /// Moves one entry forward to `value`, unless it is there already.
    pub(crate) fn raise(&mut self, node: NodeId, value: u64) {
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

    /// The entries, in the order of the nodes.
    pub fn as_slice(&self) -> &[u64] {
        &self.0
    }

    /// Each entry, with its node.
    pub(crate) fn entries(&self) -> impl Iterator<Item = (NodeId, u64)> {
        (0..=u8::MAX).map(NodeId).zip(self.0.iter().copied())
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

impl From<&[u64]> for VectorClock {
    fn from(entries: &[u64]) -> Self {
        Self(entries.into())
    }
}

impl Index<NodeId> for VectorClock {
    type Output = u64;

    fn index(&self, node: NodeId) -> &u64 {
        self.0.get(node.index()).unwrap_or(&0)
    }
}

/// What a transaction sees. Each read narrows it, and no later read may contradict an earlier one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Snapshot {
    /// An entry is a lower bound until the first read from its node freezes it.
    Vector {
        /// At least the clock of every version read so far.
        clock: VectorClock,
        /// The entries that can no longer move.
        frozen: NodeSet,
    },
    /// The instants at which all that was read so far was current. Any one of them would do.
    Scalar {
        /// The first.
        earliest: u64,
        /// The last.
        latest: u64,
    },
}

impl Snapshot {
    /// Whether the commit with this clock is part of the snapshot.
    pub(crate) fn sees(&self, commit: &VectorClock) -> bool {
        match self {
            Self::Vector { clock, frozen } => frozen.iter().all(|node| commit[node] <= clock[node]),
            Self::Scalar { latest, .. } => commit[SCALAR] <= *latest,
        }
    }

    /// How far on a node's counter a version must be known to be current.
    pub(crate) fn needs(&self, node: NodeId) -> u64 {
        match self {
            Self::Vector { clock, .. } => clock[node],
            Self::Scalar { earliest, .. } => *earliest,
        }
    }

    /// The highest value of a node's counter that it sees, once it has read there.
    pub(crate) fn reaches(&self, node: NodeId) -> u64 {
        match self {
            Self::Vector { clock, .. } => clock[node],
            Self::Scalar { latest, .. } => *latest,
        }
    }

    /// Takes in a commit that it sees.
    pub(crate) fn include(&mut self, commit: &VectorClock) {
        match self {
            Self::Vector { clock, .. } => clock.merge(commit),
            Self::Scalar { earliest, .. } => *earliest = commit[SCALAR].max(*earliest),
        }
    }

    /// Takes in a read from a node that holds up to `at`. An entry that is frozen already stays as it is.
    pub(crate) fn freeze(&mut self, node: NodeId, at: u64) {
        match self {
            Self::Vector { frozen, .. } if frozen.contains(node) => {}
            Self::Vector { clock, frozen } => {
                clock.raise(node, at);
                frozen.insert(node);
            }
            Self::Scalar { latest, .. } => *latest = at.min(*latest),
        }
    }

    /// Leaves a scalar snapshot one instant, so that answers from several nodes must fit together.
    pub(crate) fn pin(&mut self) {
        if let Self::Scalar { earliest, latest } = self {
            *latest = *earliest;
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

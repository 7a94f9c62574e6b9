//! Nodes bear witness to each other's disks, so that one from the past is found out.
//!
//! A volume that is restored from a snapshot looks sound, and may even be of the present epoch. So each message says
//! how far its sender's disk has synced, and the receiver stores that. Heartbeats tell a node what is remembered of it.
//! Say node 0 stops at batch 900 and starts again from a copy at batch 500: the first heartbeat from node 1 says 900,
//! and node 0 declares itself rolled back. It does so before it can say that it hears node 1, so no view has both
//! without knowing.

use std::collections::BTreeMap;

use crate::ids::{DiskId, NodeId, Position};
use crate::io::{Change, Outbox, Recovered};
use crate::message::Concerns;
use crate::sets::{NodeSet, PartitionSet};

pub(crate) struct Witness {
    remembered: BTreeMap<NodeId, (DiskId, Position)>,
    /// Whose entries the disk lacks.
    unstored: NodeSet,
    /// This node's own disk as it was found. None once it is in a view, or if it is known to have lost writes.
    found: Option<(DiskId, Position)>,
    pub is_rolled_back: bool,
    had: PartitionSet,
    recency: u64,
}

impl Witness {
    pub fn new(me: NodeId, recovered: &Recovered) -> Self {
        let (own, remembered) = (recovered.position, recovered.remembered.clone());
        // Every disk's count only grows, so a later snapshot knows of more batches in all.
        let positions = remembered.values().map(|&(_, position)| position).chain([own]);
        Self {
            recency: positions
                .filter(|position| position.epoch == own.epoch)
                .map(|position| position.batches)
                .sum(),
            remembered,
            unstored: NodeSet::default(),
            found: recovered.complete.then_some((recovered.disk, own)),
            is_rolled_back: false,
            had: recovered.view.as_ref().map(|view| view.in_sync_on(me)).unwrap_or_default(),
        }
    }

    /// A fellow member has said how far its disk is.
    pub fn note(&mut self, node: NodeId, disk: DiskId, position: Position) {
        let known = self.remembered.get(&node).filter(|known| known.0 == disk).map(|known| known.1);
        if position > known.unwrap_or_default() {
            self.remembered.insert(node, (disk, position));
            self.unstored.insert(node);
        }
    }

    pub fn store(&mut self, out: &mut Outbox) {
        for node in std::mem::take(&mut self.unstored).iter() {
            let (disk, position) = self.remembered[&node];
            out.write(Change::Remember(node, disk, position));
        }
    }

    pub fn remembered(&self, node: NodeId) -> Option<(DiskId, Position)> {
        self.remembered.get(&node).copied()
    }

    /// A peer has said what it remembers of this node's disk.
    pub fn on_reminded(&mut self, (disk, position): (DiskId, Position)) {
        self.is_rolled_back |= self.found.is_some_and(|found| found.0 == disk && found.1 < position);
    }

    /// The view that admits this node has taken into account whatever was known.
    pub fn on_admitted(&mut self) {
        self.found = None;
    }

    /// Those about this node's own disk.
    pub fn concerns(&self) -> Concerns {
        let is_rolled_back = self.is_rolled_back && self.found.is_some();
        Concerns { is_rolled_back, had: self.had, recency: self.recency, ..Concerns::default() }
    }
}

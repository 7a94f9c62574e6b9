//! What the disks were told: which commits were applied, whose they are, and their order on each key.

use std::collections::{BTreeMap, BTreeSet};

use gmu_engine::Key;
use gmu_engine::node::{Change, CommitId, Epoch, Record, View};
use gmu_intent::Protocol;

use crate::checker::TxIndex;
use crate::client::writer_of;

#[derive(Default)]
pub struct Applied {
    writers: BTreeMap<CommitId, TxIndex>,
    committed: BTreeSet<CommitId>,
    deletes: BTreeMap<CommitId, BTreeSet<Key>>,
    /// The keys in each node's record of a commit.
    prepared: BTreeMap<(usize, CommitId), Vec<Key>>,
    /// In the order in which any replica first applied each write, or dropped it for a later one.
    ranks: BTreeMap<(CommitId, Key), u64>,
    /// The epochs with a total order, and each commit's place in it.
    ordered: BTreeSet<Epoch>,
    places: BTreeMap<CommitId, u64>,
}

impl Applied {
    pub fn note_view(&mut self, view: &View) {
        self.ordered.extend((view.goal.rules.protocol == Protocol::Tom).then_some(view.epoch));
    }

    pub fn note(&mut self, node: usize, change: &Change) {
        let (Change::Record(id, _) | Change::Apply { id, .. }) = change else { return };
        let mut kept = Vec::new();
        match change {
            Change::Record(_, Record::Prepared { writes, place, .. }) => {
                self.places.extend(self.ordered.contains(&id.epoch).then_some((*id, *place)));
                let writer = writes.iter().find_map(|(_, value)| writer_of(&value.as_ref()?.bytes));
                self.writers.extend(writer.map(|writer| (*id, writer)));
                for (key, _) in writes.iter().filter(|(_, value)| value.is_none()) {
                    self.deletes.entry(*id).or_default().insert(key.clone());
                }
                kept.extend(writes.iter().map(|(key, _)| key.clone()));
            }
            _ => drop(self.committed.insert(*id)),
        }
        let before = self.prepared.remove(&(node, *id)).unwrap_or_default();
        for key in before.into_iter().filter(|key| !kept.contains(key)) {
            let rank = self.ranks.len() as u64;
            self.ranks.entry((*id, key)).or_insert(rank);
        }
        self.prepared.insert((node, *id), kept);
    }

    pub fn commits(&self) -> impl Iterator<Item = (TxIndex, CommitId)> {
        self.committed.iter().filter_map(|id| Some((*self.writers.get(id)?, *id)))
    }

    /// The commits that no client made, and the keys that each deleted because they were overdue.
    pub fn expiries(&self) -> impl Iterator<Item = (CommitId, &BTreeSet<Key>)> {
        let is_expiry = |id: &CommitId| self.committed.contains(id) && !self.writers.contains_key(id);
        self.deletes.iter().map(|(&id, keys)| (id, keys)).filter(move |(id, _)| is_expiry(id))
    }

    /// The commits that wrote a key, in order.
    pub fn commits_of(&self, key: &str) -> Vec<CommitId> {
        let mut ranked = Vec::from_iter(self.committed.iter().map(|&id| (self.rank(id, key), id)));
        ranked.sort_unstable();
        ranked.into_iter().filter(|&(rank, _)| rank < u64::MAX).map(|(_, id)| id).collect()
    }

    /// A write that no replica has applied yet comes last.
    ///
    /// At a barrier a learner drops its votes, so in a total order it may apply a write before any replica has
    /// applied an earlier one. The writes of such an epoch therefore share out their ranks by their places.
    pub fn rank(&self, id: CommitId, key: &str) -> u64 {
        let key = Key::new(key.as_bytes()).expect("a short key");
        let rank_of = |id: CommitId| self.ranks.get(&(id, key.clone())).copied();
        let Some(own) = rank_of(id) else { return u64::MAX };
        let Some(own_place) = self.places.get(&id) else { return own };
        let rivals =
            self.places.iter().filter(|(other, _)| other.epoch == id.epoch && self.committed.contains(other));
        let mut rivals = Vec::from_iter(rivals.filter_map(|(&other, place)| Some((rank_of(other)?, place))));
        rivals.sort_unstable();
        rivals[rivals.iter().filter(|(_, place)| *place < own_place).count()].0
    }
}

//! What the disks were told: which commits were applied, whose they are, and their order on each key.

use std::collections::{BTreeMap, BTreeSet};

use gmu_collections::Id;
use gmu_engine::node::{Change, CommitId, Epoch, Record, View};
use gmu_engine::{Database, Key};
use gmu_intent::Protocol;

use crate::checker::TxIndex;
use crate::client::writer_of;

#[derive(Default)]
pub struct Applied {
    writers: BTreeMap<CommitId, TxIndex>,
    committed: BTreeSet<CommitId>,
    /// Only those in the first database, which has the keys of the history.
    deletes: BTreeMap<CommitId, BTreeSet<Key>>,
    /// The keys in each node's record of a commit.
    prepared: BTreeMap<(usize, CommitId), Vec<Key>>,
    /// In the order in which any replica first applied each write, or dropped it for a later one.
    ranks: BTreeMap<Key, BTreeMap<CommitId, u64>>,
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
                for (key, _) in writes
                    .iter()
                    .filter(|(key, value)| value.is_none() && key.database() == Some(Database::FIRST))
                {
                    self.deletes.entry(*id).or_default().insert(key.clone());
                }
                kept.extend(writes.iter().map(|(key, _)| key.clone()));
            }
            _ => drop(self.committed.insert(*id)),
        }
        let before = self.prepared.remove(&(node, *id)).unwrap_or_default();
        for key in before.into_iter().filter(|key| !kept.contains(key)) {
            let ranks = self.ranks.entry(key).or_default();
            let rank = ranks.len() as u64;
            ranks.entry(*id).or_insert(rank);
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
    pub fn commits_of(&self, key: &Key) -> Vec<CommitId> {
        let writers = self.ranks.get(key).into_iter().flat_map(BTreeMap::keys).copied();
        let mut commits = Vec::from_iter(writers.filter(|id| self.committed.contains(id)));
        commits.sort_by_cached_key(|&id| self.rank(id, key));
        commits
    }

    /// How many pages of collections have ever been stored.
    pub fn pages_made(&self) -> u64 {
        let is_page = |key: &Key| key.is_of_collection() && Id::of_owner_key(key).is_none();
        let is_stored = |ranks: &BTreeMap<CommitId, u64>| ranks.keys().any(|id| self.committed.contains(id));
        self.ranks.iter().filter(|(key, ranks)| is_page(key) && is_stored(ranks)).count() as u64
    }

    /// A write that no replica has applied yet comes last.
    ///
    /// At a barrier a learner drops its votes, so in a total order it may apply a write before any replica has
    /// applied an earlier one. The writes of such an epoch therefore share out their ranks by their places.
    pub fn rank(&self, id: CommitId, key: &Key) -> u64 {
        let rank_of = |id: CommitId| self.ranks.get(key)?.get(&id).copied();
        let Some(own) = rank_of(id) else { return u64::MAX };
        let Some(own_place) = self.places.get(&id) else { return own };
        let rivals =
            self.places.iter().filter(|(other, _)| other.epoch == id.epoch && self.committed.contains(other));
        let mut rivals = Vec::from_iter(rivals.filter_map(|(&other, place)| Some((rank_of(other)?, place))));
        rivals.sort_unstable();
        rivals[rivals.iter().filter(|(_, place)| *place < own_place).count()].0
    }
}

//! A simulated disk.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use gmu_engine::node::{
    Batch, BatchId, Change, CommitId, DiskId, NodeId, Position, Record, Recovered, Urgency, View,
};
use gmu_engine::{Key, Stored};

#[derive(Clone)]
pub struct Disk {
    id: DiskId,
    complete: bool,
    data: BTreeMap<Key, Stored>,
    pub records: BTreeMap<CommitId, Record>,
    view: Option<Arc<View>>,
    /// How many changes to keys and commits it has taken.
    pub changes: u64,
    position: Position,
    remembered: BTreeMap<NodeId, (DiskId, Position)>,
    /// Acknowledged, but only in the kernel's cache.
    cached: Vec<Change>,
    /// Not acknowledged yet.
    pending: VecDeque<(BatchId, Vec<Change>)>,
}

impl Disk {
    pub fn blank(id: DiskId) -> Self {
        let (data, records, view, position, remembered, cached, pending) = Default::default();
        Self { id, complete: true, changes: 0, data, records, view, position, remembered, cached, pending }
    }

    pub fn write(&mut self, batch: Batch) {
        self.pending.push_back((batch.batch_id, batch.changes));
    }

    /// Takes the writes up to a mark as far as `Async` or `Sync` durability would.
    pub fn sync(&mut self, batch_id: BatchId, urgency: Urgency, is_async: bool) {
        while let Some((_, changes)) = self.pending.pop_front_if(|(written, _)| *written <= batch_id) {
            self.cached.extend(changes);
        }
        if !is_async || urgency == Urgency::Durable {
            self.flush();
        }
    }

    pub fn flush(&mut self) {
        std::mem::take(&mut self.cached).into_iter().for_each(|change| self.apply(change));
    }

    /// Any number of the unacknowledged writes may have made it, in order.
    pub fn crash(&mut self, random: &mut fastrand::Rng) {
        let survivors = random.usize(..=self.pending.len());
        self.cached.extend(self.pending.drain(..).take(survivors).flat_map(|(_, changes)| changes));
    }

    /// `noticed` says whether the node can tell afterwards.
    pub fn lose_cache(&mut self, noticed: bool) {
        self.cached.clear();
        self.complete &= !noticed;
    }

    pub fn recover(&self) -> Recovered {
        let mut seen = self.clone();
        seen.flush();
        let mut recovered = Recovered::blank(seen.id);
        seen.data.into_iter().for_each(|(key, stored)| recovered.store.load(key, stored));
        Recovered {
            complete: seen.complete,
            view: seen.view.map(Arc::unwrap_or_clone),
            records: seen.records,
            position: seen.position,
            remembered: seen.remembered,
            ..recovered
        }
    }

    fn apply(&mut self, change: Change) {
        self.changes += u64::from(!matches!(change, Change::Position(_) | Change::Remember(..)));
        match change {
            Change::Put(key, stored) => drop(self.data.insert(key, stored)),
            Change::Delete(key) => drop(self.data.remove(&key)),
            Change::Record(id, record) => drop(self.records.insert(id, record)),
            Change::Forget(id) => drop(self.records.remove(&id)),
            Change::View(view) => (self.view, self.complete) = (Some(view), true),
            Change::Position(position) => self.position = position,
            Change::Remember(node, disk, position) => drop(self.remembered.insert(node, (disk, position))),
        }
    }
}

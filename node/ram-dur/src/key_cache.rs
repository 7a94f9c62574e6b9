//! A member's keys in memory, shared by its transactions and its deliveries.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use gmu_engine::dur::{Delivery, Fetched, Memory, Span, Ticket};
use gmu_engine::limits::MAX_TRANSACTION_BYTES;
use gmu_engine::node::PartitionSet;
use gmu_engine::{Error, Key};
use parking_lot::RwLock;
use tokio::sync::Notify;

pub struct KeyCache {
    memory: RwLock<Memory>,
    count: AtomicU64,
    counted: Notify,
}

/// A read of which some keys must be fetched. Until it ends, their deliveries are kept.
pub struct PendingRead<'a> {
    key_cache: &'a KeyCache,
    keys: &'a [Key],
    at: u64,
    found: Vec<Option<Fetched>>,
    /// By their keys' places.
    tickets: Vec<(usize, Ticket)>,
}

impl KeyCache {
    pub fn new(max_bytes: u64) -> Self {
        Self { memory: RwLock::new(Memory::new(max_bytes)), count: AtomicU64::new(0), counted: Notify::new() }
    }

    pub fn count(&self) -> u64 {
        self.count.load(SeqCst)
    }

    pub fn bytes(&self) -> u64 {
        self.memory.read().bytes()
    }

    pub fn owns(&self, key: &Key) -> bool {
        self.memory.read().owned.contains(key.partition())
    }

    pub fn own(&self, partitions: PartitionSet) {
        self.memory.write().owned = partitions;
    }

    pub fn deliver(&self, deliveries: &[Arc<Delivery>]) {
        self.advance(|memory| deliveries.iter().for_each(|delivery| memory.deliver(delivery)));
    }

    pub fn skip_to(&self, count: u64) {
        self.advance(|memory| memory.skip_to(count));
    }

    fn advance(&self, change: impl FnOnce(&mut Memory)) {
        let mut memory = self.memory.write();
        change(&mut memory);
        self.count.store(memory.count(), SeqCst);
        drop(memory);
        self.counted.notify_waiters();
    }

    /// Waits for a count, and gives the one that it has then.
    pub async fn reach(&self, least: u64) -> u64 {
        loop {
            let (counted, count) = (self.counted.notified(), self.count());
            if count >= least {
                return count;
            }
            counted.await;
        }
    }

    /// The keys' values and their snapshot, if all are here.
    pub fn look_up(&self, keys: &[Key], span: Span) -> Option<(Vec<Fetched>, u64)> {
        let memory = self.memory.read();
        let at = Some(memory.count().min(span.latest)).filter(|&at| at >= span.earliest)?;
        Some((keys.iter().map(|key| memory.look_up(key, at)).collect::<Option<_>>()?, at))
    }

    pub fn begin<'a>(&'a self, keys: &'a [Key], at: u64) -> PendingRead<'a> {
        let mut memory = self.memory.write();
        let found = Vec::from_iter(keys.iter().map(|key| memory.look_up(key, at)));
        let missed = (0..keys.len()).filter(|&place| found[place].is_none());
        let tickets = missed.map(|place| (place, memory.begin_fetch(&keys[place]))).collect();
        PendingRead { key_cache: self, keys, at, found, tickets }
    }
}

impl PendingRead<'_> {
    pub fn hits(&self) -> impl Iterator<Item = &Key> {
        self.keys.iter().zip(&self.found).filter(|(_, found)| found.is_some()).map(|(key, _)| key)
    }

    pub fn missed(&self) -> Vec<Key> {
        self.tickets.iter().map(|&(place, _)| self.keys[place].clone()).collect()
    }

    /// Takes the answers for the keys that were missed, and gives those for all.
    pub fn finish(mut self, fetched: Vec<Fetched>) -> Result<Vec<Fetched>, Error> {
        for (&(place, _), fetched) in self.tickets.iter().zip(fetched) {
            self.found[place] = Some(fetched);
        }
        let all = self.found.iter().cloned().collect::<Option<Vec<_>>>().ok_or(Error::NotServing)?;
        let bytes = all.iter().flat_map(|fetched| &fetched.stored).map(|stored| stored.value.bytes.len());
        if bytes.sum::<usize>() > MAX_TRANSACTION_BYTES { Err(Error::TransactionTooLarge) } else { Ok(all) }
    }
}

impl Drop for PendingRead<'_> {
    fn drop(&mut self) {
        if self.tickets.is_empty() {
            return;
        }
        let mut memory = self.key_cache.memory.write();
        for &(place, ticket) in &self.tickets {
            memory.end_fetch(&self.keys[place], ticket, self.at, self.found[place].as_ref());
        }
    }
}

//! Which of this node's clients may have which keys in their caches. Each client is known by a number.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::{BuildHasher, RandomState};

use bytes::Bytes;
use gmu_engine::Key;

use super::stale::weight;

/// The number of groups that [`Changes`] divides keys into.
const GROUPS: usize = 1 << 16;

/// The keys that clients have read. An entry lasts until its key changes or it is evicted, even if its client has left.
#[derive(Default)]
pub struct TrackedKeys {
    entries: BTreeSet<(Key, u64)>,
    bytes: usize,
    /// Evictions go round the entries, so none is picked again soon.
    last_evicted: Option<(Key, u64)>,
}

/// The prefixes that clients follow, by length. A key is looked up once for each length.
#[derive(Default)]
pub struct TrackedPrefixes(BTreeMap<usize, HashMap<Bytes, BTreeSet<u64>>>);

/// When keys have last changed, in a fixed amount of memory. A key seems to change with any other of its group.
#[derive(Default)]
pub struct Changes {
    now: Moment,
    /// By group. It is empty until the first change.
    changed_at: Vec<Moment>,
    hasher: RandomState,
}

/// The number of changed keys that a node has heard of.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub struct Moment(u64);

impl TrackedKeys {
    pub fn count(&self) -> usize {
        self.entries.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn contains(&self, key: &Key, client: u64) -> bool {
        self.entries.contains(&(key.clone(), client))
    }

    pub fn insert(&mut self, key: Key, client: u64) {
        let bytes = weight(&key);
        if self.entries.insert((key, client)) {
            self.bytes += bytes;
        }
    }

    /// Removes a key's entries, except that of the client which is `spared`, and gives their clients.
    pub fn take_clients(&mut self, key: &Key, spared: Option<u64>) -> Vec<u64> {
        let of_key = (key.clone(), u64::MIN)..=(key.clone(), u64::MAX);
        let taken = self.entries.extract_if(of_key, |&(_, client)| Some(client) != spared);
        let clients = Vec::from_iter(taken.map(|(_, client)| client));
        self.bytes -= clients.len() * weight(key);
        clients
    }

    pub fn into_entries(self) -> impl Iterator<Item = (Key, u64)> {
        self.entries.into_iter()
    }

    /// Removes some entry.
    pub fn evict(&mut self) -> Option<(Key, u64)> {
        let next = self.last_evicted.as_ref().and_then(|last| self.entries.range(last..).next());
        let entry = next.or(self.entries.first())?.clone();
        self.entries.remove(&entry);
        self.bytes -= weight(&entry.0);
        Some(self.last_evicted.insert(entry).clone())
    }
}

impl TrackedPrefixes {
    pub fn insert(&mut self, prefix: Bytes, client: u64) {
        self.0.entry(prefix.len()).or_default().entry(prefix).or_default().insert(client);
    }

    pub fn remove(&mut self, prefix: &Bytes, client: u64) {
        let of_length = self.0.entry(prefix.len()).or_default();
        let clients = of_length.entry(prefix.clone()).or_default();
        clients.remove(&client);
        if clients.is_empty() {
            of_length.remove(prefix);
        }
        if of_length.is_empty() {
            self.0.remove(&prefix.len());
        }
    }

    pub fn clients_of(&self, key: &Key) -> impl Iterator<Item = u64> {
        let (bytes, by_length) = (key.as_bytes(), &self.0);
        let matching = by_length.range(..=bytes.len()).filter_map(|(&length, all)| all.get(&bytes[..length]));
        matching.flatten().copied()
    }
}

impl Changes {
    pub fn now(&self) -> Moment {
        self.now
    }

    pub fn note(&mut self, key: &Key) {
        let group = self.group_of(key);
        self.now.0 += 1;
        self.changed_at.resize(GROUPS, Moment::default());
        self.changed_at[group] = self.now;
    }

    pub fn may_have_changed(&self, key: &Key, since: Moment) -> bool {
        self.now > since && self.changed_at[self.group_of(key)] > since
    }

    fn group_of(&self, key: &Key) -> usize {
        self.hasher.hash_one(key) as usize % GROUPS
    }
}

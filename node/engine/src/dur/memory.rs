//! The keys that a vnode has in memory, under the paper's four rules. A core keeps one in front of its disk.
//!
//! A key's versions are an unbroken run that reaches up to the count, so the last at or before a snapshot is
//! the right one. The rules are what keeps the run unbroken.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use foldhash::HashMap;

use super::{Delivery, Fetched, footprint};
use crate::key::Key;
use crate::sets::PartitionSet;
use crate::version::Stored;

/// Old versions take at most this part of the memory. A reader who misses one asks further.
const OLD_DIVISOR: u64 = 16;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Rule {
    /// Answer for no snapshot that is yet to be delivered.
    One,
    /// Keep the deliveries of a key while it is being fetched.
    Two,
    /// Keep a fetched version only if it was still the newest at our count when we asked.
    Three,
    /// Collect a key's versions oldest first.
    Four,
}

/// A bounded store of versions.
pub struct Memory {
    count: u64,
    /// Rises when everything is dropped.
    generation: u64,
    entries: HashMap<Key, Entry>,
    /// It keeps every write of these, and evicts them last.
    pub owned: PartitionSet,
    max_bytes: u64,
    bytes: u64,
    /// The cached and the owned keys, in the order in which they come up for eviction.
    rounds: [VecDeque<Key>; 2],
    /// A key and a size for each old version.
    replaced: VecDeque<(Key, u64)>,
    replaced_bytes: u64,
    #[cfg(test)]
    pub(super) broken: Option<Rule>,
}

struct Entry {
    /// Each with a count from which it holds.
    versions: VecDeque<(u64, Option<Stored>)>,
    fetches: u32,
    is_used: AtomicBool,
}

/// Shows when a fetch began.
#[derive(Clone, Copy)]
pub struct Ticket {
    count: u64,
    generation: u64,
}

impl Memory {
    /// An empty one.
    pub fn new(max_bytes: u64) -> Self {
        Self {
            count: 0,
            generation: 0,
            entries: HashMap::default(),
            owned: PartitionSet::default(),
            max_bytes,
            bytes: 0,
            rounds: Default::default(),
            replaced: VecDeque::new(),
            replaced_bytes: 0,
            #[cfg(test)]
            broken: None,
        }
    }

    /// How many updates have been delivered.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Drops everything, to go on from a later count.
    pub fn skip_to(&mut self, count: u64) {
        *self =
            Self { count, generation: self.generation + 1, owned: self.owned, ..Self::new(self.max_bytes) };
    }

    /// The key's value in a snapshot, if that is known here.
    pub fn look_up(&self, key: &Key, at: u64) -> Option<Fetched> {
        let entry = self.entries.get(key).filter(|_| at <= self.count || !self.obeys(Rule::One))?;
        let next = entry.versions.partition_point(|&(from, _)| from <= at);
        let (_, stored) = &entry.versions[next.checked_sub(1)?];
        // A load first, so that cores do not fight over the line.
        if !entry.is_used.load(Relaxed) {
            entry.is_used.store(true, Relaxed);
        }
        let valid_to = entry.versions.get(next).map_or(self.count, |(from, _)| from - 1);
        Some(Fetched { stored: stored.clone(), valid_to })
    }

    /// Each call needs one of [`Self::end_fetch`].
    pub fn begin_fetch(&mut self, key: &Key) -> Ticket {
        self.entry(key).fetches += 1;
        Ticket { count: self.count, generation: self.generation }
    }

    /// Takes the answer for the snapshot `at`, if one came.
    pub fn end_fetch(&mut self, key: &Key, ticket: Ticket, at: u64, fetched: Option<&Fetched>) {
        let is_joined = |fetched: &&Fetched| fetched.valid_to >= ticket.count || !self.obeys(Rule::Three);
        let fetched = fetched.filter(is_joined);
        let Some(entry) = self.entries.get_mut(key).filter(|_| ticket.generation == self.generation) else {
            return;
        };
        entry.fetches -= 1;
        if let Some(Fetched { stored, .. }) = fetched
            && entry.versions.front().is_none_or(|&(from, _)| at < from)
        {
            entry.versions.push_front((at, stored.clone()));
            let (bytes, is_old) = (footprint(key, stored), entry.versions.len() > 1);
            self.count_in(key, bytes, is_old.then_some(bytes));
        }
        self.make_room();
    }

    /// Takes the next update.
    pub fn deliver(&mut self, Delivery { count, version, writes }: &Delivery) {
        assert_eq!(*count, self.count + 1, "deliveries come in order");
        self.count = *count;
        for (key, value) in writes {
            let is_kept =
                self.entries.get(key).is_some_and(|it| !it.versions.is_empty() || self.obeys(Rule::Two));
            if is_kept || self.owned.contains(key.partition()) && !key.is_receipt() {
                let stored = value.clone().map(|value| Stored { value, version: *version });
                let (bytes, versions) = (footprint(key, &stored), &mut self.entry(key).versions);
                let old_bytes = versions.back().map(|(_, old)| footprint(key, old));
                versions.push_back((*count, stored));
                self.count_in(key, bytes, old_bytes);
            }
        }
        self.make_room();
    }

    fn entry(&mut self, key: &Key) -> &mut Entry {
        self.entries.entry(key.clone()).or_insert_with(|| {
            self.rounds[usize::from(self.owned.contains(key.partition()))].push_back(key.clone());
            self.bytes += entry_bytes(key);
            Entry { versions: VecDeque::with_capacity(1), fetches: 0, is_used: AtomicBool::new(false) }
        })
    }

    fn count_in(&mut self, key: &Key, bytes: u64, old_bytes: Option<u64>) {
        self.bytes += bytes;
        self.replaced_bytes += old_bytes.unwrap_or(0);
        self.replaced.extend(old_bytes.map(|bytes| (key.clone(), bytes)));
    }

    fn make_room(&mut self) {
        self.collect_down_to(self.max_bytes / OLD_DIVISOR);
        for round in 0..self.rounds.len() {
            // Twice round, since the first time only clears the marks of use.
            for _ in 0..2 * self.rounds[round].len() {
                if self.bytes <= self.max_bytes {
                    return;
                } else if let Some(key) = self.rounds[round].pop_front() {
                    self.evict_unless_used(key, round);
                }
            }
        }
    }

    pub(super) fn collect_down_to(&mut self, most_bytes: u64) {
        let oldest_first = self.obeys(Rule::Four);
        for _ in 0..self.replaced.len() {
            let Some((key, bytes)) = self.replaced.pop_front_if(|_| self.replaced_bytes > most_bytes) else {
                return;
            };
            match self.entries.get_mut(&key) {
                // The fetched version must find the next one still there.
                Some(entry) if entry.fetches > 0 => {
                    self.replaced.push_back((key, bytes));
                    continue;
                }
                Some(Entry { versions, .. }) if versions.len() > 1 => {
                    let dropped = versions.remove(usize::from(!oldest_first));
                    self.bytes -= dropped.map_or(0, |(_, stored)| footprint(&key, &stored));
                }
                _ => {}
            }
            self.replaced_bytes -= bytes;
        }
    }

    fn evict_unless_used(&mut self, key: Key, round: usize) {
        let (entry, own_round) = (&self.entries[&key], usize::from(self.owned.contains(key.partition())));
        if entry.is_used.swap(false, Relaxed) || entry.fetches > 0 || own_round > round {
            self.rounds[own_round].push_back(key);
        } else {
            let versions = entry.versions.iter().map(|(_, stored)| footprint(&key, stored));
            self.bytes -= entry_bytes(&key) + versions.sum::<u64>();
            self.entries.remove(&key);
        }
    }

    /// Tests take each rule out, to show what it prevents.
    fn obeys(&self, _rule: Rule) -> bool {
        #[cfg(test)]
        return self.broken != Some(_rule);
        #[cfg(not(test))]
        true
    }
}

fn entry_bytes(key: &Key) -> u64 {
    (key.encoded().len() + size_of::<(Key, Entry)>()) as u64
}

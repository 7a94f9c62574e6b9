//! The versions of one partition.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Bound;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::slot::Slot;
use super::table::Table;
use crate::Error;
use crate::clock::Snapshot;
use crate::ids::Epoch;
use crate::key::Key;
use crate::value::Deadline;
use crate::version::Version;

#[derive(Default)]
pub(crate) struct Shard {
    newest: Table<Slot>,
    /// A checksum of which keys are present, in which versions.
    pub digest: u64,
    /// The same keys, for scans.
    in_order: BTreeSet<Key>,
    /// The versions that were overwritten, of all keys, oldest first.
    old: VecDeque<Slot>,
    /// How many have left `old`, and so the number of its first.
    collected: u64,
    /// Stands for every key that has no slot. Its clock covers all the tombstones that were collected, so
    /// a snapshot from before one of them learns that it is too old.
    pub(super) absent: Version,
    /// The keys whose newest version expires.
    pub(super) deadlines: BTreeSet<(Deadline, Key)>,
    /// For each key, the least stamp that each commit which is about to write it can get.
    pending: HashMap<Key, SmallVec<[u64; 1]>>,
}

impl Shard {
    pub fn newest(&self, key: &Key) -> Version {
        self.newest.get(key).map_or_else(|| self.absent.clone(), |slot| slot.get().0)
    }

    /// Makes a version the newest of its key, and gives the one that has become old.
    pub(super) fn insert(&mut self, key: &Key, version: Version) -> Option<Version> {
        self.toggle_in_digest(key, &version);
        let Some(slot) = self.newest.get_mut(key) else {
            self.newest.add(key.clone(), Slot::new((version, None)));
            self.in_order.insert(key.clone());
            return None;
        };
        let number = self.collected + self.old.len() as u64;
        let (old, _) =
            self.old.push_back_mut(std::mem::replace(slot, Slot::new((version, Some(number))))).get();
        self.toggle_in_digest(key, &old);
        Some(old)
    }

    /// Removes the key. Its old versions can no longer be read, and are collected later.
    pub(super) fn remove(&mut self, key: &Key) -> Option<Version> {
        let (version, _) = self.newest.remove(key)?.get();
        self.in_order.remove(key);
        self.toggle_in_digest(key, &version);
        Some(version)
    }

    fn toggle_in_digest(&mut self, key: &Key, version: &Version) {
        if version.value.is_some() {
            self.digest ^= version.digest(key);
        }
    }

    pub(super) fn collect_oldest(&mut self) {
        self.old.pop_front();
        self.collected += 1;
        if self.old.len() < self.old.capacity() / 4 {
            self.old.shrink_to(2 * self.old.len());
        }
    }

    pub fn mark(&mut self, key: &Key, least: u64) {
        self.pending.entry(key.clone()).or_default().push(least);
    }

    pub fn unmark(&mut self, key: &Key, least: u64) {
        let marks = self.pending.get_mut(key).expect("the key was marked");
        marks.remove(marks.iter().position(|&mark| mark == least).expect("the key has that mark"));
        if marks.is_empty() {
            self.pending.remove(key);
        }
    }

    /// The least stamp that the key's next version can get, if one is on its way.
    pub fn first_mark(&self, key: &Key) -> Option<u64> {
        self.pending.get(key).map(|marks| marks[0])
    }

    /// The keys that may yet get a version at or below a stamp.
    pub fn marked_up_to(&self, stamp: u64) -> impl Iterator<Item = &Key> {
        self.pending.iter().filter(move |(_, marks)| marks[0] <= stamp).map(|(key, _)| key)
    }

    /// Whether a commit of this epoch wrote or deleted the key, as far as tombstones are left to tell.
    pub fn changed_in(&self, epoch: Epoch, key: &Key) -> bool {
        self.newest.get(key).is_some_and(|slot| slot.get().0.clock(epoch).is_some())
    }

    /// The newest version that the snapshot sees, and the newest of all if that is another.
    pub fn visible(
        &self,
        key: &Key,
        epoch: Epoch,
        snapshot: &Snapshot,
    ) -> Result<(Version, Option<Version>), Error> {
        let Some((newest, mut previous)) = self.newest.get(key).map(Slot::get) else {
            return Ok((self.absent(epoch, snapshot)?.clone(), None));
        };
        if newest.is_visible(epoch, snapshot) {
            return Ok((newest, None));
        }
        while let Some(number) = previous {
            let version;
            (version, previous) =
                self.old[number.checked_sub(self.collected).ok_or(Error::TooOld)? as usize].get();
            if version.is_visible(epoch, snapshot) {
                return Ok((version, Some(newest)));
            }
        }
        Ok((self.absent(epoch, snapshot)?.clone(), Some(newest)))
    }

    /// What the snapshot sees of every key that has no slot.
    pub fn absent(&self, epoch: Epoch, snapshot: &Snapshot) -> Result<&Version, Error> {
        self.absent.is_visible(epoch, snapshot).then_some(&self.absent).ok_or(Error::TooOld)
    }

    /// The keys whose deadline has passed, earliest first.
    pub fn overdue(&self, unix_micros: u64) -> impl Iterator<Item = &Key> {
        self.deadlines
            .iter()
            .take_while(move |(deadline, _)| deadline.has_passed(unix_micros))
            .map(|(_, key)| key)
    }

    /// In order, with those of tombstones.
    pub fn keys_from(&self, start: Bound<Key>) -> impl Iterator<Item = &Key> + use<'_> {
        self.in_order.range((start, Bound::Unbounded))
    }
}

//! The versions of one partition.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Bound;

use foldhash::HashMap;
use smallvec::SmallVec;

use crate::Error;
use crate::clock::Snapshot;
use crate::ids::Epoch;
use crate::key::Key;
use crate::value::Deadline;
use crate::version::Version;

#[derive(Default)]
pub(crate) struct Shard {
    pub(super) newest: BTreeMap<Key, Slot>,
    /// The versions before the newest, oldest first. Most keys have none.
    pub(super) older: HashMap<Key, VecDeque<Version>>,
    /// Stands for every key that has no slot. Its stamp covers all the tombstones that were collected, so
    /// a snapshot from before one of them learns that it is too old.
    pub(super) absent: Version,
    /// The keys whose newest version expires.
    pub(super) deadlines: BTreeSet<(Deadline, Key)>,
    /// For each key, the least stamp that each commit which is about to write it can get.
    pending: HashMap<Key, SmallVec<[u64; 1]>>,
}

pub(super) struct Slot {
    pub version: Version,
    /// An older version was collected, so the key was not simply absent before those that are left.
    pub truncated: bool,
}

impl Shard {
    pub fn newest(&self, key: &Key) -> &Version {
        self.newest.get(key).map_or(&self.absent, |slot| &slot.version)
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
        self.newest.get(key).is_some_and(|slot| slot.version.clock(epoch).is_some())
    }

    /// The newest version that the snapshot sees, and the newest of all if that is another.
    pub fn visible(
        &self,
        key: &Key,
        epoch: Epoch,
        snapshot: &Snapshot,
    ) -> Result<(&Version, Option<&Version>), Error> {
        let Some(slot) = self.newest.get(key) else {
            return Ok((self.absent(epoch, snapshot)?, None));
        };
        if slot.version.is_visible(epoch, snapshot) {
            return Ok((&slot.version, None));
        }
        let mut older = self.older.get(key).into_iter().flatten().rev();
        let version = match older.find(|version| version.is_visible(epoch, snapshot)) {
            Some(version) => version,
            None if slot.truncated => return Err(Error::TooOld),
            None => self.absent(epoch, snapshot)?,
        };
        Ok((version, Some(&slot.version)))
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

    /// The newest versions in key order, tombstones included.
    pub fn newest_from(&self, start: Bound<Key>) -> impl Iterator<Item = (&Key, &Version)> + use<'_> {
        self.newest.range((start, Bound::Unbounded)).map(|(key, slot)| (key, &slot.version))
    }
}

//! The versions of one partition.

use std::collections::VecDeque;
use std::ops::Bound;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::absences::Absences;
use super::old_values::OldValues;
use super::section::Section;
use super::slot::{Slot, Summary};
use crate::Error;
use crate::clock::Snapshot;
use crate::database::{Count, Database};
use crate::ids::Epoch;
use crate::key::Key;
use crate::value::Value;
use crate::version::Version;

#[derive(Default)]
pub(crate) struct Shard {
    /// By their numbers, up to the last that has had a key.
    sections: Vec<Section>,
    /// A checksum of which keys are present, in which versions.
    pub digest: u64,

    /// The versions that were overwritten, of all keys, oldest first.
    old: VecDeque<Slot>,
    /// How many have left `old`, and so the number of its first.
    collected: u64,
    /// Stands for every key that has no slot. Its clock covers all the tombstones that were collected, so
    /// a snapshot from before one of them learns that it is too old.
    pub(super) absent: Version,
    /// The same for scans, by ranges of keys.
    pub absences: Absences,

    /// For each key, the least stamp that each commit which is about to write it can get.
    pending: HashMap<Key, SmallVec<[u64; 1]>>,
}

impl Shard {
    pub fn newest(&self, key: &Key) -> Version {
        self.slot(key).map_or_else(|| self.absent.clone(), |slot| slot.get().0)
    }

    pub(super) fn slot(&self, key: &Key) -> Option<&Slot> {
        self.sections.get(Section::number_of(key.space_byte()))?.newest.get(key)
    }

    pub(super) fn section_mut(&mut self, key: &Key) -> &mut Section {
        section_in(&mut self.sections, key)
    }

    /// Takes out all the keys of a database.
    pub(super) fn flush(&mut self, database: Database) -> Option<Section> {
        let section = std::mem::take(self.sections.get_mut(Section::number_of_database(database))?);
        self.digest ^= section.digest;
        Some(section)
    }

    /// Moves each index of up to so many keys to new memory.
    pub(super) fn reindex(&mut self, most_keys: usize) {
        for section in self.sections.iter_mut().filter(|it| it.in_order.len() <= most_keys) {
            section.in_order = std::mem::take(&mut section.in_order).into_iter().collect();
            section.deadlines = std::mem::take(&mut section.deadlines).into_iter().collect();
        }
    }

    pub fn count(&self, database: Database) -> Count {
        self.sections.get(Section::number_of_database(database)).map(Section::count).unwrap_or_default()
    }

    /// The memory of the newest versions.
    pub fn data_bytes(&self) -> u64 {
        self.sections.iter().map(|section| section.bytes).sum()
    }

    /// Makes a version the newest of its key, and describes the one that has become old.
    pub(super) fn insert(
        &mut self,
        key: &Key,
        version: Version,
        old_values: &mut OldValues,
    ) -> Option<Summary> {
        let section = section_in(&mut self.sections, key);
        let Some(slot) = section.newest.get_mut(key) else {
            section.newest.add(key.clone(), Slot::new((version, None)));
            section.in_order.insert(key.clone());
            return None;
        };
        let number = self.collected + self.old.len() as u64;
        let old = self.old.push_back_mut(std::mem::replace(slot, Slot::new((version, Some(number)))));
        old.unpacked_value().into_iter().for_each(|value| old_values.take_in(&mut value.bytes));
        Some(old.summary())
    }

    /// The value that the last insert has replaced, provided that it replaced a version.
    pub(super) fn last_replaced(&self) -> Option<Value> {
        self.old.back()?.get().0.value
    }

    /// Removes the key. Its old versions can no longer be read, and are collected later.
    pub(super) fn remove(&mut self, key: &Key) -> Option<Summary> {
        let section = self.section_mut(key);
        section.in_order.remove(key);
        section.newest.remove(key).map(|slot| slot.summary())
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
        self.slot(key).is_some_and(|slot| slot.get().0.clock(epoch).is_some())
    }

    /// The newest version that the snapshot sees, and the newest of all if that is another.
    pub fn visible(
        &self,
        key: &Key,
        epoch: Epoch,
        snapshot: &Snapshot,
    ) -> Result<(Version, Option<Version>), Error> {
        match self.kept(key, epoch, snapshot)? {
            (Some(version), newer) => Ok((version, newer)),
            (None, newer) if self.absent.is_visible(epoch, snapshot) => Ok((self.absent.clone(), newer)),
            (None, _) => Err(Error::TooOld),
        }
    }

    /// The same, but with none if the snapshot is from before all that is kept of the key.
    #[inline]
    pub fn kept(
        &self,
        key: &Key,
        epoch: Epoch,
        snapshot: &Snapshot,
    ) -> Result<(Option<Version>, Option<Version>), Error> {
        let Some((newest, mut previous)) = self.slot(key).map(Slot::get) else {
            return Ok((None, None));
        };
        if newest.is_visible(epoch, snapshot) {
            return Ok((Some(newest), None));
        }
        while let Some(number) = previous {
            let version;
            (version, previous) =
                self.old[number.checked_sub(self.collected).ok_or(Error::TooOld)? as usize].get();
            if version.is_visible(epoch, snapshot) {
                return Ok((Some(version), Some(newest)));
            }
        }
        Ok((None, Some(newest)))
    }

    /// The keys whose deadline has passed.
    pub fn overdue(&self, unix_micros: u64) -> impl Iterator<Item = &Key> {
        self.sections.iter().flat_map(move |section| {
            let passed =
                section.deadlines.iter().take_while(move |(deadline, _)| deadline.has_passed(unix_micros));
            passed.map(|(_, key)| key)
        })
    }

    /// In order, with those of tombstones.
    pub fn keys_from(&self, start: Bound<Key>) -> impl Iterator<Item = &Key> + use<'_> {
        let first = match &start {
            Bound::Included(key) | Bound::Excluded(key) => Section::number_of(key.space_byte()),
            Bound::Unbounded => 0,
        };
        let head = self.sections.get(first).map(|section| section.in_order.range((start, Bound::Unbounded)));
        head.into_iter().flatten().chain(self.sections.iter().skip(first + 1).flat_map(|it| &it.in_order))
    }
}

fn section_in<'a>(sections: &'a mut Vec<Section>, key: &Key) -> &'a mut Section {
    let number = Section::number_of(key.space_byte());
    if sections.len() <= number {
        sections.resize_with(number + 1, Section::default);
    }
    &mut sections[number]
}

//! What a core's latest updates replaced. With it, a disk that has only the newest values serves snapshots.
//!
//! A value comes here before its replacement goes to the disk, and a reader looks here after the disk.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;

use super::{Draft, Fetched, Page, footprint};
use crate::Error;
use crate::key::Key;
use crate::range::Range;
use crate::version::Stored;

/// The replaced values, as many as fit.
pub struct Undo {
    /// Each with the count of the update that replaced it.
    replaced: BTreeMap<Key, VecDeque<(u64, Option<Stored>)>>,
    order: VecDeque<Key>,
    /// The oldest snapshot that it can serve.
    oldest: u64,
    bytes: u64,
    max_bytes: u64,
}

impl Undo {
    /// For a disk that is at this count.
    pub fn new(count: u64, max_bytes: u64) -> Self {
        Self { replaced: BTreeMap::new(), order: VecDeque::new(), oldest: count, bytes: 0, max_bytes }
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Keeps the value that the update with this count replaces.
    pub fn note(&mut self, count: u64, key: &Key, old: Option<Stored>) {
        self.bytes += footprint(key, &old);
        self.replaced
            .entry(key.clone())
            .or_insert_with(|| VecDeque::with_capacity(1))
            .push_back((count, old));
        self.order.push_back(key.clone());
        self.trim();
    }

    /// After each key, since one update may delete far more than fits. Nobody reads at its count before all of
    /// it is on the disk.
    fn trim(&mut self) {
        while let Some(key) = self.order.pop_front_if(|_| self.bytes > self.max_bytes) {
            let values = self.replaced.get_mut(&key).expect("each key in the order has a value");
            let (count, old) = values.pop_front().expect("no list is empty");
            (self.oldest, self.bytes) = (count, self.bytes - footprint(&key, &old));
            if values.is_empty() {
                self.replaced.remove(&key);
            }
        }
    }

    /// Takes what the disk had of a key back to a snapshot.
    pub fn rewind(&self, key: &Key, at: u64, on_disk: Fetched) -> Result<Fetched, Error> {
        self.check(at)?;
        let earlier = self.replaced.get(key).and_then(|values| first_after(values, at));
        Ok(earlier.map_or(on_disk, |(count, old)| Fetched { stored: old.clone(), valid_to: count - 1 }))
    }

    /// The same for a page.
    pub fn rewind_page(
        &self,
        range: &Range,
        at: u64,
        on_disk: Page,
        with_bytes: bool,
    ) -> Result<Page, Error> {
        self.check(at)?;
        let is_covered =
            |key: &Key| on_disk.resume_after.as_ref().is_none_or(|end| key.as_bytes() <= end.as_bytes());
        let mut rows =
            BTreeMap::from_iter(on_disk.rows.iter().map(|(key, stored)| (key.as_bytes(), (key, stored))));
        for (partition, start) in range.starts() {
            let changed = self.replaced.range((start, Bound::Unbounded));
            let is_within =
                |key: &Key| key.partition() == partition && range.contains(key) && is_covered(key);
            for (key, values) in changed.take_while(|(key, _)| is_within(key)) {
                match first_after(values, at) {
                    Some((_, Some(old))) => drop(rows.insert(key.as_bytes(), (key, old))),
                    Some((_, None)) => drop(rows.remove(key.as_bytes())),
                    None => {}
                }
            }
        }
        let mut draft = Draft::new(with_bytes);
        for (key, stored) in rows.into_values() {
            draft.take(key.clone(), stored.clone());
        }
        let page = draft.finish();
        Ok(Page { resume_after: page.resume_after.or(on_disk.resume_after.clone()), ..page })
    }

    fn check(&self, at: u64) -> Result<(), Error> {
        if at < self.oldest { Err(Error::TooOld) } else { Ok(()) }
    }
}

fn first_after<T>(values: &VecDeque<(u64, T)>, at: u64) -> Option<&(u64, T)> {
    values.get(values.partition_point(|&(count, _)| count <= at))
}

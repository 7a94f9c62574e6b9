//! The keys that a scan covers.

use std::ops::{Bound, RangeInclusive};

use bytes::Bytes;
use gmu_intent::since_2;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::database::Database;
use crate::ids::PartitionId;
use crate::key::{Key, Space, partition_of, tag};
use crate::limits::MAX_KEY_BYTES;
use crate::sets::PartitionSet;

/// Keys with a prefix, in some partitions, from some point on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Range {
    pub(crate) partitions: PartitionSet,
    space: Space,
    prefix: Bytes,
    pub(crate) after: Option<Key>,
    #[serde(default, skip_serializing_if = "since_2::is_omitted", deserialize_with = "since_2::read")]
    database: Database,
}

/// The users' keys that a client asks a scan for. An empty field sets no bound.
#[derive(Clone, Debug, Default)]
pub struct Bounds {
    /// The database that they are in.
    pub database: Database,
    /// What the keys start with.
    pub prefix: Bytes,
    /// No key is less than this.
    pub start: Bytes,
    /// Every key is less than this.
    pub end: Bytes,
}

impl Bounds {
    /// Whether a key, and so every greater one, lies past the end.
    pub fn ends_before(&self, key: &[u8]) -> bool {
        !self.end.is_empty() && key >= &self.end[..]
    }

    /// A range that starts where they do, and may go on past their end. Nodes of any release can answer for it.
    pub(crate) fn range(&self) -> Result<Range, Error> {
        let Self { database, prefix, start, end } = self;
        if let Some(long) = [prefix, start, end].into_iter().find(|bytes| bytes.len() > MAX_KEY_BYTES) {
            return Err(Error::KeyTooLarge(long.len()));
        }
        let shared = &start[..start.iter().zip(&end[..]).take_while(|(a, b)| a == b).count()];
        let prefix = if shared.starts_with(prefix) { shared } else { prefix };
        let (range, mut before) = (Range::with_prefix(prefix).in_database(*database), start.to_vec());
        // The greatest key below the start.
        match before.pop().filter(|_| &start[..] > prefix) {
            None => return Ok(range),
            Some(0) => {}
            Some(last) => {
                before.push(last - 1);
                before.resize(MAX_KEY_BYTES, u8::MAX);
            }
        }
        Ok(range.after(Key::within(PartitionId(0), Space::User, &before)))
    }
}

impl Range {
    /// The keys of the first database that start with these bytes.
    pub fn with_prefix(prefix: &[u8]) -> Self {
        // A whole tag in the prefix puts all the keys in one partition.
        let only = tag(prefix).map(|_| partition_of(prefix));
        let partitions = PartitionId::all().filter(|&partition| only.is_none_or(|only| only == partition));
        let prefix = Bytes::copy_from_slice(prefix);
        Self {
            partitions: partitions.collect(),
            space: Space::User,
            prefix,
            after: None,
            database: Database::FIRST,
        }
    }

    /// The same keys of another database.
    pub fn in_database(self, database: Database) -> Self {
        Self { database, ..self }
    }

    /// The keys from [`Key::of_script`].
    pub fn of_scripts() -> Self {
        Self::of_space(Space::Script)
    }

    /// The keys from [`Key::of_page`] whose names start with these bytes.
    pub fn of_pages(partition: u8, prefix: &[u8]) -> Self {
        let all =
            Self { space: Space::Page, prefix: Bytes::copy_from_slice(prefix), ..Self::with_prefix(b"") };
        all.within(partition..=partition)
    }

    /// The keys from [`Key::of_owner`].
    pub fn of_owners() -> Self {
        Self::of_space(Space::Owner)
    }

    pub(crate) fn of_space(space: Space) -> Self {
        Self { space, ..Self::with_prefix(b"") }
    }

    /// Its part in these partitions.
    pub fn within(self, numbers: RangeInclusive<u8>) -> Self {
        self.within_any(|number| numbers.contains(&number))
    }

    /// Its part in the partitions whose numbers pass a test.
    pub fn within_any(self, is_wanted: impl Fn(u8) -> bool) -> Self {
        let partitions = self.partitions.iter().filter(|partition| is_wanted(partition.0)).collect();
        Self { partitions, ..self }
    }

    /// Its part after this key.
    pub fn after(self, key: Key) -> Self {
        Self { after: Some(key), ..self }
    }

    /// Whether the key is one of its own.
    pub fn contains(&self, key: &Key) -> bool {
        self.partitions.contains(key.partition())
            && key.space_byte() == self.space.byte(self.database)
            && key.as_bytes().starts_with(&self.prefix)
            && self.after.as_ref().is_none_or(|after| after.as_bytes() < key.as_bytes())
    }

    /// Whether it may have any of a partition's keys from `first` to `last`.
    pub(crate) fn meets(&self, first: &Key, last: &Key) -> bool {
        let start = self.start_in(first.partition());
        let (Bound::Included(start) | Bound::Excluded(start)) = &start else { return true };
        last >= start && (first <= start || self.contains(first))
    }

    /// Where it starts in each of its partitions.
    pub fn starts(&self) -> impl Iterator<Item = (PartitionId, Bound<Key>)> {
        self.partitions.iter().map(|partition| (partition, self.start_in(partition)))
    }

    pub(crate) fn start_in(&self, partition: PartitionId) -> Bound<Key> {
        let head = [partition.0, self.space.byte(self.database)];
        match &self.after {
            Some(after) => Bound::Excluded(Key::of_parts(head, after.as_bytes())),
            None => Bound::Included(Key::of_parts(head, &self.prefix)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bounds_keep_exactly_the_keys_between_them() {
        let words: [&[u8]; 9] = [b"", b"\0", b"a", b"a\0", b"a\xff", b"ab", b"abc", b"b", b"{t}a"];
        for (prefix, start, end) in itertools::iproduct!(words, words, words) {
            let bounds =
                Bounds { prefix: prefix.into(), start: start.into(), end: end.into(), ..Bounds::default() };
            let range = bounds.range().unwrap();
            for key in &words[1..] {
                let is_kept = range.contains(&Key::new(key).unwrap()) && !bounds.ends_before(key);
                let is_between = key.starts_with(prefix) && *key >= start && (end.is_empty() || *key < end);
                assert_eq!(is_kept, is_between, "{key:?} in {bounds:?}");
            }
        }
    }
}

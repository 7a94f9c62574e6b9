//! One page of a scan at a core.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::key::Key;
use crate::limits::PAGE_KEYS;
use crate::version::Stored;

/// The size past which it ends. It is large, because each page costs a look into every partition on the disk.
const PAGE_BYTES: usize = 2 << 20;

/// The first rows of a range, in the order of their keys.
#[derive(Serialize, Deserialize)]
pub struct Page {
    pub(super) rows: Vec<(Key, Stored)>,
    pub(super) resume_after: Option<Key>,
}

impl Page {
    /// What its rows hold.
    pub fn values(&mut self) -> impl Iterator<Item = &mut Stored> {
        self.rows.iter_mut().map(|(_, stored)| stored)
    }
}

/// Makes a page from rows in any order, and never holds more than one row besides.
pub struct Draft {
    /// By the bytes that the user gave.
    rows: BTreeMap<Box<[u8]>, (Key, Stored)>,
    bytes: usize,
    with_bytes: bool,
}

impl Draft {
    /// Without `with_bytes`, each value comes without its bytes.
    pub fn new(with_bytes: bool) -> Self {
        Self { rows: BTreeMap::new(), bytes: 0, with_bytes }
    }

    /// Takes the row of a new key. If that comes too late for the page, so will all the keys after it.
    pub fn take(&mut self, key: Key, mut stored: Stored) -> bool {
        if self.end().is_some_and(|end| end.as_bytes() < key.as_bytes()) {
            return false;
        } else if !self.with_bytes {
            stored.value.bytes = Default::default();
        }
        let row = (key, stored);
        self.bytes += size(&row);
        self.rows.insert(row.0.as_bytes().into(), row);
        while let Some((_, last)) = self.rows.last_key_value()
            && is_full(self.rows.len() - 1, self.bytes - size(last))
        {
            self.bytes -= size(last);
            self.rows.pop_last();
        }
        true
    }

    /// The first of all the rows that it was given.
    pub fn finish(self) -> Page {
        Page { resume_after: self.end().cloned(), rows: self.rows.into_values().collect() }
    }

    /// Its last key, once it is full.
    fn end(&self) -> Option<&Key> {
        self.rows.values().next_back().filter(|_| is_full(self.rows.len(), self.bytes)).map(|(key, _)| key)
    }
}

fn is_full(rows: usize, bytes: usize) -> bool {
    rows >= PAGE_KEYS || bytes >= PAGE_BYTES
}

fn size((key, stored): &(Key, Stored)) -> usize {
    key.as_bytes().len() + stored.value.bytes.len()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::VersionId;

    #[test]
    fn a_page_is_the_first_rows_in_whatever_order_they_come() {
        let key = |number: usize| Key::new(format!("{number:04}").as_bytes()).unwrap();
        for (count, value_bytes, expected) in [(5000, 1, PAGE_KEYS), (50, PAGE_BYTES / 4, 4), (50, 1, 50)] {
            let stored = Stored { value: vec![0; value_bytes].into(), version: VersionId(1) };
            let mut draft = Draft::new(true);
            for turn in 0..count {
                draft.take(key((turn + 1) * 37 % count), stored.clone());
            }
            let Page { rows, resume_after } = draft.finish();
            assert!(rows.into_iter().map(|(key, _)| key).eq((0..expected).map(key)));
            assert_eq!(resume_after, (expected < count).then(|| key(expected - 1)));
        }
    }
}

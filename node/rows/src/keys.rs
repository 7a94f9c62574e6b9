//! Finds empty and repeated keys without keeping the keys.

use std::{
    collections::{HashMap, hash_map::Entry},
    fmt,
    hash::{BuildHasher, RandomState},
};

use crate::{Error, Note, Occurrences, OnRepeat, Row, excerpt::quote};

/// A row whose key an earlier row has too.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Repeat {
    /// The later row's line.
    pub line: u64,
    /// The earlier row's line.
    pub earlier_line: u64,
    /// The key, with replacement characters where it is not UTF-8.
    pub key: String,
}

impl fmt::Display for Repeat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({}, as on line {})", self.line, quote(&self.key), self.earlier_line)
    }
}

#[derive(Default)]
pub(crate) struct Keys {
    on_repeat: OnRepeat,
    /// The line kept for each key's 128-bit hash. A billion keys collide with odds below 1 in 10^20.
    kept: HashMap<[u64; 2], u64>,
    hashers: [RandomState; 2],
    skipped_lines: Vec<u64>,
    empty: Occurrences,
    padded: Occurrences,
    repeats: Occurrences<Repeat>,
}

impl Keys {
    pub fn new(on_repeat: OnRepeat) -> Self {
        Self { on_repeat, ..Self::default() }
    }

    /// A key that someone `typed` is suspect when it is empty or has spaces around it; an exported one never is.
    pub fn add(&mut self, row: &Row, typed: bool) {
        let Row { line, ref key, .. } = *row;
        let trimmed =
            if typed { str::from_utf8(key).map_or(&key[..], |key| key.trim().as_bytes()) } else { key };
        if typed && trimmed.is_empty() {
            return self.empty.add(|| line);
        }
        if trimmed.len() < key.len() {
            self.padded.add(|| line);
        }
        match self.kept.entry(self.hashers.each_ref().map(|hasher| hasher.hash_one(key))) {
            Entry::Vacant(entry) => {
                entry.insert(line);
            }
            Entry::Occupied(mut entry) => {
                let earlier_line = *entry.get();
                self.repeats.add(|| Repeat { line, earlier_line, key: String::from_utf8_lossy(key).into() });
                match self.on_repeat {
                    OnRepeat::Refuse => {}
                    OnRepeat::First => self.skipped_lines.push(line),
                    OnRepeat::Last => self.skipped_lines.push(entry.insert(line)),
                }
            }
        }
    }

    pub fn count(&self) -> u64 {
        self.kept.len() as u64
    }

    /// The lines to leave out, in order, or the refusal.
    pub fn finish(
        mut self,
        column: &str,
        others: Vec<String>,
        notes: &mut Vec<Note>,
    ) -> Result<Vec<u64>, Error> {
        notes.extend(self.padded.if_any().map(Note::PaddedKeys));
        let mut refused = Occurrences::default();
        match self.on_repeat {
            OnRepeat::Refuse => refused = self.repeats,
            OnRepeat::First => notes.extend(self.repeats.if_any().map(Note::KeptFirst)),
            OnRepeat::Last => notes.extend(self.repeats.if_any().map(Note::KeptLast)),
        }
        if self.empty.count > 0 || refused.count > 0 {
            return Err(Error::BadKeys {
                column: column.to_owned(),
                others,
                empty: self.empty,
                repeats: refused,
            });
        }
        self.skipped_lines.sort_unstable();
        Ok(self.skipped_lines)
    }
}

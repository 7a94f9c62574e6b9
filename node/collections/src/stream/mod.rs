//! Streams. One tree has the entries by id, and the other has the consumer groups.

mod entry_id;
mod groups;

use std::ops::{Range, RangeInclusive};

use bytes::Bytes;
use gmu_engine::{Key, Kind, Value};

pub use self::entry_id::EntryId;
pub use self::groups::{Consumer, Group, Pending};
use crate::encoding::{push_number, push_string, take_number, take_string};
use crate::header::Header;
use crate::tree::{Changes, Tree};
use crate::{Collection, Error, Source, Write};

/// The first byte of an entry: whether it leaves out the names of its fields, since they are the usual ones.
const HAS_OWN_NAMES: u8 = 0;
const HAS_USUAL_NAMES: u8 = 1;
/// Every change writes the usual names, so they must be short.
const USUAL_NAMES_BYTES: usize = 256;

/// Entries in the order of their ids. It stays when it is empty.
pub struct Stream {
    header: Header,
    /// The greatest id that it has ever had. A new entry's must be greater.
    pub last_id: EntryId,
    /// The greatest id that was deleted by name, and not by trimming.
    pub last_deleted_id: EntryId,
    /// How many entries it has ever had.
    pub added: u64,
    /// The field names of an entry that was added while it was empty, as strings.
    usual_names: Bytes,
}

/// An id, with each field and then its value.
pub type Entry = (EntryId, Vec<Bytes>);

impl Collection for Stream {
    fn open(key: Key, value: Option<Value>) -> Result<Self, Error> {
        let (is_new, header) = (value.is_none(), Header::open(Kind::Stream, key, value)?);
        let (mut last_id, mut last_deleted_id, mut added) = Default::default();
        let rest = &mut &header.notes[..];
        if !is_new {
            (last_id, last_deleted_id, added) =
                (EntryId::take(rest)?, EntryId::take(rest)?, take_number(rest)?);
        }
        Ok(Self { usual_names: header.notes.slice_ref(rest), header, last_id, last_deleted_id, added })
    }

    fn len(&self) -> u64 {
        self.header.elements.len()
    }

    fn close(mut self) -> Vec<Write> {
        let mut notes = self.last_deleted_id.after(&self.last_id.after(b""));
        push_number(&mut notes, self.added);
        notes.extend_from_slice(&self.usual_names);
        self.header.notes = notes.into();
        self.header.close()
    }
}

/// The ranks of the items whose keys are a prefix and then one of these ids.
async fn ranks_of(
    tree: &Tree,
    source: &mut impl Source,
    prefix: &[u8],
    ids: RangeInclusive<EntryId>,
) -> Result<Range<u64>, Error> {
    let start = tree.rank(source, &ids.start().after(prefix)).await?;
    let just_past_end = [ids.end().after(prefix), vec![0]].concat();
    Ok(start..tree.rank(source, &just_past_end).await?.max(start))
}

impl Stream {
    /// Adds entries, whose ids must rise from [`Self::last_id`] on.
    pub async fn append(&mut self, source: &mut impl Source, entries: &[Entry]) -> Result<(), Error> {
        let mut changes = Changes::new();
        for (id, fields) in entries {
            let mut names = Vec::new();
            fields.iter().step_by(2).for_each(|name| push_string(&mut names, name));
            if self.is_empty() && changes.is_empty() && names.len() <= USUAL_NAMES_BYTES {
                self.usual_names = Bytes::copy_from_slice(&names);
            }
            let is_usual = names == self.usual_names;
            let mut encoded = vec![if is_usual { HAS_USUAL_NAMES } else { HAS_OWN_NAMES }];
            let kept = fields.iter().enumerate().filter(|(place, _)| !is_usual || place % 2 == 1);
            kept.for_each(|(_, string)| push_string(&mut encoded, string));
            changes.insert(id.after(b""), Some(encoded.into()));
            (self.last_id, self.added) = (*id, self.added.saturating_add(1));
        }
        self.header.elements.update(source, changes).await.map(drop)
    }

    /// The ranks of the entries with these ids.
    pub async fn ranks(
        &self,
        source: &mut impl Source,
        ids: RangeInclusive<EntryId>,
    ) -> Result<Range<u64>, Error> {
        ranks_of(&self.header.elements, source, b"", ids).await
    }

    /// How many entries have a lesser id.
    pub async fn rank(&self, source: &mut impl Source, id: EntryId) -> Result<u64, Error> {
        self.header.elements.rank(source, &id.after(b"")).await
    }

    /// The entries with these ranks, as far as there are any.
    pub async fn slice(&self, source: &mut impl Source, ranks: Range<u64>) -> Result<Vec<Entry>, Error> {
        let pairs = self.header.elements.slice(source, ranks).await?;
        pairs.iter().map(|(key, value)| Ok((EntryId::take(&mut &key[..])?, self.fields_in(value)?))).collect()
    }

    /// The fields of each of these entries.
    pub async fn get(
        &self,
        source: &mut impl Source,
        ids: &[EntryId],
    ) -> Result<Vec<Option<Vec<Bytes>>>, Error> {
        let keys = Vec::from_iter(ids.iter().map(|id| id.after(b"")));
        let values = self.header.elements.get_many(source, &keys).await?;
        values.iter().map(|value| value.as_ref().map(|value| self.fields_in(value)).transpose()).collect()
    }

    /// Deletes entries by name, and says how many were there.
    pub async fn remove(&mut self, source: &mut impl Source, ids: &[EntryId]) -> Result<u64, Error> {
        let found = self.get(source, ids).await?;
        let present = ids.iter().zip(found).filter(|(_, fields)| fields.is_some());
        self.last_deleted_id = present.map(|(&id, _)| id).fold(self.last_deleted_id, Ord::max);
        let changes = Changes::from_iter(ids.iter().map(|id| (id.after(b""), None)));
        self.header.elements.update(source, changes).await.map(i64::unsigned_abs)
    }

    /// Removes the oldest entries.
    pub async fn trim(&mut self, source: &mut impl Source, count: u64) -> Result<(), Error> {
        self.header.elements.cut(source, 0..count).await
    }

    fn fields_in(&self, encoded: &Bytes) -> Result<Vec<Bytes>, Error> {
        let (&form, mut rest) = encoded.split_first().ok_or(Error::Damaged)?;
        let (mut names, mut fields) = (&self.usual_names[..], Vec::new());
        while !rest.is_empty() {
            if form == HAS_USUAL_NAMES {
                fields.push(self.usual_names.slice_ref(take_string(&mut names)?));
            }
            fields.push(encoded.slice_ref(take_string(&mut rest)?));
        }
        Ok(fields)
    }
}

//! Gathers the records of one value into parts, each small enough for one transaction.

use gmu_proto::stream::Record;
use gmu_proto::v1::Type;
use gmu_proto::{form, netstring};

use crate::{Error, Note, Unsupported};

/// The size of a part. `gmu-collections` cuts the forms that it reads at the same sizes, so change both together.
const PART_RECORDS: usize = 2048;
const PART_BYTES: usize = 512 << 10;
/// What a page needs besides its one element.
const PAGE_OVERHEAD_BYTES: usize = 64;

/// A string, or a part of a collection's form.
#[derive(Clone, Copy, Debug)]
pub struct Part<'a> {
    /// The type of the value.
    pub kind: Type,
    /// The string, or one or more whole records.
    pub bytes: &'a [u8],
    /// Another part of the same value follows.
    pub more: bool,
}

pub(crate) struct Parts<'a> {
    pub kind: Type,
    pub notes: Vec<Note>,
    max_value_bytes: usize,
    emit: &'a mut dyn FnMut(Part<'_>),
    part: Vec<u8>,
    records: usize,
    /// If the whole value must be one part: its limit, and the bytes of all records so far, kept or not.
    max_form_bytes: Option<usize>,
    form_bytes: usize,
    /// Once it is set, the rest of the value is read and dropped.
    unsupported: Option<Unsupported>,
}

impl<'a> Parts<'a> {
    pub fn new(max_value_bytes: usize, emit: &'a mut dyn FnMut(Part<'_>)) -> Self {
        let (kind, notes, part, records, max_form_bytes, form_bytes, unsupported) = Default::default();
        Self { kind, notes, max_value_bytes, emit, part, records, max_form_bytes, form_bytes, unsupported }
    }

    pub fn into_one(self, max_form_bytes: usize) -> Self {
        Self { max_form_bytes: Some(max_form_bytes), ..self }
    }

    /// The most that the string, or one record of the collection, may have.
    pub fn limit(&self) -> usize {
        match self.kind {
            Type::String => self.max_value_bytes,
            // It stores each member twice, in the one transaction.
            Type::SortedSet => self.max_value_bytes / 2,
            _ => self.max_value_bytes.saturating_sub(PAGE_OVERHEAD_BYTES),
        }
    }

    pub fn refuse(&mut self, cause: Unsupported) {
        self.unsupported.get_or_insert(cause);
    }

    pub fn refuse_size(&mut self, bytes: u64) {
        let limit = self.limit();
        self.refuse(match self.kind {
            Type::String => Unsupported::LargeString { bytes, limit },
            _ => Unsupported::LargeElement { bytes, limit },
        });
    }

    pub fn note(&mut self, note: Note) {
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    pub fn set_string(&mut self, string: Vec<u8>) {
        (self.part, self.records) = (string, 1);
    }

    /// Adds an element, or a name and its value.
    pub fn push(&mut self, strings: &[&[u8]]) -> Result<(), Error> {
        self.add(|part| strings.iter().for_each(|string| netstring::push(part, string)))
    }

    pub fn push_record(&mut self, record: &Record<'_>) -> Result<(), Error> {
        self.add(|part| record.push_to(part))
    }

    fn add(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> Result<(), Error> {
        let start = self.part.len();
        write(&mut self.part);
        let bytes = self.part.len() - start;
        self.form_bytes = self.form_bytes.saturating_add(bytes);
        if bytes > self.limit() {
            self.refuse_size(bytes as u64);
        }
        match self.max_form_bytes {
            Some(most) if self.form_bytes > most => return Err(Error::Expands(most)),
            _ if self.unsupported.is_some() => self.part.clear(),
            None if start > 0 && (self.records == PART_RECORDS || self.part.len() > PART_BYTES) => {
                self.give(start, true)?;
                self.part.drain(..start);
                self.records = 0;
            }
            _ => {}
        }
        self.records += 1;
        Ok(())
    }

    fn give(&mut self, length: usize, more: bool) -> Result<(), Error> {
        let (kind, bytes) = (self.kind, &self.part[..length]);
        form::check(kind, bytes).map_err(Error::Damaged)?;
        (self.emit)(Part { kind, bytes, more });
        Ok(())
    }

    /// Gives out the last part, unless the value cannot be kept. A collection with no element has no part at all.
    pub fn finish(mut self) -> Result<Option<Unsupported>, Error> {
        if self.unsupported.is_none() && self.records > 0 {
            self.give(self.part.len(), false)?;
        }
        Ok(self.unsupported)
    }
}

//! Reads an RDB file, one key at a time.

use std::io::Read;

use super::{Input, Part, Parts, modules, read_value};
use crate::codes::{HEADER_BYTES, Version, marker};
use crate::{Error, Note, Unsupported};

/// A file could otherwise have a note for every few bytes.
const MAX_NOTES: usize = 1000;
const MAX_QUOTED_BYTES: usize = 100;

/// What a file says of a key besides its value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The number of its database.
    pub database: u64,
    /// Its name.
    pub key: Vec<u8>,
    /// When it expires, which may be long past.
    pub expires_unix_millis: Option<u64>,
    /// Where its value begins in the file, which tells it from every other entry.
    pub offset: u64,
    /// Why its value cannot be kept. This is known only after the value has been read.
    pub unsupported: Option<Unsupported>,
}

impl Entry {
    /// The start of its name, fit for a message.
    pub fn quoted(&self) -> String {
        let cut = if self.key.len() > MAX_QUOTED_BYTES { "..." } else { "" };
        let start = &self.key[..self.key.len().min(MAX_QUOTED_BYTES)];
        match str::from_utf8(start) {
            Ok(text) => format!("{text:?}{cut}"),
            Err(_) => format!("\"{}\"{cut}", start.escape_ascii()),
        }
    }
}

/// Reads an RDB file. It holds one part of one value at a time, and the pending entries of one consumer group.
pub struct Reader<R> {
    input: Input<R>,
    version: Version,
    max_value_bytes: usize,
    database: u64,
    notes: Vec<Note>,
}

impl<R: Read> Reader<R> {
    /// Reads the header. `source` needs no buffer.
    pub fn open(source: R, max_value_bytes: usize) -> Result<Self, Error> {
        let mut input = Input::new(source, usize::MAX);
        let version = Version::of_header(&input.array::<HEADER_BYTES>()?).ok_or(Error::NotADump)?;
        let notes = Vec::from_iter((!version.is_known()).then_some(Note::LaterVersion(version.0)));
        Ok(Self { input, version, max_value_bytes, database: 0, notes })
    }

    /// Gives the parts of the next key's value to `emit`, and then returns the key.
    ///
    /// The checksum is at the end, so nothing is known to be right before this has returned `None`. The parts of an
    /// [unsupported](Entry::unsupported) value stop short.
    pub fn next_entry(&mut self, mut emit: impl FnMut(&Entry, Part<'_>)) -> Result<Option<Entry>, Error> {
        let Some((code, expires_unix_millis)) = self.read_to_key()? else { return Ok(None) };
        let (database, key, offset) = (self.database, self.input.block()?, self.input.offset());
        let entry = Entry { database, key, expires_unix_millis, offset, unsupported: None };
        let mut emit = |part: Part<'_>| emit(&entry, part);
        let mut parts = Parts::new(self.max_value_bytes, &mut emit);
        let read = read_value(&mut self.input, self.version, code, &mut parts);
        parts.notes.drain(..).for_each(|note| self.note(note));
        match read.and_then(|()| parts.finish()) {
            Ok(unsupported) => Ok(Some(Entry { unsupported, ..entry })),
            Err(cause) => {
                Err(Error::InKey { key: entry.quoted(), offset: self.input.offset(), cause: cause.into() })
            }
        }
    }

    /// What was left out so far.
    pub fn notes(&self) -> &[Note] {
        &self.notes
    }

    fn note(&mut self, note: Note) {
        if self.notes.len() < MAX_NOTES && !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    /// The code of the next value and its deadline, or `None` at the end of the file.
    fn read_to_key(&mut self) -> Result<Option<(u8, Option<u64>)>, Error> {
        let mut deadline = None;
        loop {
            match self.input.byte()? {
                marker::END => return self.read_end().map(|()| None),
                marker::DATABASE => self.database = self.input.number()?,
                marker::DEADLINE_MILLIS => deadline = Some(self.input.unix_millis()?),
                marker::DEADLINE_SECONDS => {
                    deadline = Some(u64::from(u32::from_le_bytes(self.input.array()?)) * 1000);
                }
                marker::FREQUENCY => self.input.byte().map(drop)?,
                marker::IDLE_TIME => self.input.skip_numbers(1)?,
                marker::TABLE_SIZES => self.input.skip_numbers(2)?,
                marker::SLOT_SIZES => self.input.skip_numbers(3)?,
                marker::PROPERTY => {
                    let (name, value) = (self.input.block()?, self.input.string(1)?);
                    if matches!(&name[..], b"aof-base" | b"aof-preamble") && value.is_ok_and(|it| it == b"1")
                    {
                        self.note(Note::BaseOfLog);
                    }
                }
                marker::FUNCTIONS => {
                    self.input.block().map(|code| self.note(Note::Functions(library_name(&code))))?
                }
                marker::MODULE_DATA => {
                    modules::skip(&mut self.input).map(|name| self.note(Note::ModuleData(name)))?
                }
                marker::KEY_METADATA_OR_SLOT_IMPORT => {
                    return Err(Error::Unreadable(match self.version.is_of_valkey() {
                        true => "a migration of slots that had not ended",
                        false => "a module's metadata on a key",
                    }));
                }
                code @ 0x80.. => return Err(Error::UnknownCode(code)),
                code => return Ok(Some((code, deadline))),
            }
        }
    }

    fn read_end(&mut self) -> Result<(), Error> {
        let computed = self.input.checksum();
        let has_checksum = self.version >= Version::FIRST_WITH_CHECKSUM;
        match if has_checksum { u64::from_le_bytes(self.input.array()?) } else { 0 } {
            0 => self.notes.push(Note::NoChecksum),
            stated if stated != computed => return Err(Error::Checksum),
            _ => {}
        }
        if self.input.is_at_end()? { Ok(()) } else { Err(Error::TrailingBytes) }
    }
}

/// A library begins with a line such as `#!lua name=mine`.
fn library_name(code: &[u8]) -> String {
    let name =
        code.split(u8::is_ascii_whitespace).find_map(|word| word.strip_prefix(b"name=")).unwrap_or_default();
    String::from_utf8_lossy(&name[..name.len().min(MAX_QUOTED_BYTES)]).into_owned()
}

//! Writes one value. A collection begins with a count, which is known only after its last part.

use gmu_proto::stream::Record;
use gmu_proto::v1::Type;
use gmu_proto::{form, netstring};

use super::output::{push_number, push_string};
use super::stream::Stream;
use crate::Error;
use crate::codes::{Version, value};

const NOT_A_FORM: Error = Error::Damaged("a value is not a valid form of its type");

/// Encodes a string, or the parts of a collection's form.
pub struct Encoder {
    kind: Type,
    /// What the value begins with: the bytes of a string, or the elements of a collection.
    count: u64,
    /// What follows the count, and has not been taken yet.
    pub(super) body: Vec<u8>,
    pub(super) stream: Stream,
}

impl Encoder {
    /// Begins a value of this type.
    pub fn new(kind: Type) -> Self {
        Self { kind, count: 0, body: Vec::new(), stream: Stream::default() }
    }

    /// Adds the next part.
    pub fn add(&mut self, part: &[u8]) -> Result<(), Error> {
        if self.kind == Type::String {
            self.count += part.len() as u64;
            self.body.extend_from_slice(part);
            return Ok(());
        }
        let mut rest = part;
        while !rest.is_empty() {
            let mut take = || netstring::take(&mut rest).ok_or(NOT_A_FORM);
            if self.kind == Type::Stream {
                self.stream.add(Record::parse(take()?).ok_or(NOT_A_FORM)?, &mut self.body)?;
                continue;
            }
            push_string(&mut self.body, take()?);
            match self.kind {
                Type::Hash => push_string(&mut self.body, take()?),
                Type::SortedSet => {
                    self.body.extend(form::parse_score(take()?).ok_or(NOT_A_FORM)?.to_le_bytes())
                }
                _ => {}
            }
            self.count += 1;
        }
        Ok(())
    }

    pub(crate) fn code(&self) -> u8 {
        match self.kind {
            Type::String => value::STRING,
            Type::Hash => value::HASH,
            Type::List => value::LIST,
            Type::Set => value::SET,
            Type::SortedSet => value::SORTED_SET,
            Type::Stream => value::STREAM_WITH_COUNTERS,
        }
    }

    /// The oldest that has its code.
    pub(crate) fn version(&self) -> Version {
        if self.kind == Type::Stream { Version::REDIS_7 } else { Version::REDIS_6 }
    }

    /// The count, and the rest of the body.
    pub(super) fn finish(mut self) -> (u64, Vec<u8>) {
        let count = if self.kind == Type::Stream { self.stream.finish(&mut self.body) } else { self.count };
        (count, self.body)
    }

    /// For a value of which nothing has been taken.
    pub(crate) fn finish_whole(self, output: &mut Vec<u8>) {
        let (count, body) = self.finish();
        push_number(output, count);
        output.extend(body);
    }
}

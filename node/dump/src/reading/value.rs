//! Reads one value, in whichever of its encodings it has.

use std::io::Read;

use gmu_proto::form;
use gmu_proto::v1::Type;

use super::packed::Layout::{self, Integers, Listpack, Ziplist};
use super::packed::Packed;
use super::{Input, Parts, modules, stream};
use crate::codes::Version;
use crate::codes::value::*;
use crate::{Error, Unsupported};

const BAD_SCORE: Error = Error::Damaged("a score is not a number");

/// `code` is the value's first byte.
pub(crate) fn read_value<R: Read>(
    input: &mut Input<R>,
    version: Version,
    code: u8,
    parts: &mut Parts<'_>,
) -> Result<(), Error> {
    type Step<'a, 'b, R> = fn(&mut Value<'a, 'b, R>) -> Result<(), Error>;
    let (kind, read): (Type, Step<'_, '_, R>) = match (code, version.is_of_valkey()) {
        (STRING, _) => (Type::String, Value::string),
        (LIST, _) => (Type::List, |it| it.each(Value::single)),
        (LIST_ZIPLIST, _) => (Type::List, |it| it.packed(Ziplist)),
        (LIST_OF_ZIPLISTS, _) => (Type::List, |it| it.each(|it| it.packed(Ziplist))),
        (LIST_OF_LISTPACKS, _) => (Type::List, |it| it.each(Value::list_node)),
        (SET, _) => (Type::Set, |it| it.each(Value::single)),
        (SET_OF_INTEGERS, _) => (Type::Set, |it| it.packed(Integers)),
        (SET_LISTPACK, _) => (Type::Set, |it| it.packed(Listpack)),
        (SORTED_SET, _) => (Type::SortedSet, |it| it.each(Value::member)),
        (SORTED_SET_WITH_TEXT_SCORES, _) => (Type::SortedSet, |it| it.each(Value::member_with_text_score)),
        (SORTED_SET_ZIPLIST, _) => (Type::SortedSet, |it| it.packed(Ziplist)),
        (SORTED_SET_LISTPACK, _) => (Type::SortedSet, |it| it.packed(Listpack)),
        (HASH, _) => (Type::Hash, |it| it.each(Value::field)),
        (HASH_ZIPLIST, _) => (Type::Hash, |it| it.packed(Ziplist)),
        (HASH_LISTPACK, _) => (Type::Hash, |it| it.packed(Listpack)),
        (HASH_WITH_DEADLINES, false) => (Type::Hash, Value::fields_with_deadlines),
        (HASH_LISTPACK_WITH_DEADLINES, false) => (Type::Hash, Value::packed_fields_with_deadlines),
        (VALKEY_HASH_WITH_DEADLINES, true) => (Type::Hash, |it| it.each(Value::valkey_field)),
        (STREAM | STREAM_WITH_COUNTERS | STREAM_WITH_ACTIVE_TIMES, _)
        | (STREAM_WITH_PRODUCERS | STREAM_WITH_RELEASED, false) => return stream::read(input, code, parts),
        (MODULE, _) => return modules::skip(input).map(|name| parts.refuse(Unsupported::Module(name))),
        (ARRAY, false) => return Err(Error::Unreadable("a value of the type array")),
        _ => return Err(Error::UnknownCode(code)),
    };
    parts.kind = kind;
    read(&mut Value { input, parts })
}

struct Value<'a, 'b, R> {
    input: &'a mut Input<R>,
    parts: &'a mut Parts<'b>,
}

impl<R: Read> Value<'_, '_, R> {
    /// Reads a count, and then that many times.
    fn each(&mut self, read: impl Fn(&mut Self) -> Result<(), Error>) -> Result<(), Error> {
        (0..self.input.number()?).try_for_each(|_| read(self))
    }

    /// One that is too large reads as empty, and the value is refused.
    fn element(&mut self) -> Result<Vec<u8>, Error> {
        let element = self.input.string(self.parts.limit())?;
        Ok(element.map_err(|bytes| self.parts.refuse_size(bytes)).unwrap_or_default())
    }

    fn string(&mut self) -> Result<(), Error> {
        self.element().map(|string| self.parts.set_string(string))
    }

    fn single(&mut self) -> Result<(), Error> {
        self.element().and_then(|element| self.parts.push(&[&element]))
    }

    fn list_node(&mut self) -> Result<(), Error> {
        match self.input.number()? {
            1 => self.single(),
            2 => self.packed(Listpack),
            _ => Err(Error::Damaged("a node of a list is neither plain nor packed")),
        }
    }

    fn member(&mut self) -> Result<(), Error> {
        let (member, score) = (self.element()?, f64::from_le_bytes(self.input.array()?));
        self.push_scored(&member, Some(score).filter(|score| !score.is_nan()))
    }

    fn member_with_text_score(&mut self) -> Result<(), Error> {
        let member = self.element()?;
        let score = match self.input.byte()? {
            253 => None,
            254 => Some(f64::INFINITY),
            255 => Some(f64::NEG_INFINITY),
            length => {
                form::parse_score(&(0..length).map(|_| self.input.byte()).collect::<Result<Vec<_>, _>>()?)
            }
        };
        self.push_scored(&member, score)
    }

    fn push_scored(&mut self, member: &[u8], score: Option<f64>) -> Result<(), Error> {
        self.parts.push(&[member, form::format_score(score.ok_or(BAD_SCORE)?).as_bytes()])
    }

    fn field(&mut self) -> Result<(), Error> {
        let (field, value) = (self.element()?, self.element()?);
        self.parts.push(&[&field, &value])
    }

    fn packed(&mut self, layout: Layout) -> Result<(), Error> {
        let block = self.input.block()?;
        let mut packed = Packed::open(layout, &block)?;
        while packed.has_more()? {
            let first = packed.text()?;
            match self.parts.kind {
                Type::Hash => self.parts.push(&[&first, &packed.text()?])?,
                Type::SortedSet => self.push_scored(&first, form::parse_score(&packed.text()?))?,
                _ => self.parts.push(&[&first])?,
            }
        }
        Ok(())
    }

    /// A hash keeps an encoding with deadlines after the last of them was removed, and can then be kept.
    fn refuse_if(&mut self, has_deadline: bool) {
        if has_deadline {
            self.parts.refuse(Unsupported::FieldDeadlines);
        }
    }

    fn fields_with_deadlines(&mut self) -> Result<(), Error> {
        let _earliest = self.input.unix_millis()?;
        self.each(|it| {
            it.input.number().map(|deadline| it.refuse_if(deadline != 0))?;
            it.field()
        })
    }

    fn packed_fields_with_deadlines(&mut self) -> Result<(), Error> {
        let (_earliest, block) = (self.input.unix_millis()?, self.input.block()?);
        let mut packed = Packed::open(Listpack, &block)?;
        while packed.has_more()? {
            self.parts.push(&[&packed.text()?, &packed.text()?])?;
            self.refuse_if(packed.integer()? != 0);
        }
        Ok(())
    }

    fn valkey_field(&mut self) -> Result<(), Error> {
        self.field()?;
        self.input.array().map(|deadline| self.refuse_if(i64::from_le_bytes(deadline) != -1))
    }
}

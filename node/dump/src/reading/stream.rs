//! Reads a stream: its nodes of entries, its counters and its consumer groups.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::Read;

use gmu_proto::stream::{Id, Record};
use gmu_proto::v1::Type;

use super::packed::{Layout, Packed};
use super::{Input, Parts};
use crate::codes::value::{
    STREAM_WITH_ACTIVE_TIMES, STREAM_WITH_COUNTERS, STREAM_WITH_PRODUCERS, STREAM_WITH_RELEASED,
};
use crate::codes::{ENTRY_HAS_NODES_FIELDS, ENTRY_IS_DELETED};
use crate::{Error, Note};

const BAD_NODE: Error = Error::Damaged("a node of a stream does not fit its own counts");
const BAD_PENDING: Error = Error::Damaged("the pending entries of a group and of its consumers differ");

pub fn read(input: &mut Input<impl Read>, code: u8, parts: &mut Parts<'_>) -> Result<(), Error> {
    parts.kind = Type::Stream;
    let mut stream = Stream { input, parts, code, length: 0, greatest: (0, 0) };
    (0..stream.input.number()?).try_for_each(|_| stream.node())?;
    stream.counters()?;
    (0..stream.input.number()?).try_for_each(|_| stream.group())?;
    if code >= STREAM_WITH_PRODUCERS { stream.skip_producers() } else { Ok(()) }
}

struct Stream<'a, 'b, R> {
    input: &'a mut Input<R>,
    parts: &'a mut Parts<'b>,
    code: u8,
    /// The number of entries so far, and the id of the last.
    length: u64,
    greatest: Id,
}

/// A group's pending entries that no consumer has claimed yet, each with its last delivery and their number.
type Unowned = BTreeMap<Id, (u64, u64)>;

fn id_of(bytes: [u8; 16]) -> Id {
    let both = u128::from_be_bytes(bytes);
    ((both >> 64) as u64, both as u64)
}

impl<R: Read> Stream<'_, '_, R> {
    fn id(&mut self) -> Result<Id, Error> {
        Ok((self.input.number()?, self.input.number()?))
    }

    /// A node names some fields once, for the entries that have just those. Ids are relative to the node's own.
    fn node(&mut self) -> Result<(), Error> {
        let (millis, sequence) = id_of(self.input.block()?.try_into().map_err(|_| BAD_NODE)?);
        let block = self.input.block()?;
        let mut packed = Packed::open(Layout::Listpack, &block)?;
        let (mut live, _deleted) = (packed.integer()?, packed.integer()?);
        let count = self.field_count(&mut packed)?;
        let names = (0..count).map(|_| packed.text()).collect::<Result<Vec<_>, _>>()?;
        let _end_of_names = packed.integer()?;
        while packed.has_more()? {
            let flags = packed.integer()?;
            let id = (
                millis.wrapping_add_signed(packed.integer()?),
                sequence.wrapping_add_signed(packed.integer()?),
            );
            let (values, shared) = match flags & ENTRY_HAS_NODES_FIELDS {
                0 => (2 * self.field_count(&mut packed)?, &[][..]),
                _ => (names.len(), &names[..]),
            };
            let values = (0..values).map(|_| packed.text()).collect::<Result<Vec<_>, _>>()?;
            let _size_of_entry = packed.integer()?;
            if flags & ENTRY_IS_DELETED == 0 {
                live = live.saturating_sub(1);
                self.entry(id, shared, &values)?;
            }
        }
        if live == 0 { Ok(()) } else { Err(BAD_NODE) }
    }

    /// In a form, a field and its value take six bytes or more.
    fn field_count(&self, packed: &mut Packed<'_>) -> Result<usize, Error> {
        match usize::try_from(packed.integer()?) {
            Ok(count) if count <= self.parts.limit() / 6 => Ok(count),
            Ok(_) => Err(Error::Unreadable("a stream entry with too many fields")),
            Err(_) => Err(BAD_NODE),
        }
    }

    /// With no `names`, `values` has each field and then its value.
    fn entry(&mut self, id: Id, names: &[Cow<'_, [u8]>], values: &[Cow<'_, [u8]>]) -> Result<(), Error> {
        if id <= self.greatest {
            return Err(Error::Damaged("the ids of a stream's entries do not rise"));
        }
        (self.length, self.greatest) = (self.length + 1, id);
        let named =
            values.iter().enumerate().flat_map(|(at, value)| names.get(at).into_iter().chain([value]));
        self.parts.push_record(&Record::Entry { id, fields: named.map(AsRef::as_ref).collect() })
    }

    fn counters(&mut self) -> Result<(), Error> {
        let (length, last_id) = (self.input.number()?, self.id()?);
        let (_first_id, last_deleted_id, added) = match self.code >= STREAM_WITH_COUNTERS {
            true => (self.id()?, self.id()?, self.input.number()?),
            false => ((0, 0), (0, 0), length),
        };
        if length != self.length || added < length || last_id < self.greatest {
            return Err(Error::Damaged("the counters of a stream do not fit its entries"));
        }
        self.parts.push_record(&Record::Counters { last_id, last_deleted_id, added })
    }

    /// The file has all pending entries first, and says only afterwards whose they are.
    fn group(&mut self) -> Result<(), Error> {
        let (group, last_id) = (&self.input.block()?, self.id()?);
        let read = if self.code >= STREAM_WITH_COUNTERS { self.input.number()? } else { u64::MAX };
        let read = Some(read).filter(|&read| i64::try_from(read).is_ok());
        self.parts.push_record(&Record::Group { name: group, last_id, read })?;

        let mut unowned = Unowned::new();
        for _ in 0..self.input.number()? {
            let id = id_of(self.input.array()?);
            if unowned.insert(id, (self.input.unix_millis()?, self.input.number()?)).is_some() {
                return Err(BAD_PENDING);
            }
        }
        for _ in 0..self.input.number()? {
            let (name, seen_unix_millis) = (&self.input.block()?, self.input.unix_millis()?);
            if self.code >= STREAM_WITH_ACTIVE_TIMES {
                self.input.unix_millis()?;
            }
            self.parts.push_record(&Record::Consumer { group, name, seen_unix_millis })?;
            let count = self.input.number()?;
            self.pending(group, name, count, &mut unowned)?;
        }
        // Every pending entry of gmu has a consumer.
        if self.code >= STREAM_WITH_RELEASED
            && let count @ 1.. = self.input.number()?
        {
            self.parts.note(Note::Released);
            self.parts.push_record(&Record::Consumer { group, name: b"", seen_unix_millis: 0 })?;
            self.pending(group, b"", count, &mut unowned)?;
        }
        if unowned.is_empty() { Ok(()) } else { Err(BAD_PENDING) }
    }

    fn pending(
        &mut self,
        group: &[u8],
        consumer: &[u8],
        count: u64,
        unowned: &mut Unowned,
    ) -> Result<(), Error> {
        for _ in 0..count {
            let id = id_of(self.input.array()?);
            let (delivered_unix_millis, deliveries) = unowned.remove(&id).ok_or(BAD_PENDING)?;
            self.parts.push_record(&Record::Pending {
                group,
                id,
                consumer,
                delivered_unix_millis,
                deliveries,
            })?;
        }
        Ok(())
    }

    /// Two settings, each producer with the ids that it has sent, and two counts.
    fn skip_producers(&mut self) -> Result<(), Error> {
        self.input.skip_numbers(2)?;
        for _ in 0..self.input.number()? {
            self.parts.note(Note::Producers);
            self.input.skip_string()?;
            for _ in 0..self.input.number()? {
                self.input.skip_string()?;
                self.id()?;
            }
        }
        self.input.skip_numbers(2)
    }
}

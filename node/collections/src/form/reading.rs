//! Makes the form of a collection, whole or a part at a time.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::{Bytes, BytesMut};
use gmu_engine::limits::MAX_VALUE_BYTES;
use gmu_engine::{Key, Kind, Value};
use gmu_proto::stream::{Id, Record};
use gmu_proto::v1::Type;
use gmu_proto::{form, hash, netstring};

use super::{kind_of, type_of};
use crate::{Collection, EntryId, Error, Group, Hash, List, Set, SortedSet, Source, Stream};

/// A part ends with the record that reaches one of these. One transaction can then add it, even if each of its records
/// changes a page of its own. `gmu-dump` cuts the values of a dump at the same sizes, so change both together.
const PART_RECORDS: usize = 2048;
const PART_BYTES: usize = 512 << 10;

/// Reads a collection from one snapshot.
pub struct Reader {
    collection: Opened,
    r#type: Type,
    unread: VecDeque<Section>,
    /// How many ranks it reads at once. Fewer are taken where elements are large.
    step: u64,
    /// The records that it has read and not yet given.
    ready: BytesMut,
    /// For a hash that may yet come whole: the place of each ready field in the order in which they were added.
    places: Option<Vec<u64>>,
}

enum Opened {
    Hash(Hash),
    List(List),
    Set(Set),
    SortedSet(SortedSet),
    Stream(Stream),
}

enum Section {
    Elements(Range<u64>),
    /// The counters of a stream, after which its groups are listed.
    Counters,
    Group(Group),
    Pending(Bytes, Range<u64>),
}

/// The form of a collection of up to 8 MiB, with its deadline. A hash has its fields in the order they were added in.
pub async fn whole(source: &mut impl Source, header: &Value) -> Result<Value, gmu_engine::Error> {
    let mut reader = Reader::open(header)?;
    let bytes = reader.take_all(source).await?.ok_or(gmu_engine::Error::CollectionTooLarge)?;
    Ok(Value { bytes, kind: kind_of(reader.r#type), deadline: header.deadline })
}

fn pair_of(id: EntryId) -> Id {
    (id.millis, id.sequence)
}

impl Reader {
    /// Begins with a header.
    pub fn open(header: &Value) -> Result<Self, Error> {
        // A key is only needed to write.
        let (key, value) = (Key::of_owner(0, b""), Some(header.clone()));
        let (len, collection) = match header.kind {
            Kind::String => return Err(Error::WrongKind),
            Kind::Hash | Kind::PagedHash => Hash::open(key, value).map(|it| (it.len(), Opened::Hash(it))),
            Kind::List => List::open(key, value).map(|it| (it.len(), Opened::List(it))),
            Kind::Set => Set::open(key, value).map(|it| (it.len(), Opened::Set(it))),
            Kind::SortedSet => SortedSet::open(key, value).map(|it| (it.len(), Opened::SortedSet(it))),
            Kind::Stream => Stream::open(key, value).map(|it| (it.len(), Opened::Stream(it))),
        }?;
        let r#type = type_of(header.kind);
        let counters = (r#type == Type::Stream).then_some(Section::Counters);
        let unread = [Section::Elements(0..len)].into_iter().chain(counters).collect();
        let places = (r#type == Type::Hash).then(Vec::new);
        Ok(Self { collection, r#type, unread, step: PART_RECORDS as u64, ready: BytesMut::new(), places })
    }

    /// The next part, and whether more follow. A hash of up to 8 MiB is one part, as [`whole`] gives it.
    pub async fn next_part(&mut self, source: &mut impl Source) -> Result<(Bytes, bool), Error> {
        if self.places.is_some()
            && let Some(all) = self.take_all(source).await?
        {
            return Ok((all, false));
        }
        loop {
            let mut length = 0;
            for record in form::records(self.r#type, &self.ready).take(PART_RECORDS) {
                if length >= PART_BYTES || length > 0 && length + record.len() > MAX_VALUE_BYTES {
                    break;
                }
                length += record.len();
            }
            let has_more = length < self.ready.len();
            if has_more || !self.read_on(source).await? {
                return Ok((self.ready.split_to(length).freeze(), has_more));
            }
        }
    }

    /// None if there is more than one value can hold. What it has read then stays ready.
    async fn take_all(&mut self, source: &mut impl Source) -> Result<Option<Bytes>, Error> {
        while self.ready.len() <= MAX_VALUE_BYTES && self.read_on(source).await? {}
        let places = self.places.take();
        if self.ready.len() > MAX_VALUE_BYTES {
            return Ok(None);
        }
        let all = self.ready.split().freeze();
        let Some(places) = places else { return Ok(Some(all)) };
        let mut fields = Vec::from_iter(places.into_iter().zip(form::records(self.r#type, &all)));
        fields.sort_unstable_by_key(|&(place, _)| place);
        let mut sorted = Vec::with_capacity(all.len());
        fields.iter().for_each(|(_, field)| sorted.extend_from_slice(field));
        Ok(Some(sorted.into()))
    }

    /// Makes some more records ready, unless it has read everything.
    async fn read_on(&mut self, source: &mut impl Source) -> Result<bool, Error> {
        let Some(section) = self.unread.pop_front() else { return Ok(false) };
        let mut records = Vec::new();
        match (section, &self.collection) {
            (Section::Elements(ranks), _) => {
                let rest = self.read_some(source, None, ranks, &mut records).await?;
                rest.into_iter().for_each(|rest| self.unread.push_front(Section::Elements(rest)));
            }
            (Section::Pending(group, ranks), _) => {
                if let Some(rest) = self.read_some(source, Some(&group), ranks, &mut records).await? {
                    self.unread.push_front(Section::Pending(group, rest));
                }
            }
            (Section::Counters, Opened::Stream(stream)) => {
                let (last_id, last_deleted_id) = (pair_of(stream.last_id), pair_of(stream.last_deleted_id));
                Record::Counters { last_id, last_deleted_id, added: stream.added }.push_to(&mut records);
                self.unread.extend(stream.groups(source).await?.into_iter().map(Section::Group));
            }
            (Section::Group(Group { name: group, last_id, read }), Opened::Stream(stream)) => {
                Record::Group { name: &group, last_id: pair_of(last_id), read }.push_to(&mut records);
                for consumer in stream.consumers(source, &group).await? {
                    let (name, seen_unix_millis) = (&consumer.name, consumer.seen_unix_millis);
                    Record::Consumer { group: &group, name, seen_unix_millis }.push_to(&mut records);
                }
                let ranks = stream.pending_ranks(source, &group, None, EntryId::MIN..=EntryId::MAX).await?;
                self.unread.push_front(Section::Pending(group, ranks));
            }
            (Section::Counters | Section::Group(_), _) => unreachable!("only a stream has these sections"),
        }
        self.ready.extend_from_slice(&records);
        Ok(true)
    }

    /// Reads the first of some ranks, and gives the others. They are a group's pending entries, or else the elements.
    async fn read_some(
        &mut self,
        source: &mut impl Source,
        group: Option<&[u8]>,
        ranks: Range<u64>,
        records: &mut Vec<u8>,
    ) -> Result<Option<Range<u64>>, Error> {
        loop {
            let end = ranks.end.min(ranks.start + self.step);
            match self.read_ranks(source, group, ranks.start..end, records).await {
                // A tree refuses a read that is too large before it asks its source.
                Err(Error::Engine(gmu_engine::Error::TransactionTooLarge)) if self.step > 1 => self.step /= 2,
                Err(error) => return Err(error),
                Ok(()) => {
                    if records.len() < PART_BYTES {
                        self.step = (2 * self.step).min(PART_RECORDS as u64);
                    }
                    return Ok(Some(end..ranks.end).filter(|rest| !rest.is_empty()));
                }
            }
        }
    }

    async fn read_ranks(
        &mut self,
        source: &mut impl Source,
        group: Option<&[u8]>,
        ranks: Range<u64>,
        records: &mut Vec<u8>,
    ) -> Result<(), Error> {
        match (&self.collection, group) {
            (Opened::Hash(fields), _) => {
                for (place, (field, value)) in fields.numbered_slice(source, ranks).await? {
                    self.places.iter_mut().for_each(|places| places.push(place));
                    hash::push(records, &field, &value);
                }
            }
            (Opened::List(list), _) => {
                list.slice(source, ranks).await?.iter().for_each(|it| netstring::push(records, it))
            }
            (Opened::Set(set), _) => {
                set.slice(source, ranks).await?.iter().for_each(|it| netstring::push(records, it))
            }
            (Opened::SortedSet(set), _) => {
                for (member, score) in set.slice(source, ranks).await? {
                    hash::push(records, &member, form::format_score(score).as_bytes());
                }
            }
            (Opened::Stream(stream), None) => {
                for (id, fields) in stream.slice(source, ranks).await? {
                    let fields = fields.iter().map(|it| &it[..]).collect();
                    Record::Entry { id: pair_of(id), fields }.push_to(records);
                }
            }
            (Opened::Stream(stream), Some(group)) => {
                for pending in stream.pending_slice(source, group, None, ranks).await? {
                    let record = Record::Pending {
                        group,
                        id: pair_of(pending.id),
                        consumer: &pending.consumer,
                        delivered_unix_millis: pending.delivered_unix_millis,
                        deliveries: pending.deliveries,
                    };
                    record.push_to(records);
                }
            }
        }
        Ok(())
    }
}

//! Adds the records of a form to a collection.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use gmu_engine::Error::Misfit;
use gmu_engine::{Error, Key, Kind, Value};
use gmu_proto::stream::{Id, Record};
use gmu_proto::{form, hash, netstring};

use crate::{
    Collection, Consumer, End, Entry, EntryId, Group, Hash, List, Pending, Set, SortedSet, Source, Stream,
    Write,
};

/// So many records are taken apart at once. That bounds the memory, and a form that is far too large fails early.
const BATCH_RECORDS: usize = 32_768;

/// The writes that add a form, which has passed [`form::check`], to what a key holds.
pub async fn add(
    source: &mut impl Source,
    key: Key,
    old: Option<Value>,
    new: &Value,
) -> Result<Vec<Write>, Error> {
    let own = |string: &[u8]| new.bytes.slice_ref(string);
    let (mut strings, mut pairs) = (netstring::all(&new.bytes).map(own), hash::fields(&new.bytes));
    match new.kind {
        Kind::String | Kind::PagedHash => Err(Misfit),
        Kind::Hash => {
            let mut hash = Hash::open(key, old)?;
            while let Some(batch) = next_batch(&mut pairs) {
                hash.set(
                    source,
                    &Vec::from_iter(batch.into_iter().map(|(field, value)| [own(field), own(value)])),
                )
                .await?;
                hash.outgrow_flat_form(source).await?;
            }
            Ok(hash.close())
        }
        Kind::List => {
            let mut list = List::open(key, old)?;
            while let Some(batch) = next_batch(&mut strings) {
                list.push(source, End::Last, &batch).await?;
            }
            Ok(list.close())
        }
        Kind::Set => {
            let mut set = Set::open(key, old)?;
            while let Some(batch) = next_batch(&mut strings) {
                set.add(source, &batch).await?;
            }
            Ok(set.close())
        }
        Kind::SortedSet => {
            let mut set = SortedSet::open(key, old)?;
            while let Some(batch) = next_batch(&mut pairs) {
                let members = Vec::from_iter(batch.iter().map(|(member, _)| own(member)));
                let scores = set.scores(source, &members).await?;
                let changes = members.into_iter().zip(scores).zip(batch);
                let changes =
                    changes.map(|((member, old), (_, new))| (member, old, form::parse_score(new))).collect();
                set.change(source, changes).await?;
            }
            Ok(set.close())
        }
        Kind::Stream => {
            let mut filling =
                Filling { stream: Stream::open(key, old)?, entries: Vec::new(), pending: BTreeMap::new() };
            while let Some(batch) = next_batch(&mut strings) {
                for record in &batch {
                    filling.take(source, record).await?;
                }
                filling.flush(source).await?;
            }
            Ok(filling.stream.close())
        }
    }
}

fn next_batch<T>(records: &mut impl Iterator<Item = T>) -> Option<Vec<T>> {
    Some(Vec::from_iter(records.take(BATCH_RECORDS))).filter(|batch| !batch.is_empty())
}

fn id_of((millis, sequence): Id) -> EntryId {
    EntryId { millis, sequence }
}

/// A stream, and the records that wait to be added to it together.
struct Filling {
    stream: Stream,
    entries: Vec<Entry>,
    /// By group.
    pending: BTreeMap<Bytes, BTreeMap<EntryId, Pending>>,
}

impl Filling {
    async fn take(&mut self, source: &mut impl Source, record: &Bytes) -> Result<(), Error> {
        let own = |string: &[u8]| record.slice_ref(string);
        match Record::parse(record).ok_or(Misfit)? {
            Record::Entry { id, .. } if id_of(id) <= self.stream.last_id => return Err(Misfit),
            Record::Entry { id, fields } => {
                self.entries.push((id_of(id), fields.into_iter().map(own).collect()))
            }
            Record::Counters { last_id, last_deleted_id, added } => {
                self.flush(source).await?;
                if id_of(last_id) < self.stream.last_id || added < self.stream.len() {
                    return Err(Misfit);
                }
                self.stream.last_id = id_of(last_id);
                (self.stream.last_deleted_id, self.stream.added) = (id_of(last_deleted_id), added);
            }
            Record::Group { name, last_id, read } => {
                self.stream
                    .set_group(source, &Group { name: own(name), last_id: id_of(last_id), read })
                    .await?;
            }
            Record::Consumer { group, name, seen_unix_millis } => {
                self.stream.group(source, &own(group)).await?.ok_or(Misfit)?;
                self.stream
                    .set_consumer(source, group, &Consumer { name: own(name), seen_unix_millis })
                    .await?;
            }
            Record::Pending { group, id, consumer, delivered_unix_millis, deliveries } => {
                let pending =
                    Pending { id: id_of(id), consumer: own(consumer), delivered_unix_millis, deliveries };
                self.pending.entry(own(group)).or_default().insert(pending.id, pending);
            }
        }
        Ok(())
    }

    async fn flush(&mut self, source: &mut impl Source) -> Result<(), Error> {
        self.stream.append(source, &std::mem::take(&mut self.entries)).await?;
        for (group, pending) in std::mem::take(&mut self.pending) {
            let (ids, new): (Vec<_>, Vec<_>) = pending.into_iter().unzip();
            for consumer in BTreeSet::from_iter(new.iter().map(|pending| &pending.consumer)) {
                if !self.stream.has_consumer(source, &group, consumer).await? {
                    return Err(Misfit);
                }
            }
            let old = Vec::from_iter(self.stream.pending(source, &group, &ids).await?.into_iter().flatten());
            self.stream.change_pending(source, &group, &old, &new).await?;
        }
        Ok(())
    }
}

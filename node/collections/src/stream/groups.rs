//! A stream's consumer groups, all in one tree. The first byte of a key says what the item is:
//!
//! | Key | Value |
//! |---|---|
//! | `g`, the group | its last id, and how many entries it has read |
//! | `c`, the group, a consumer | when that was last seen |
//! | `p`, the group, an id | the deliveries of a pending entry, and its consumer |
//! | `q`, the group, a consumer, an id | nothing: it lists the pending entries of each consumer |

use std::ops::{Range, RangeInclusive};

use bytes::Bytes;

use super::{EntryId, Stream, ranks_of};
use crate::encoding::{push_number, push_string, take_number};
use crate::tree::Changes;
use crate::{Error, Source};

const GROUPS: &[u8] = b"g";
const CONSUMERS: u8 = b'c';
const PENDING: u8 = b'p';
const PENDING_BY_CONSUMER: u8 = b'q';

/// Consumers that share out the entries of a stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    /// Its name.
    pub name: Bytes,
    /// Entries after this one are new to it.
    pub last_id: EntryId,
    /// How many entries had been added when that one was, if this is known.
    pub read: Option<u64>,
}

/// A member of a group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Consumer {
    /// Its name.
    pub name: Bytes,
    /// When it last took or claimed entries.
    pub seen_unix_millis: u64,
}

/// An entry that a group has delivered, and that nobody has acknowledged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pending {
    /// The entry.
    pub id: EntryId,
    /// Who has it.
    pub consumer: Bytes,
    /// When it was last delivered.
    pub delivered_unix_millis: u64,
    /// How often it was delivered.
    pub deliveries: u64,
}

/// Each name comes after its length, so no prefix starts with another.
fn prefix(tag: u8, names: &[&[u8]]) -> Vec<u8> {
    let mut prefix = vec![tag];
    names.iter().for_each(|name| push_string(&mut prefix, name));
    prefix
}

fn pending_prefix(group: &[u8], consumer: Option<&[u8]>) -> Vec<u8> {
    match consumer {
        Some(consumer) => prefix(PENDING_BY_CONSUMER, &[group, consumer]),
        None => prefix(PENDING, &[group]),
    }
}

fn consumer_key(group: &[u8], name: &[u8]) -> Vec<u8> {
    [&prefix(CONSUMERS, &[group]), name].concat()
}

impl Group {
    fn decode(name: Bytes, mut value: &[u8]) -> Result<Self, Error> {
        let last_id = EntryId::take(&mut value)?;
        Ok(Self { name, last_id, read: (!value.is_empty()).then(|| take_number(&mut value)).transpose()? })
    }
}

impl Pending {
    fn encode(&self) -> Bytes {
        let mut value = Vec::new();
        [self.delivered_unix_millis, self.deliveries].into_iter().for_each(|it| push_number(&mut value, it));
        value.extend_from_slice(&self.consumer);
        value.into()
    }

    fn decode(id: EntryId, value: &Bytes) -> Result<Self, Error> {
        let rest = &mut &value[..];
        let (delivered_unix_millis, deliveries) = (take_number(rest)?, take_number(rest)?);
        Ok(Self { id, consumer: value.slice_ref(rest), delivered_unix_millis, deliveries })
    }

    fn keys(&self, group: &[u8]) -> [Vec<u8>; 2] {
        [None, Some(&self.consumer[..])].map(|consumer| self.id.after(&pending_prefix(group, consumer)))
    }
}

impl Stream {
    /// The group of this name.
    pub async fn group(&self, source: &mut impl Source, name: &Bytes) -> Result<Option<Group>, Error> {
        let value = self.header.index.get(source, [GROUPS, name].concat()).await?;
        value.map(|value| Group::decode(name.clone(), &value)).transpose()
    }

    /// All its groups, in the order of their names.
    pub async fn groups(&self, source: &mut impl Source) -> Result<Vec<Group>, Error> {
        self.named(source, GROUPS)
            .await?
            .into_iter()
            .map(|(name, value)| Group::decode(name, &value))
            .collect()
    }

    /// Adds or changes a group.
    pub async fn set_group(&mut self, source: &mut impl Source, group: &Group) -> Result<(), Error> {
        let mut value = group.last_id.after(b"");
        group.read.into_iter().for_each(|read| push_number(&mut value, read));
        self.set(source, [GROUPS, &group.name].concat(), Some(value)).await.map(drop)
    }

    /// Removes a group with all that it has, and says whether it was there.
    pub async fn remove_group(&mut self, source: &mut impl Source, name: &[u8]) -> Result<bool, Error> {
        for tag in [CONSUMERS, PENDING, PENDING_BY_CONSUMER] {
            let ranks = self.header.index.ranks_of(source, &prefix(tag, &[name])).await?;
            self.header.index.cut(source, ranks).await?;
        }
        self.set(source, [GROUPS, name].concat(), None).await
    }

    /// Whether a group has this consumer.
    pub async fn has_consumer(
        &self,
        source: &mut impl Source,
        group: &[u8],
        name: &[u8],
    ) -> Result<bool, Error> {
        Ok(self.header.index.get(source, consumer_key(group, name)).await?.is_some())
    }

    /// The consumers of a group, in the order of their names.
    pub async fn consumers(&self, source: &mut impl Source, group: &[u8]) -> Result<Vec<Consumer>, Error> {
        let named = self.named(source, &prefix(CONSUMERS, &[group])).await?.into_iter();
        named
            .map(|(name, value)| Ok(Consumer { name, seen_unix_millis: take_number(&mut &value[..])? }))
            .collect()
    }

    /// Adds or changes a consumer.
    pub async fn set_consumer(
        &mut self,
        source: &mut impl Source,
        group: &[u8],
        consumer: &Consumer,
    ) -> Result<(), Error> {
        let mut value = Vec::new();
        push_number(&mut value, consumer.seen_unix_millis);
        self.set(source, consumer_key(group, &consumer.name), Some(value)).await.map(drop)
    }

    /// Removes a consumer with its pending entries, and says how many those were.
    pub async fn remove_consumer(
        &mut self,
        source: &mut impl Source,
        group: &[u8],
        name: &[u8],
    ) -> Result<u64, Error> {
        let ranks = self.pending_ranks(source, group, Some(name), EntryId::MIN..=EntryId::MAX).await?;
        let pending = self.pending_slice(source, group, Some(name), ranks).await?;
        self.change_pending(source, group, &pending, &[]).await?;
        self.set(source, consumer_key(group, name), None).await.map(|_| pending.len() as u64)
    }

    /// The ranks of the pending entries with these ids: those of a group, or those of one of its consumers.
    pub async fn pending_ranks(
        &self,
        source: &mut impl Source,
        group: &[u8],
        consumer: Option<&[u8]>,
        ids: RangeInclusive<EntryId>,
    ) -> Result<Range<u64>, Error> {
        ranks_of(&self.header.index, source, &pending_prefix(group, consumer), ids).await
    }

    /// The pending entries with some of the ranks that [`Self::pending_ranks`] gave for this group and consumer.
    pub async fn pending_slice(
        &self,
        source: &mut impl Source,
        group: &[u8],
        consumer: Option<&[u8]>,
        ranks: Range<u64>,
    ) -> Result<Vec<Pending>, Error> {
        let (pairs, skipped) =
            (self.header.index.slice(source, ranks).await?, pending_prefix(group, consumer).len());
        let id_in = |key: &Bytes| EntryId::take(&mut key.get(skipped..).unwrap_or_default());
        if consumer.is_none() {
            return pairs.iter().map(|(key, value)| Pending::decode(id_in(key)?, value)).collect();
        }
        let ids = pairs.iter().map(|(key, _)| id_in(key)).collect::<Result<Vec<_>, _>>()?;
        self.pending(source, group, &ids).await?.into_iter().map(|it| it.ok_or(Error::Damaged)).collect()
    }

    /// Each of these entries, if it is pending in a group.
    pub async fn pending(
        &self,
        source: &mut impl Source,
        group: &[u8],
        ids: &[EntryId],
    ) -> Result<Vec<Option<Pending>>, Error> {
        let prefix = pending_prefix(group, None);
        let keys = Vec::from_iter(ids.iter().map(|id| id.after(&prefix)));
        let values = self.header.index.get_many(source, &keys).await?;
        ids.iter()
            .zip(values)
            .map(|(&id, value)| value.map(|it| Pending::decode(id, &it)).transpose())
            .collect()
    }

    /// Removes pending entries and then adds some. One that changes must be among the old, as it was stored.
    pub async fn change_pending(
        &mut self,
        source: &mut impl Source,
        group: &[u8],
        old: &[Pending],
        new: &[Pending],
    ) -> Result<(), Error> {
        let mut changes = Changes::from_iter(old.iter().flat_map(|it| it.keys(group)).map(|key| (key, None)));
        for pending in new {
            changes.extend(pending.keys(group).into_iter().zip([Some(pending.encode()), Some(Bytes::new())]));
        }
        self.header.index.update(source, changes).await.map(drop)
    }

    /// The items whose keys are a prefix and then a name.
    async fn named(&self, source: &mut impl Source, prefix: &[u8]) -> Result<Vec<(Bytes, Bytes)>, Error> {
        let ranks = self.header.index.ranks_of(source, prefix).await?;
        let pairs = self.header.index.slice(source, ranks).await?;
        Ok(pairs.into_iter().map(|(key, value)| (key.slice(prefix.len().min(key.len())..), value)).collect())
    }

    /// Says whether an item came or went.
    async fn set(
        &mut self,
        source: &mut impl Source,
        key: Vec<u8>,
        value: Option<Vec<u8>>,
    ) -> Result<bool, Error> {
        Ok(self.header.index.update(source, Changes::from([(key, value.map(Bytes::from))])).await? != 0)
    }
}

//! Hashes. A small one is *flat*: one value of netstrings, which is the only form that cluster version 1 knows.
//!
//! In a tree, a field's value starts with a serial number. So both forms know the order in which fields were added.

use std::ops::Range;

use bytes::Bytes;
use gmu_engine::{Deadline, Key, Kind, Value};
use gmu_proto::hash as netstrings;
use indexmap::IndexMap;

use crate::encoding::{push_number, take_number};
use crate::header::Header;
use crate::tree::{Changes, Pair};
use crate::unordered::{self, key_of, keys_of, name_in};
use crate::{Collection, Error, Source, Write};

/// A hash with more fields than this, or with more bytes in its fields and values, moves into a tree.
const FLAT_FIELDS: usize = 128;
const FLAT_BYTES: usize = 16 << 10;

type Fields = IndexMap<Bytes, Bytes, foldhash::fast::RandomState>;

/// Fields, each with a value.
pub struct Hash(Form);

enum Form {
    Flat {
        key: Key,
        deadline: Option<Deadline>,
        fields: Fields,
    },
    /// Its notes are the next serial number.
    Tree(Box<Header>),
}

impl Collection for Hash {
    fn open(key: Key, value: Option<Value>) -> Result<Self, Error> {
        if value.as_ref().is_some_and(|value| value.kind != Kind::Hash) {
            return Ok(Self(Form::Tree(Header::open(Kind::PagedHash, key, value)?.into())));
        }
        let Value { bytes, deadline, .. } = value.unwrap_or_default();
        let mut fields =
            Fields::with_capacity_and_hasher(netstrings::fields(&bytes).count(), Default::default());
        fields.extend(
            netstrings::fields(&bytes).map(|(field, it)| (bytes.slice_ref(field), bytes.slice_ref(it))),
        );
        Ok(Self(Form::Flat { key, deadline, fields }))
    }

    fn len(&self) -> u64 {
        match &self.0 {
            Form::Flat { fields, .. } => fields.len() as u64,
            Form::Tree(header) => header.elements.len(),
        }
    }

    fn close(self) -> Vec<Write> {
        match self.0 {
            Form::Flat { key, fields, .. } if fields.is_empty() => vec![(key, None)],
            Form::Flat { key, deadline, fields } => {
                let mut bytes = Vec::new();
                fields.iter().for_each(|(field, value)| netstrings::push(&mut bytes, field, value));
                vec![(key, Some(Value { bytes: bytes.into(), kind: Kind::Hash, deadline }))]
            }
            Form::Tree(header) => header.close(),
        }
    }
}

fn numbered(serial: u64, value: &[u8]) -> Bytes {
    let mut bytes = Vec::with_capacity(value.len() + 4);
    push_number(&mut bytes, serial);
    bytes.extend_from_slice(value);
    bytes.into()
}

/// The inverse of [`numbered`].
fn parts_of(stored: &Bytes) -> Result<(u64, Bytes), Error> {
    let mut rest = &stored[..];
    Ok((take_number(&mut rest)?, stored.slice_ref(rest)))
}

fn fields_in(pairs: Vec<Pair>) -> Result<Vec<Pair>, Error> {
    pairs.iter().map(|(key, stored)| Ok((name_in(key), parts_of(stored)?.1))).collect()
}

fn cloned((field, value): (&Bytes, &Bytes)) -> Pair {
    (field.clone(), value.clone())
}

impl Hash {
    /// The value of each of these fields.
    pub async fn get(&self, source: &mut impl Source, names: &[Bytes]) -> Result<Vec<Option<Bytes>>, Error> {
        match &self.0 {
            Form::Flat { fields, .. } => Ok(names.iter().map(|name| fields.get(name).cloned()).collect()),
            Form::Tree(header) => {
                let stored = header.elements.get_many(source, &keys_of(names)).await?;
                stored.iter().map(|it| it.as_ref().map(|it| Ok(parts_of(it)?.1)).transpose()).collect()
            }
        }
    }

    /// Sets fields to values, and says how many fields were new.
    pub async fn set(&mut self, source: &mut impl Source, pairs: &[[Bytes; 2]]) -> Result<u64, Error> {
        let (len_before, pairs) = (self.len(), pairs.iter().cloned().map(Pair::from));
        match &mut self.0 {
            Form::Flat { fields, .. } => fields.extend(pairs),
            Form::Tree(header) => set_in_tree(header, source, Fields::from_iter(pairs)).await?,
        }
        Ok(self.len() - len_before)
    }

    /// Says how many of these fields were there.
    pub async fn remove(&mut self, source: &mut impl Source, names: &[Bytes]) -> Result<u64, Error> {
        match &mut self.0 {
            Form::Flat { fields, .. } => {
                let unwanted = foldhash::HashSet::from_iter(names);
                Ok(fields.extract_if(.., |field, _| unwanted.contains(field)).count() as u64)
            }
            Form::Tree(header) => {
                let changes = Changes::from_iter(names.iter().map(|name| (key_of(name), None)));
                header.elements.update(source, changes).await.map(i64::unsigned_abs)
            }
        }
    }

    /// Moves a flat hash into a tree, if it has grown too large. The tree needs cluster version 2.
    pub async fn outgrow_flat_form(&mut self, source: &mut impl Source) -> Result<(), Error> {
        let Form::Flat { key, deadline, fields } = &mut self.0 else { return Ok(()) };
        let bytes: usize = fields.iter().map(|(field, value)| field.len() + value.len()).sum();
        if fields.len() > FLAT_FIELDS || bytes > FLAT_BYTES {
            let mut header = Header::new(Kind::PagedHash, key.clone(), *deadline);
            header.notes = numbered(0, b"");
            set_in_tree(&mut header, source, std::mem::take(fields)).await?;
            self.0 = Form::Tree(header.into());
        }
        Ok(())
    }

    /// Every field with its value, in the order in which they were added.
    pub async fn all(&self, source: &mut impl Source) -> Result<Vec<Pair>, Error> {
        let Form::Tree(header) = &self.0 else { return self.slice(source, 0..self.len()).await };
        let mut pairs = header.elements.slice(source, 0..self.len()).await?;
        pairs.sort_by_cached_key(|(_, stored)| take_number(&mut &stored[..]).ok());
        fields_in(pairs)
    }

    /// As [`Self::slice`], with a number for each field. The numbers rise in the order in which the fields were added.
    pub(crate) async fn numbered_slice(
        &self,
        source: &mut impl Source,
        ranks: Range<u64>,
    ) -> Result<Vec<(u64, Pair)>, Error> {
        let Form::Tree(header) = &self.0 else {
            return Ok(ranks.clone().zip(self.slice(source, ranks).await?).collect());
        };
        let numbered =
            |(key, stored): &Pair| parts_of(stored).map(|(serial, value)| (serial, (name_in(key), value)));
        header.elements.slice(source, ranks).await?.iter().map(numbered).collect()
    }

    /// The fields with these ranks, as far as there are any. Ranks follow no order that a user can rely on.
    pub async fn slice(&self, source: &mut impl Source, ranks: Range<u64>) -> Result<Vec<Pair>, Error> {
        match &self.0 {
            Form::Flat { fields, .. } => {
                Ok(fields.iter().take(ranks.end as usize).skip(ranks.start as usize).map(cloned).collect())
            }
            Form::Tree(header) => fields_in(header.elements.slice(source, ranks).await?),
        }
    }

    /// The fields with these ranks, which may repeat and must exist.
    pub async fn pick(&self, source: &mut impl Source, ranks: &[u64]) -> Result<Vec<Pair>, Error> {
        match &self.0 {
            Form::Flat { fields, .. } => {
                Ok(ranks.iter().filter_map(|&rank| fields.get_index(rank as usize)).map(cloned).collect())
            }
            Form::Tree(header) => fields_in(header.elements.pick(source, ranks).await?),
        }
    }

    /// About `count` fields from a cursor on, after the next cursor. A scan starts and ends with cursor zero, and a
    /// flat hash comes whole.
    pub async fn scan(
        &self,
        source: &mut impl Source,
        cursor: u64,
        count: u64,
    ) -> Result<(u64, Vec<Pair>), Error> {
        let Form::Tree(header) = &self.0 else { return Ok((0, self.all(source).await?)) };
        let (next, pairs) = unordered::scan(&header.elements, source, cursor, count).await?;
        Ok((next, fields_in(pairs)?))
    }
}

async fn set_in_tree(header: &mut Header, source: &mut impl Source, fields: Fields) -> Result<(), Error> {
    let (keys, mut changes) = (keys_of(fields.keys()), Changes::new());
    let (stored, (mut next, _)) = (header.elements.get_many(source, &keys).await?, parts_of(&header.notes)?);
    for ((key, stored), value) in keys.into_iter().zip(stored).zip(fields.values()) {
        let serial = stored.as_ref().map_or(Ok(next), |stored| parts_of(stored).map(|(serial, _)| serial))?;
        next = next.saturating_add(stored.is_none().into());
        changes.insert(key, Some(numbered(serial, value)));
    }
    header.notes = numbered(next, b"");
    header.elements.update(source, changes).await.map(drop)
}

//! What the user's key holds.

use bytes::Bytes;
use gmu_engine::{Deadline, Key, Kind, Value};

use crate::encoding::{push_string, take_string};
use crate::tree::Tree;
use crate::{Error, Id, Source, Write};

/// Its bytes are the id, the two trees and then the notes.
pub struct Header {
    key: Key,
    kind: Kind,
    deadline: Option<Deadline>,
    /// Only a collection with pages has one.
    id: Option<Id>,
    pub elements: Tree,
    /// The scores of a sorted set by member, or the groups of a stream. The other types leave it empty.
    pub index: Tree,
    /// Whatever else its type needs.
    pub notes: Bytes,
}

impl Header {
    pub fn new(kind: Kind, key: Key, deadline: Option<Deadline>) -> Self {
        let (id, elements, index, notes) = Default::default();
        Self { key, kind, deadline, id, elements, index, notes }
    }

    pub fn open(kind: Kind, key: Key, value: Option<Value>) -> Result<Self, Error> {
        let Some(Value { bytes, kind: found, deadline }) = value else {
            return Ok(Self::new(kind, key, None));
        };
        if found != kind {
            return Err(Error::WrongKind);
        }
        let mut rest = &bytes[..];
        let id = Id::decode(take_string(&mut rest)?);
        let elements = Tree::decode(&bytes, &mut rest, id.map(|id| (id, 0)))?;
        let index = Tree::decode(&bytes, &mut rest, id.map(|id| (id, 1)))?;
        Ok(Self { key, kind, deadline, id, elements, index, notes: bytes.slice_ref(rest) })
    }

    pub fn close(self) -> Vec<Write> {
        let has_pages = self.elements.has_pages() || self.index.has_pages();
        let id = has_pages.then(|| self.id.unwrap_or_else(|| Id::new(&self.key)));
        let mut bytes = Vec::with_capacity(64 + self.elements.root_bytes() + self.index.root_bytes());
        push_string(&mut bytes, &id.map(Id::encode).unwrap_or_default());
        self.elements.encode(&mut bytes);
        self.index.encode(&mut bytes);
        bytes.extend_from_slice(&self.notes);
        let value = Value { bytes: bytes.into(), kind: self.kind, deadline: self.deadline };
        let stays = self.elements.len() > 0 || self.kind == Kind::Stream;
        let mut writes = vec![(self.key.clone(), stays.then_some(value))];
        match (self.id, id) {
            (None, Some(new)) => writes.push(new.owned_by(&self.key)),
            (Some(old), None) => writes.push((old.owner_key(), None)),
            _ => {}
        }
        if let Some(id) = id.or(self.id) {
            writes.extend(self.elements.into_writes(id, 0).chain(self.index.into_writes(id, 1)));
        }
        writes
    }
}

impl Id {
    /// The id in a value of any kind, if it is a collection with pages.
    pub fn of(value: &Value) -> Option<Self> {
        match value.kind {
            Kind::String | Kind::Hash => None,
            Kind::PagedHash | Kind::List | Kind::Set | Kind::SortedSet | Kind::Stream => {
                Self::decode(take_string(&mut &value.bytes[..]).ok()?)
            }
        }
    }
}

/// The writes that put a value of any kind under a new key. The caller must delete the old key.
pub fn rename(value: Value, to: Key) -> Vec<Write> {
    let owner = Id::of(&value).map(|id| id.owned_by(&to));
    [(to, Some(value))].into_iter().chain(owner).collect()
}

/// The writes that put a copy of a value of any kind under another key, with pages of its own.
pub async fn copy(source: &mut impl Source, value: Value, to: Key) -> Result<Vec<Write>, Error> {
    if Id::of(&value).is_none() {
        return Ok(vec![(to, Some(value))]);
    }
    let mut header = Header::open(value.kind, to, Some(value))?;
    header.elements.detach(source).await?;
    header.index.detach(source).await?;
    Ok(Header { id: None, ..header }.close())
}

/// A write of a backup, with the id of its collection changed by a salt.
///
/// The cluster that is restored into may have had these very ids, and the sweeper relies on a dead id staying dead.
pub fn renumber((key, mut value): Write, salt: u64) -> Result<Write, Error> {
    if key.is_of_collection() {
        return Ok((Id::salted_key(&key, salt).ok_or(Error::Damaged)?, value));
    }
    if let Some(header) = &mut value
        && let Some(id) = Id::of(header)
    {
        let (mut rest, mut bytes) = (&header.bytes[..], Vec::new());
        take_string(&mut rest)?;
        push_string(&mut bytes, &id.salted(salt).encode());
        header.bytes = [&bytes, rest].concat().into();
    }
    Ok((key, value))
}

//! The entries of the embedded store. `docs/internals/storage.md` describes them.
//!
//! These types are the disk format, which is why they do not reuse the engine's. A new kind of entry is written
//! only once the cluster has the version that added it.

use std::sync::Arc;

use bytes::Bytes;
use gmu_engine::node::{Change, CommitId, DiskId, Epoch, NodeId, PartitionId, Position, Record};
use gmu_engine::{Deadline, Key, Kind, Stored, Value, VersionId};
use serde::{Deserialize, Serialize};

use crate::stored_view;

/// The first byte of an entry's key says what it is.
pub const DATA: u8 = b'k';
const RECORD: u8 = b'r';
const VIEW: u8 = b'v';
/// Since format 2, like the next.
const POSITION: u8 = b'p';
const REMEMBERED: u8 = b'w';
pub const VIEW_KEY: &[u8] = &[VIEW];
pub const STATE_KEY: &[u8] = b"s";
pub const UNUSED_KEY: &[u8] = b"-";

/// The flags in the first byte of a value.
const IS_HASH: u8 = 1;
const HAS_DEADLINE: u8 = 2;

/// Written with every group of changes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct State {
    /// The incarnation.
    pub disk: u64,
    /// How many groups have been written.
    pub sequence: u64,
    /// The engine's checksum of the keys and their versions.
    pub digest: u64,
    /// Set while writes are acknowledged before they are synced: the kernel's boot that caches them.
    pub unsynced_in_boot: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct StoredRecord {
    partitions: Vec<u8>,
    /// None once it has committed.
    writes: Option<Vec<(Bytes, Option<Bytes>)>>,
    place: u64,
}

/// What one entry holds.
pub enum Entry {
    State(State),
    Change(Change),
}

impl State {
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_stdvec(self).expect("the state has no unsized part")
    }
}

/// The entry that a change sets or removes.
pub fn key_of(change: &Change) -> Vec<u8> {
    match change {
        Change::Put(key, _) | Change::Delete(key) => key_entry(key),
        Change::Record(id, _) | Change::Forget(id) => [
            &[RECORD, id.coordinator.index() as u8][..],
            &id.epoch.0.to_be_bytes(),
            &id.sequence.to_be_bytes(),
        ]
        .concat(),
        Change::View(_) => vec![VIEW],
        Change::Position(_) => vec![POSITION],
        Change::Remember(node, ..) => vec![REMEMBERED, node.index() as u8],
    }
}

/// None if the change removes its entry.
pub fn value_of(change: &Change) -> Option<Vec<u8>> {
    match change {
        Change::Put(_, stored) => Some(encode_stored(stored)),
        Change::Record(_, record) => Some(encode_record(record)),
        Change::View(view) => Some(stored_view::encode(view).into_bytes()),
        Change::Position(at) => Some(encode_numbers([at.epoch.0, at.batches])),
        Change::Remember(_, disk, at) => Some(encode_numbers([disk.0, at.epoch.0, at.batches])),
        Change::Delete(_) | Change::Forget(_) => None,
    }
}

pub fn decode(key: &[u8], value: &[u8]) -> Option<Entry> {
    let change = match key {
        STATE_KEY => return postcard::from_bytes(value).ok().map(Entry::State),
        [DATA, key @ ..] => Change::Put(Key::decode(key)?, decode_stored(value)?),
        [RECORD, coordinator, numbers @ ..] => {
            let [epoch, sequence] = decode_numbers(numbers)?;
            let id =
                CommitId { epoch: Epoch(epoch), coordinator: NodeId::new((*coordinator).into())?, sequence };
            Change::Record(id, decode_record(value)?)
        }
        [VIEW] => Change::View(Arc::new(stored_view::decode(value).ok()?)),
        [POSITION] => {
            let [epoch, batches] = decode_numbers(value)?;
            Change::Position(Position { epoch: Epoch(epoch), batches })
        }
        &[REMEMBERED, node] => {
            let [disk, epoch, batches] = decode_numbers(value)?;
            Change::Remember(
                NodeId::new(node.into())?,
                DiskId(disk),
                Position { epoch: Epoch(epoch), batches },
            )
        }
        _ => return None,
    };
    Some(Entry::Change(change))
}

fn encode_numbers<const N: usize>(numbers: [u64; N]) -> Vec<u8> {
    numbers.map(u64::to_be_bytes).concat()
}

fn decode_numbers<const N: usize>(encoded: &[u8]) -> Option<[u64; N]> {
    let (numbers, []) = encoded.as_chunks() else { return None };
    <[_; N]>::try_from(numbers).ok().map(|numbers| numbers.map(u64::from_be_bytes))
}

/// The store's key for a user's key.
pub fn key_entry(key: &Key) -> Vec<u8> {
    [&[DATA], key.encoded()].concat()
}

/// The store's value for a key's value and version.
pub fn encode_stored(stored: &Stored) -> Vec<u8> {
    encode_value(&stored.version.0.to_be_bytes(), &stored.value)
}

/// None if the bytes are damaged.
pub fn decode_stored(encoded: &[u8]) -> Option<Stored> {
    let (version, value) = encoded.split_first_chunk()?;
    Some(Stored { value: decode_value(value)?, version: VersionId(u64::from_be_bytes(*version)) })
}

fn encode_value(before: &[u8], value: &Value) -> Vec<u8> {
    let kind = match value.kind {
        Kind::String => 0,
        Kind::Hash => IS_HASH,
    };
    match value.deadline.map(|deadline| deadline.unix_millis().to_be_bytes()) {
        Some(deadline) => [before, &[kind | HAS_DEADLINE], &deadline, &value.bytes].concat(),
        None => [before, &[kind], &value.bytes].concat(),
    }
}

fn decode_value(encoded: &[u8]) -> Option<Value> {
    let (&flags, mut bytes) = encoded.split_first().filter(|&(&flags, _)| flags <= IS_HASH | HAS_DEADLINE)?;
    let deadline = match flags & HAS_DEADLINE {
        0 => None,
        _ => Some(Deadline::at(u64::from_be_bytes(bytes.split_off(..8)?.try_into().ok()?))),
    };
    let kind = if flags & IS_HASH == 0 { Kind::String } else { Kind::Hash };
    Some(Value { bytes: Bytes::copy_from_slice(bytes), kind, deadline })
}

fn encode_record(record: &Record) -> Vec<u8> {
    let (partitions, writes, place) = match record {
        Record::Prepared { partitions, writes, place } => (partitions, Some(writes), *place),
        Record::Committed { partitions } => (partitions, None, 0),
    };
    let write = |(key, value): &(Key, Option<Value>)| {
        (Bytes::copy_from_slice(key.encoded()), value.as_ref().map(|value| encode_value(&[], value).into()))
    };
    let stored = StoredRecord {
        partitions: partitions.iter().map(|partition| partition.0).collect(),
        writes: writes.map(|writes| writes.iter().map(write).collect()),
        place,
    };
    postcard::to_stdvec(&stored).expect("a record has no unsized part")
}

fn decode_record(value: &[u8]) -> Option<Record> {
    let stored: StoredRecord = postcard::from_bytes(value).ok()?;
    let partitions = stored.partitions.into_iter().map(PartitionId).collect();
    let Some(writes) = stored.writes else { return Some(Record::Committed { partitions }) };
    let write = |(key, value): (Bytes, Option<Bytes>)| match value {
        Some(value) => Some((Key::decode(&key)?, Some(decode_value(&value)?))),
        None => Some((Key::decode(&key)?, None)),
    };
    let writes = writes.into_iter().map(write).collect::<Option<_>>()?;
    Some(Record::Prepared { partitions, writes, place: stored.place })
}

//! The entries of the sorted store. `docs/internals/storage.md` describes them.
//!
//! These types are the disk format, which is why they do not reuse the engine's.

use std::sync::Arc;

use bytes::Bytes;
use gmu_engine::node::{Change, CommitId, DiskId, Epoch, NodeId, PartitionId, Position, Record};
use gmu_engine::{Deadline, Key, Kind, Stored, Value, VersionId};
use serde::{Deserialize, Serialize};

use crate::contents::State;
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

const KINDS: [Kind; 7] =
    [Kind::String, Kind::Hash, Kind::PagedHash, Kind::List, Kind::Set, Kind::SortedSet, Kind::Stream];
/// A flag in the first byte of a value. The other bits give its kind.
const HAS_DEADLINE: u8 = 2;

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

pub fn encode_state(state: &State) -> Vec<u8> {
    postcard::to_stdvec(state).expect("the state has no unsized part")
}

/// The entry of the notes that a change sets, or else removes. None if the change is about a key alone.
pub fn note_entry(change: &Change) -> Option<(Vec<u8>, Option<Vec<u8>>)> {
    Some(match change {
        Change::Put(..) | Change::Delete(_) | Change::Flush(_) => return None,
        Change::Record(id, record) => (record_entry(*id), Some(encode_record(record))),
        // The caller knows the partitions, and writes the record that takes this one's place.
        Change::Apply { id, .. } | Change::Forget(id) => (record_entry(*id), None),
        Change::View(view) => (vec![VIEW], Some(stored_view::encode(view).into_bytes())),
        Change::Position(at) => (vec![POSITION], Some(encode_numbers([at.epoch.0, at.batches]))),
        Change::Remember(node, disk, at) => {
            (vec![REMEMBERED, node.index() as u8], Some(encode_numbers([disk.0, at.epoch.0, at.batches])))
        }
    })
}

fn record_entry(id: CommitId) -> Vec<u8> {
    [&[RECORD, id.coordinator.index() as u8][..], &encode_numbers([id.epoch.0, id.sequence])].concat()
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

/// Format 1 has only the first two. The others leave the bit of [`HAS_DEADLINE`] free.
fn flags_of(kind: Kind) -> u8 {
    match kind {
        Kind::String => 0,
        Kind::Hash => 1,
        Kind::PagedHash => 4,
        Kind::List => 8,
        Kind::Set => 12,
        Kind::SortedSet => 16,
        Kind::Stream => 20,
    }
}

fn encode_value(before: &[u8], value: &Value) -> Vec<u8> {
    let kind = flags_of(value.kind);
    match value.deadline.map(|deadline| deadline.unix_millis().to_be_bytes()) {
        Some(deadline) => [before, &[kind | HAS_DEADLINE], &deadline, &value.bytes].concat(),
        None => [before, &[kind], &value.bytes].concat(),
    }
}

fn decode_value(encoded: &[u8]) -> Option<Value> {
    let (&flags, mut bytes) = encoded.split_first()?;
    let deadline = match flags & HAS_DEADLINE {
        0 => None,
        _ => Some(Deadline::at(u64::from_be_bytes(bytes.split_off(..8)?.try_into().ok()?))),
    };
    let kind = KINDS.into_iter().find(|&kind| flags_of(kind) == flags & !HAS_DEADLINE)?;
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

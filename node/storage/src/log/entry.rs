//! The entries of segments and checkpoints, in postcard's encoding. `docs/internals/storage.md` describes them.
//!
//! These types are the disk format, which is why they do not reuse the engine's. A new variant goes at the end, and is
//! written only once the cluster has the version that added it.

use std::sync::Arc;

use bytes::Bytes;
use gmu_engine::node::{
    Change, CommitId, DiskId, Epoch, NodeId, PartitionId, PartitionSet, Position, Record,
};
use gmu_engine::{Databases, Deadline, Key, Kind, Stored, Value, VersionId};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::contents::State;
use crate::error::LoadError;
use crate::stored_view;

/// No disk has written so many, and the numbers of further groups could overflow.
const MOST_GROUPS: u64 = 1 << 62;

/// An epoch, a coordinator and a sequence.
type Commit = (u64, u8, u64);
type Partitions = SmallVec<[u8; 16]>;

#[derive(Serialize, Deserialize)]
pub(super) enum Entry {
    /// The last of each group, and of a checkpoint.
    End(State),
    Put {
        key: Key,
        version: [u8; 8],
        value: StoredValue,
    },
    Delete(Key),
    Prepared {
        id: Commit,
        partitions: Partitions,
        place: u64,
        writes: Vec<(Key, Option<StoredValue>)>,
    },
    Applied {
        id: Commit,
        version: [u8; 8],
        clock: SmallVec<[u64; 4]>,
    },
    Committed {
        id: Commit,
        partitions: Partitions,
    },
    Forget(Commit),
    /// In the same JSON as in the view store.
    View(Bytes),
    Position {
        epoch: u64,
        batches: u64,
    },
    Remember {
        node: u8,
        disk: u64,
        epoch: u64,
        batches: u64,
    },
    /// One bit for each database, from the lowest.
    Flush(u16),
}

#[derive(Serialize, Deserialize)]
pub(super) struct StoredValue {
    kind: StoredKind,
    deadline_unix_millis: Option<u64>,
    bytes: Bytes,
}

#[derive(Serialize, Deserialize)]
enum StoredKind {
    String,
    Hash,
    PagedHash,
    List,
    Set,
    SortedSet,
    Stream,
}

/// What one entry says.
pub(super) enum Meaning {
    End(State),
    Change(Change),
}

impl Entry {
    pub fn of(change: &Change) -> Self {
        let commit = |id: &CommitId| (id.epoch.0, id.coordinator.index() as u8, id.sequence);
        let list = |partitions: &PartitionSet| partitions.iter().map(|partition| partition.0).collect();
        match change {
            Change::Put(key, Stored { value, version }) => {
                Self::Put { key: key.clone(), version: version.0.to_be_bytes(), value: value.into() }
            }
            Change::Delete(key) => Self::Delete(key.clone()),
            Change::Record(id, Record::Prepared { partitions, writes, place }) => Self::Prepared {
                id: commit(id),
                partitions: list(partitions),
                place: *place,
                writes: writes
                    .iter()
                    .map(|(key, value)| (key.clone(), value.as_ref().map(Into::into)))
                    .collect(),
            },
            Change::Apply { id, version, clock } => Self::Applied {
                id: commit(id),
                version: version.0.to_be_bytes(),
                clock: clock.as_slice().into(),
            },
            Change::Record(id, Record::Committed { partitions }) => {
                Self::Committed { id: commit(id), partitions: list(partitions) }
            }
            Change::Flush(databases) => Self::Flush(databases.0),
            Change::Forget(id) => Self::Forget(commit(id)),
            Change::View(view) => Self::View(stored_view::encode(view).into()),
            Change::Position(at) => Self::Position { epoch: at.epoch.0, batches: at.batches },
            Change::Remember(node, disk, at) => Self::Remember {
                node: node.index() as u8,
                disk: disk.0,
                epoch: at.epoch.0,
                batches: at.batches,
            },
        }
    }

    /// Takes the first entry off some that are encoded.
    pub fn read(encoded: &mut &[u8]) -> Result<Meaning, LoadError> {
        let undecodable = || LoadError::damaged("an entry does not decode");
        let (entry, rest) = postcard::take_from_bytes::<Self>(encoded).map_err(|_| undecodable())?;
        *encoded = rest;
        // The view tells the format too, in case the label was deleted and made again.
        if let Self::View(view) = &entry
            && let Some(format) = stored_view::format_of(view).ok().filter(|format| !format.is_supported())
        {
            return Err(LoadError::TooNew(format));
        }
        entry.meaning().ok_or_else(undecodable)
    }

    fn meaning(self) -> Option<Meaning> {
        let commit = |(epoch, coordinator, sequence): Commit| {
            Some(CommitId { epoch: Epoch(epoch), coordinator: NodeId::new(coordinator.into())?, sequence })
        };
        let set = |partitions: Partitions| partitions.into_iter().map(PartitionId).collect();
        let version_of = |bytes| VersionId(u64::from_be_bytes(bytes));
        Some(Meaning::Change(match self {
            Self::End(state) => return (state.sequence < MOST_GROUPS).then_some(Meaning::End(state)),
            Self::Put { key, version, value } => {
                Change::Put(key, Stored { value: value.into(), version: version_of(version) })
            }
            Self::Delete(key) => Change::Delete(key),
            Self::Prepared { id, partitions, place, writes } => {
                let writes = writes.into_iter().map(|(key, value)| (key, value.map(Into::into))).collect();
                Change::Record(commit(id)?, Record::Prepared { partitions: set(partitions), writes, place })
            }
            Self::Applied { id, version, clock } => {
                Change::Apply { id: commit(id)?, version: version_of(version), clock: clock[..].into() }
            }
            Self::Committed { id, partitions } => {
                Change::Record(commit(id)?, Record::Committed { partitions: set(partitions) })
            }
            Self::Flush(bits) => Change::Flush(Databases(bits)),
            Self::Forget(id) => Change::Forget(commit(id)?),
            Self::View(view) => Change::View(Arc::new(stored_view::decode(&view).ok()?)),
            Self::Position { epoch, batches } => Change::Position(Position { epoch: Epoch(epoch), batches }),
            Self::Remember { node, disk, epoch, batches } => {
                let position = Position { epoch: Epoch(epoch), batches };
                Change::Remember(NodeId::new(node.into())?, DiskId(disk), position)
            }
        }))
    }
}

impl From<&Value> for StoredValue {
    fn from(value: &Value) -> Self {
        let kind = match value.kind {
            Kind::String => StoredKind::String,
            Kind::Hash => StoredKind::Hash,
            Kind::PagedHash => StoredKind::PagedHash,
            Kind::List => StoredKind::List,
            Kind::Set => StoredKind::Set,
            Kind::SortedSet => StoredKind::SortedSet,
            Kind::Stream => StoredKind::Stream,
        };
        Self {
            kind,
            deadline_unix_millis: value.deadline.map(Deadline::unix_millis),
            bytes: value.bytes.clone(),
        }
    }
}

impl From<StoredValue> for Value {
    fn from(stored: StoredValue) -> Self {
        let kind = match stored.kind {
            StoredKind::String => Kind::String,
            StoredKind::Hash => Kind::Hash,
            StoredKind::PagedHash => Kind::PagedHash,
            StoredKind::List => Kind::List,
            StoredKind::Set => Kind::Set,
            StoredKind::SortedSet => Kind::SortedSet,
            StoredKind::Stream => Kind::Stream,
        };
        Self { kind, deadline: stored.deadline_unix_millis.map(Deadline::at), bytes: stored.bytes }
    }
}

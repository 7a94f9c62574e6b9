//! What a node keeps on its disk, and what it finds there when it starts.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::clock::VectorClock;
use crate::database::Databases;
use crate::ids::{CommitId, DiskId, NodeId, Position, VersionId};
use crate::key::Key;
use crate::sets::PartitionSet;
use crate::store::{Store, Usage};
use crate::version::{Stored, Write};
use crate::view::View;

/// What a node found on its disk.
pub struct Recovered {
    /// The disk's incarnation.
    pub disk: DiskId,
    /// False if a power cut may have taken writes that were reported as synced.
    pub complete: bool,
    /// From the last [`Change::View`].
    pub view: Option<View>,
    /// From [`Change::Apply`], [`Change::Put`], [`Change::Delete`] and [`Change::Flush`].
    pub store: Store,
    /// From [`Change::Record`] and [`Change::Forget`].
    pub records: BTreeMap<CommitId, Record>,
    /// From the last [`Change::Position`].
    pub position: Position,
    /// From [`Change::Remember`].
    pub remembered: BTreeMap<NodeId, (DiskId, Position)>,
}

impl Recovered {
    /// A disk with nothing on it.
    pub fn blank(disk: DiskId) -> Self {
        let (view, store, records, position, remembered) = Default::default();
        Self { disk, complete: true, view, store, records, position, remembered }
    }
}

/// Changes to the disk.
#[derive(Debug)]
pub struct Batch {
    /// In order. There may be none, if only a sync is wanted.
    pub changes: Vec<Change>,
    /// What to report in [`Input::Synced`](super::Input::Synced).
    pub batch_id: BatchId,
    /// How soon and how surely.
    pub urgency: Urgency,
    /// What the store holds after them.
    pub usage: Usage,
}

/// Numbers a node's batches of writes, in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct BatchId(pub(super) u64);

/// Who waits for a write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// Nobody. A later batch will ask for the sync.
    #[default]
    Lazy,
    /// A commit: sync as the durability setting says.
    Commit,
    /// A view change: sync, whatever that setting says.
    Durable,
}

/// One change to the disk.
#[derive(Clone, Debug)]
pub enum Change {
    /// A key's newest value, as a copy of its partition brought it. No client has written it just now.
    Put(Key, Stored),
    /// A key is absent, because a copy lacks it or its partition has moved away. No client has deleted it just now.
    Delete(Key),
    /// The state of a commit.
    Record(CommitId, Record),
    /// The writes in a commit's [`Record::Prepared`] take effect, and the record becomes [`Record::Committed`].
    Apply {
        /// Which commit.
        id: CommitId,
        /// The version that its writes get.
        version: VersionId,
        /// Its clock, which is empty if a barrier decided it.
        clock: VectorClock,
    },
    /// A commit needs no record any more.
    Forget(CommitId),
    /// The node is a member of this view. From here on the disk counts as complete.
    View(Arc<View>),
    /// How far the disk has come with this batch. Since version 2, like the rest.
    Position(Position),
    /// How far another node's disk was heard to have come.
    Remember(NodeId, DiskId, Position),
    /// These databases have no keys any more.
    Flush(Databases),
}

/// What a participant keeps on disk about a commit.
#[derive(Clone, Debug, PartialEq)]
pub enum Record {
    /// It voted yes.
    Prepared {
        /// Every partition that the transaction touches, on any node.
        partitions: PartitionSet,
        /// This node's share of the writes.
        writes: Vec<Write>,
        /// Orders the prepared commits of one key. Only under TOM can there be several.
        place: u64,
    },
    /// It has applied the commit, and some other participant may not have.
    Committed {
        /// As above.
        partitions: PartitionSet,
    },
}

impl Record {
    pub(crate) fn partitions(&self) -> PartitionSet {
        let (Self::Prepared { partitions, .. } | Self::Committed { partitions }) = self;
        *partitions
    }
}

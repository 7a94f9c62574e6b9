//! What goes into a node and what comes out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use gmu_intent::{CacheSettings, ClusterVersion, Strategy};

use crate::ids::{ClusterId, CommitId, DiskId, Epoch, NodeId, Party, Position, SubscriberId, VersionId};
use crate::key::Key;
use crate::membership::{Goal, Pace, Record, View};
use crate::message::{Age, Answer, CommitRequest, Envelope, Read, Refusal};
use crate::protocol::Reader;
use crate::store::{Store, Usage};
use crate::version::Stored;
use crate::{Error, Session};

/// The settings of a running node. Any but `volatile` and `newest_version` may change.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// Who should hold what.
    pub goal: Goal,
    /// How long a member may stay away before others take over its partitions.
    pub replace_after: Duration,
    /// Partitions that were lost by this epoch start again, empty.
    pub accept_data_loss: Option<Epoch>,
    /// There is no disk, so the node asks for no writes.
    pub volatile: bool,
    /// The cache of remote keys.
    pub cache: CacheSettings,
    /// Past this the node refuses to store more.
    pub data_limit_bytes: u64,
    /// Past this it collects old versions before their time.
    pub garbage_limit_bytes: u64,
    /// The disk has room for deletes only.
    pub disk_full: bool,
    /// The highest cluster version that it supports. Only the simulator has nodes that stop short of the newest.
    pub newest_version: ClusterVersion,
    /// The cluster's version must not rise.
    pub hold_version: bool,
}

impl Settings {
    /// How often the node wants [`Input::Tick`].
    pub fn tick_interval(&self) -> Duration {
        let usual = (Pace::of(&self.goal).heartbeat() / 4).min(self.cache.max_staleness / 4);
        let batched = if self.cache.strategy == Strategy::Batch { self.cache.batch_interval } else { usual };
        let lock_wait = Some(self.goal.rules.lock_wait() / 2).filter(|wait| !wait.is_zero());
        usual.min(batched).min(lock_wait.unwrap_or(usual)).max(Duration::from_millis(1))
    }
}

/// What a node found on its disk.
pub struct Recovered {
    /// The disk's incarnation.
    pub disk: DiskId,
    /// False if a power cut may have taken writes that were reported as synced.
    pub complete: bool,
    /// From the last [`Change::View`].
    pub view: Option<View>,
    /// From [`Change::Put`] and [`Change::Delete`].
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

/// Something that happens to a node.
pub enum Input {
    /// Time has passed.
    Tick,
    /// A peer sent this.
    Message(Party, Envelope),
    /// A transaction needs something. It gets exactly one [`Output::Respond`].
    Request(RequestId, Request),
    /// Every [`Output::Write`] up to this mark is as safe as it asked to be.
    Synced(Mark),
    /// What the view store holds after an [`Output::FetchView`] or an [`Output::ProposeView`].
    ViewStored(Option<Arc<View>>),
    /// The view store did not answer one of those.
    ViewStoreFailed,
    /// The settings have changed.
    Settings(Box<Settings>),
    /// The process will soon end, so subscribers should have others coordinate their commits.
    Retire,
    /// The process is about to end. The others should go on without it, and without waiting.
    Leave,
}

/// Something that a node wants done.
pub enum Output {
    /// Send this to a peer, or drop it.
    Send(Party, Envelope),
    /// Store these changes, all or none, after those before.
    Write(Batch),
    /// Answer a request.
    Respond(RequestId, Response),
    /// Read the view store.
    FetchView,
    /// Store a view, unless the store holds another than the one that it replaces.
    ProposeView {
        /// The new view.
        view: Arc<View>,
        /// Zero for an empty store.
        replaces: Epoch,
    },
    /// The node has taken up this view, as a member or not.
    Installed(Arc<View>),
    /// Its epoch has opened, and transactions read through this.
    Opened(Arc<Reader>),
    /// The view store belongs to another cluster than the disk does. The node must stop.
    ForeignCluster,
}

/// Changes to the disk.
#[derive(Debug)]
pub struct Batch {
    /// In order. There may be none, if only a sync is wanted.
    pub changes: Vec<Change>,
    /// What to report in [`Input::Synced`].
    pub mark: Mark,
    /// How soon and how surely.
    pub urgency: Urgency,
    /// What the store holds after them.
    pub usage: Usage,
}

/// A place in the series of a node's writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark(pub(super) u64);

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
    /// A key's newest value.
    Put(Key, Stored),
    /// A key is absent.
    Delete(Key),
    /// The state of a commit.
    Record(CommitId, Record),
    /// A commit needs no record any more.
    Forget(CommitId),
    /// The node is a member of this view. From here on the disk counts as complete.
    View(Arc<View>),
    /// How far the disk has come with this batch. Since version 2, like the next.
    Position(Position),
    /// How far another node's disk was heard to have come.
    Remember(NodeId, DiskId, Position),
}

/// The driver's name for a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub u64);

/// Who waits for a response.
#[derive(Clone, Copy)]
pub(crate) enum Caller {
    Local(RequestId),
    /// With its own number for the commit that it forwarded.
    Subscriber(SubscriberId, u64),
}

impl Caller {
    pub fn local(self) -> Option<RequestId> {
        match self {
            Self::Local(id) => Some(id),
            Self::Subscriber(..) => None,
        }
    }
}

impl From<RequestId> for Caller {
    fn from(id: RequestId) -> Self {
        Self::Local(id)
    }
}

/// What a transaction asks of its node. Drivers only pass it on.
pub struct Request(pub(crate) Need);

pub(crate) enum Need {
    /// A reader of this epoch or a later one.
    Reader(Epoch),
    /// Fails if this epoch has ended.
    Task((ClusterId, Epoch), Task),
}

pub(crate) enum Task {
    Read { source: NodeId, read: Read },
    Commit(Box<CommitRequest>),
    Release { source: NodeId, age: Age, keys: Vec<Key> },
}

/// The answer to a [`Request`].
#[allow(missing_docs, reason = "the names say enough")]
pub enum Response {
    Reader(Arc<Reader>),
    Read(Answer),
    Committed { version: VersionId, session: Session },
    Refused(Refusal),
    Failed(Error),
    Done,
}

impl From<Error> for Response {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

//! What a transaction asks of its node, and the answers.

use std::sync::Arc;

use crate::ids::{ClusterId, Epoch, NodeId, Party, SubscriberId, VersionId};
use crate::key::Key;
use crate::message::{Age, Answer, CommitRequest, ReadRequest, Refusal};
use crate::reader::EpochReader;
use crate::version::Write;
use crate::{Error, Session};

/// The driver's name for a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub u64);

/// Names a bundle of requests that another node has sent.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct BundleId {
    pub(crate) epoch: Epoch,
    pub(crate) sender: Party,
    pub(crate) number: u64,
}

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

impl Request {
    /// What it writes, if it is a commit. A key with no value is deleted.
    pub fn writes(&self) -> &[Write] {
        match &self.0 {
            Need::Task(_, Task::Commit(commit)) => &commit.writes,
            _ => &[],
        }
    }
}

pub(crate) enum Need {
    /// A reader of this epoch or a later one.
    Reader(Epoch),
    /// Fails if this epoch has ended.
    Task((ClusterId, Epoch), Task),
}

pub(crate) enum Task {
    Read { source: NodeId, read: ReadRequest },
    Commit(Box<CommitRequest>),
    Release { source: NodeId, age: Age, keys: Vec<Key> },
}

/// The answer to a [`Request`].
#[allow(missing_docs, reason = "the names say enough")]
pub enum Response {
    Reader(Arc<EpochReader>),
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

//! What nodes say to each other. Any message may be lost, delayed, repeated or overtaken.
//!
//! These types are the wire format. `gmu_intent::ClusterVersion` says how to add to them.
#![allow(missing_docs, reason = "fields are described where their names do not say enough")]

mod feed;
mod leases;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use gmu_intent::{CacheSettings, ClusterVersion, since_2};
use serde::{Deserialize, Serialize};

pub(crate) use self::feed::Gathering;
pub use self::feed::{Excerpt, Inquiry, Noted, Place};
pub use self::leases::{Confirmation, Notice, Term, WantsLease};
use crate::clock::{Freshness, Snapshot, VectorClock};
use crate::database::{Census, Databases};
use crate::ids::{ClusterId, CommitId, DiskId, Epoch, PartitionId, Position, RunId, VersionId};
use crate::key::Key;
use crate::limits::MAX_TRANSACTION_KEYS;
use crate::range::Range;
use crate::sets::{NodeSet, PartitionSet};
use crate::time::Time;
use crate::value::Value;
use crate::version::{Stored, Version, Write};
use crate::view::View;
use crate::{Error, Session};

/// A message with its sender's cluster, epoch and run, by which the receiver fences it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Envelope {
    /// None until the sender knows a view.
    pub cluster: Option<ClusterId>,
    pub epoch: Epoch,
    pub run: RunId,
    pub message: Message,
    /// An invalidation that rides along. It counts as having come first.
    pub invalidation: Option<Invalidation>,
    /// How far the sender's disk has synced. Only nodes tell each other.
    #[serde(default, skip_serializing_if = "since_2::is_omitted", deserialize_with = "since_2::read")]
    pub position: Position,
    /// The version to encode it in: the cluster's, as far as the sender knows.
    #[serde(skip)]
    pub version: ClusterVersion,
    /// The highest version that the sender supports. On the wire, its link's handshake says so.
    #[serde(skip)]
    pub newest: ClusterVersion,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Heartbeat(Box<Heartbeat>),
    /// A view that is known to be stored, for a node that has an older one.
    View(Arc<View>),
    Report(Report),
    Read {
        id: u64,
        read: Arc<ReadRequest>,
    },
    ReadReply(ReadReply),
    /// Ends the reservations of a transaction that will not commit.
    Release {
        age: Age,
        keys: Vec<Key>,
    },
    Invalidate(Invalidation),
    Prepare(Arc<Prepare>),
    /// A replica's earliest place for a commit in the total order.
    Propose {
        id: CommitId,
        participants: NodeSet,
        at: u64,
    },
    /// The commit's place: the highest of the proposals.
    Order {
        id: CommitId,
        at: u64,
    },
    Vote {
        sequence: u64,
        vote: Result<VectorClock, Refusal>,
    },
    /// Asks the coordinator to abort, because an older transaction waits for this one's locks.
    Wound {
        sequence: u64,
    },
    /// Tells the coordinator that its commit waits for a lock of an older one, or holds one that it waits for.
    Wait {
        sequence: u64,
        older: CommitId,
        is_waiter: bool,
    },
    /// Commits with this clock, or aborts if there is none.
    Decide {
        sequence: u64,
        clock: Option<VectorClock>,
    },
    /// The decision is on the participant's disk.
    Applied {
        sequence: u64,
    },
    Compare(Compare),
    Difference(Difference),

    /// A subscriber's heartbeat. It says whether its cache had hits on the receiver's keys.
    Ping {
        sent_at: Time,
        has_hits: bool,
    },
    Pong {
        cache: Box<CacheSettings>,
        coordinates: bool,
        progress: Option<Progress>,
    },
    /// An open view, for a subscriber that has an older one or none.
    Welcome {
        view: Arc<View>,
        cache: Box<CacheSettings>,
    },
    /// A subscriber's commit, for the receiver to coordinate.
    Forward {
        id: u64,
        commit: Box<CommitRequest>,
    },
    Outcome {
        id: u64,
        outcome: CommitResult,
    },

    /// Asks a replica for its checksum of some keys. Since version 2, like its answer.
    Audit(Audit),
    Audited {
        id: u64,
        /// None if a commit is about to change one of the keys.
        sum: Option<u64>,
    },

    /// Revokes or renews read leases. Since version 2, like its answer.
    Notice(Notice),
    Confirm(Confirmation),
    /// The hashes of keys that the sender has read lately, so that the receiver does not evict them. Since version 2.
    Used(Vec<u32>),
}

/// What a message is for. These are the `kind` labels of `gmu_network_bytes_total`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Traffic {
    Read,
    Commit,
    Invalidation,
    Transfer,
    Control,
}

/// Which way a message goes.
#[derive(Clone, Copy)]
pub enum Direction {
    /// Out of this process.
    Sent,
    /// Into it.
    Received,
}

impl Message {
    /// Whether a client may send it: it changes nothing, and holds nobody up.
    pub fn only_reads(&self) -> bool {
        match self {
            Self::Ping { .. } | Self::Used(_) => true,
            Self::Read { read, .. } => match &read.query {
                Query::Keys { keys, reservation: None } => {
                    let is_allowed = keys.len() <= MAX_TRANSACTION_KEYS && read.wishes.is_empty();
                    is_allowed && keys.iter().all(|key| key.is_users())
                }
                Query::Proposed => true,
                _ => false,
            },
            _ => false,
        }
    }

    /// Puts the nearest error of version 1 in place of a later one, for a cache member of the first release.
    pub fn fit_first_version(&mut self) {
        if let Self::Outcome { outcome: Err(Refusal::Failed(error)), .. } = self {
            match *error {
                Error::TooFewCopies(partition) => *error = Error::PartitionUnavailable(partition),
                Error::Evicting => *error = Error::Overloaded,
                _ => {}
            }
        }
    }

    /// The values in the answer to a read, each with its version. Any other message gives none.
    pub fn values_read(&mut self) -> Vec<(VersionId, &mut Value)> {
        match self {
            Self::ReadReply(ReadReply { answer: Ok(Answer::Keys { found, .. }), .. }) => {
                found.iter_mut().filter_map(|it| Some((it.version.id, it.version.value.as_mut()?))).collect()
            }
            Self::ReadReply(ReadReply { answer: Ok(Answer::Page { rows, .. }), .. }) => {
                rows.iter_mut().map(|(_, stored)| (stored.version, &mut stored.value)).collect()
            }
            _ => Vec::new(),
        }
    }

    pub fn traffic(&self) -> Traffic {
        match self {
            Self::Heartbeat(_)
            | Self::View(_)
            | Self::Report(_)
            | Self::Ping { .. }
            | Self::Pong { .. }
            | Self::Welcome { .. }
            | Self::Used(_) => Traffic::Control,
            Self::Read { read, .. } if matches!(read.query, Query::Bundle(_)) => Traffic::Commit,
            Self::ReadReply(ReadReply { answer: Ok(Answer::Bundle(_)), .. }) => Traffic::Commit,
            Self::Read { .. } | Self::ReadReply(_) | Self::Release { .. } => Traffic::Read,
            Self::Invalidate(_) | Self::Notice(_) | Self::Confirm(_) => Traffic::Invalidation,
            Self::Prepare(_)
            | Self::Propose { .. }
            | Self::Order { .. }
            | Self::Vote { .. }
            | Self::Wait { .. }
            | Self::Wound { .. }
            | Self::Decide { .. }
            | Self::Applied { .. }
            | Self::Forward { .. }
            | Self::Outcome { .. } => Traffic::Commit,
            Self::Compare(_) | Self::Difference(_) | Self::Audit(_) | Self::Audited { .. } => {
                Traffic::Transfer
            }
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heartbeat {
    pub sent_at: Time,
    /// Grants that run of the receiver a lease, counted from that time on its own clock.
    pub lease: Option<(RunId, Time)>,
    pub standing: Standing,
    pub finished: Finished,
    /// The sender's cache had hits on the receiver's keys.
    pub has_hits: bool,
    pub progress: Option<Progress>,
    /// How far the sender remembers the receiver's disk to have come.
    #[serde(default, skip_serializing_if = "since_2::is_omitted", deserialize_with = "since_2::read")]
    pub remembered: Option<(DiskId, Position)>,
    /// How much longer somebody may want the change feed.
    #[serde(default, skip_serializing_if = "since_2::is_omitted", deserialize_with = "since_2::read")]
    pub followed_for: Option<Duration>,
    /// Only some heartbeats have it.
    #[serde(default, skip_serializing_if = "since_2::is_omitted", deserialize_with = "since_2::read")]
    pub holdings: Option<Arc<Holdings>>,
}

/// How much a node holds, so that any member can weigh the partitions when it places them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Holdings {
    /// Its memory for data.
    pub limit_bytes: u64,
    /// The memory of each partition that it has in sync, unless that is too little to matter.
    pub partitions: Vec<(PartitionId, u64)>,
}

/// How far a node's scalar clock has come.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Progress {
    /// Its highest proposal.
    pub proposed: u64,
    /// That covers all that it proposed before this time on the receiver's clock.
    pub current_at: Time,
    /// The age of the epoch, as it counts.
    pub elapsed: Duration,
}

/// What a node tells the others about itself, so that any of them can plan the next view.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Standing {
    pub disk: DiskId,
    /// The last epoch that its disk took part in. Zero on a blank disk.
    pub disk_epoch: Epoch,
    /// False if a power cut may have taken acknowledged writes from its disk.
    pub complete: bool,
    /// Every lease that an earlier run of it granted has ended.
    pub joinable: bool,
    /// It has stopped serving reads, and wants to be left out.
    pub leaving: bool,
    pub hears: NodeSet,
    /// The partitions that it has finished copying in this epoch.
    pub copied: PartitionSet,
    #[serde(default, skip_serializing_if = "since_2::is_omitted", deserialize_with = "since_2::read")]
    pub concerns: Concerns,
}

/// What a node has found wrong with itself and with others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Concerns {
    /// A peer remembers its disk further on than the disk is.
    pub is_rolled_back: bool,
    /// The partitions that its disk had in sync when it started.
    pub had: PartitionSet,
    /// Of two disks that stopped in the same epoch, the one that stopped later has the higher number.
    pub recency: u64,
    /// The partitions that it does not serve in this epoch, because their revived copies differ.
    pub differing: PartitionSet,
    /// The nodes that it hears but would rather do without, because they limp or keep failing.
    pub doubts: NodeSet,
}

/// The sender's commits of this epoch whose outcome every participant has on disk.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Finished {
    pub below: u64,
    /// In ascending order.
    pub except: Vec<u64>,
}

impl Finished {
    pub(crate) fn contains(&self, sequence: u64) -> bool {
        sequence < self.below && self.except.binary_search(&sequence).is_err()
    }
}

/// A member's part in the barrier that opens an epoch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub records: Arc<Vec<Reported>>,
    /// The sender has every verdict on its disk.
    pub settled: bool,
    /// The sender still lacks something from the receiver.
    pub asks: bool,
    /// Once it has settled: its checksum of each partition that both it and the receiver have in sync.
    #[serde(default, skip_serializing_if = "since_2::is_omitted", deserialize_with = "since_2::read")]
    pub digests: Vec<(PartitionId, u64)>,
}

/// A commit of an earlier epoch that the sender voted for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reported {
    pub id: CommitId,
    pub partitions: PartitionSet,
    pub committed: bool,
}

/// Names the span that a request belongs to. The engine only passes it on.
pub type Trace = Option<Box<str>>;

/// When a transaction first began, in Unix microseconds. It decides who waits, never what is correct.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Age(pub u64);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadRequest {
    pub snapshot: Snapshot,
    pub freshness: Freshness,
    pub query: Query,
    /// For each key, the version that the asker has already. The answer leaves out the value of such a one.
    pub known: Vec<Option<VersionId>>,
    pub trace: Trace,
    /// Whether the reader wants a lease on each key, in order. Empty if it wants none.
    #[serde(default, skip_serializing_if = "since_2::is_omitted", deserialize_with = "since_2::read")]
    pub wishes: Box<[WantsLease]>,
}

impl ReadRequest {
    pub(crate) fn new(snapshot: Snapshot, freshness: Freshness, query: Query) -> Self {
        Self { snapshot, freshness, query, known: Vec::new(), trace: None, wishes: Box::default() }
    }

    pub(crate) fn knows(&self, place: usize, version: &Version) -> bool {
        self.known.get(place) == Some(&Some(version.id))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadReply {
    pub id: u64,
    pub answer: Result<Answer, Error>,
    /// The invalidations that will name these keys when they change.
    pub series: Series,
}

/// Numbers the unbroken runs of invalidations that a node sends in one epoch. A later one replaces an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Series(pub u64);

impl Series {
    /// No invalidation is of this one.
    pub(crate) const NONE: Self = Self(0);
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Query {
    Keys {
        keys: Vec<Key>,
        reservation: Option<Reservation>,
    },
    /// The first keys of a range, in order.
    Page {
        range: Box<Range>,
        /// If not, each value comes without its bytes.
        with_bytes: bool,
    },
    /// The node's highest proposal.
    Proposed,
    /// Requests on a hot key, for its home to run. Since version 2, like its answer.
    Bundle(Bytes),
    /// Since version 2, like its answer.
    Changes(Box<Inquiry>),
    /// How many keys these partitions have in each database. Since version 2, like the next and their answers.
    Census(PartitionSet),
    /// Asks for a view that empties these databases.
    Flush(Databases),
}

/// Holds younger writers off the keys of a transaction that keeps losing, so that it cannot starve.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Reservation {
    pub age: Age,
    pub span: Duration,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    Keys {
        frozen_at: u64,
        found: Vec<Found>,
    },
    Page {
        rows: Vec<(Key, Stored)>,
        seen: VectorClock,
        resume_after: Option<Key>,
    },
    Proposed(u64),
    Bundle(Bytes),
    Changes(Box<Excerpt>),
    Census(Box<Census>),
    /// The wish for a flush has arrived.
    Noted,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Found {
    pub version: Version,
    pub validity: Validity,
    /// Grants a read lease. It is the number of the last revocation that was sent to the asker before.
    #[serde(default, skip_serializing_if = "since_2::is_omitted", deserialize_with = "since_2::read")]
    pub lease: Option<u64>,
}

impl Found {
    pub(crate) fn new(version: Version, validity: Validity) -> Self {
        Self { version, validity, lease: None }
    }
}

/// Whether a version is still its key's newest at the replica that returns it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Validity {
    /// No later version will get a stamp at or below this in the replica's entry.
    Newest { valid_to: u64 },
    /// A version with this clock has replaced it.
    Overwritten { by: VectorClock },
}

/// The keys that changed while the sender's counter went from `from` to `to`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Invalidation {
    pub series: Series,
    pub from: u64,
    pub to: u64,
    pub keys: Vec<Key>,
    /// `to` covers every commit that was acknowledged before this time on the receiver's clock.
    pub current_at: Time,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Prepare {
    pub sequence: u64,
    pub age: Age,
    pub snapshot: Snapshot,
    /// Every partition that the transaction touches, on any node.
    pub partitions: PartitionSet,
    /// The receiver's share of the keys.
    pub reads: Vec<Key>,
    pub guards: Vec<Guard>,
    pub writes: Vec<Write>,
    pub trace: Trace,
}

/// The write-skew check: a key that is written must have no version after this instant.
pub type Guard = (Key, u64);

/// A transaction that is ready to commit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CommitRequest {
    pub age: Age,
    pub snapshot: Snapshot,
    /// The session's clock and those of the versions that were read.
    pub seen: VectorClock,
    /// The keys that must not have changed since the snapshot.
    pub reads: Vec<Key>,
    pub guards: Vec<Guard>,
    pub writes: Vec<Write>,
    pub trace: Trace,
    /// It only deletes overdue keys. That needs no minimum of copies, since a lost delete is made again.
    #[serde(default, skip_serializing_if = "since_2::is_omitted", deserialize_with = "since_2::read")]
    pub only_expires: bool,
}

/// What became of a forwarded commit.
pub type CommitResult = Result<(VersionId, Session), Refusal>;

/// A vote of no.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Refusal {
    /// Versions with these clocks replaced some that were read. A retry must see them.
    Beaten(VectorClock),
    /// The receipt shows that the transaction's id was used before.
    Repeated,
    Failed(Error),
}

/// A learner's keys in `(after, through]`, as one digest each. A missing bound is the partition's end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Compare {
    pub id: u64,
    pub partition: PartitionId,
    pub after: Option<Key>,
    pub through: Option<Key>,
    pub digests: Vec<[u8; 8]>,
}

/// How the source differs from a [`Compare`], up to `through`, which may fall short of what was asked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Difference {
    pub id: u64,
    pub through: Option<Key>,
    pub rows: Vec<(Key, Stored)>,
    /// The places of the digests that match nothing.
    pub unmatched: Vec<u32>,
}

/// The keys of a partition in `(after, through]`. A missing bound is the partition's end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Audit {
    pub id: u64,
    pub partition: PartitionId,
    pub after: Option<Key>,
    pub through: Option<Key>,
}

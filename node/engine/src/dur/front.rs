//! Puts RAM-DUR behind the transaction interface.
//!
//! To a transaction, the whole cluster is one other node with a scalar clock, in an epoch that never ends. So
//! each read comes to its host as a request.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use gmu_intent::{CacheSettings, ClusterVersion, Protocol, Rules, Strategy};

use super::certifier::hash;
use super::{Fetched, Page, Update, Verdict};
use crate::clock::{SCALAR, VectorClock};
use crate::ids::{ClusterId, DiskId, Epoch, PARTITIONS, RunId, VersionId};
use crate::io::{Need, Request, Response, Task};
use crate::key::Key;
use crate::message::{Age, Answer, Excerpt, Found, Inquiry, Progress, Query, Refusal, Reservation, Validity};
use crate::range::Range;
use crate::reader::{Cache, Entries, EpochReader, Home};
use crate::sets::NodeSet;
use crate::time::Time;
use crate::version::{CommitClock, Version};
use crate::view::{Goal, Member, Replicas, View};
use crate::{Error, Session};

const EPOCH: Epoch = Epoch(1);

/// What a transaction asks for.
#[allow(missing_docs, reason = "as in the messages of the other protocols")]
pub enum Job {
    /// The count that covers every acknowledged commit.
    Current,
    Keys {
        keys: Vec<Key>,
        span: Span,
        reservation: Option<Reservation>,
    },
    Page {
        range: Box<Range>,
        with_bytes: bool,
        at: u64,
    },
    Commit(Update),
    Release(Age),
    /// Requests on a hot key, for the leader to run.
    Bundle(Bytes),
    Changes(Box<Inquiry>),
}

/// The snapshots that would do for a read.
#[derive(Clone, Copy)]
pub struct Span {
    /// The first.
    pub earliest: u64,
    /// The last.
    pub latest: u64,
}

/// Turns requests into jobs, and their results into responses.
pub struct Front(Arc<EpochReader>);

impl Front {
    /// For a member of this cluster.
    pub fn new(cluster: ClusterId) -> Self {
        let (all, epoch) = (NodeSet::only(SCALAR), EPOCH);
        let goal = Goal {
            revision: 0,
            replication_factor: 1,
            rules: Rules::of(Protocol::RamDur),
            ..Goal::default()
        };
        let members = [(SCALAR, Member { run: RunId(0), disk: DiskId(0), disk_epoch: epoch })].into();
        let partitions = vec![Replicas { in_sync: all, target: all, ..Replicas::default() }; PARTITIONS];
        let version = ClusterVersion::FIRST;
        let view = Arc::new(View {
            cluster,
            epoch,
            goal,
            placed_for: (0, all),
            members,
            partitions,
            version,
            flushed_at: Default::default(),
        });
        let cache = Cache::new(&view, Entries::new(RunId(0), 0), &no_cache(Duration::ZERO));
        Self(Arc::new(EpochReader::new(view, cache, None, None, |_| Some(SCALAR))))
    }

    /// What transactions begin with.
    pub fn reader(&self) -> &Arc<EpochReader> {
        &self.0
    }

    /// Lets cached transactions begin at a count that was current at that time.
    pub fn note_current(&self, count: u64, current_at: Time, max_staleness: Duration) {
        if self.0.cache.max_staleness() != max_staleness {
            self.0.cache.configure(&no_cache(max_staleness));
        }
        self.0.on_progress(SCALAR, &Progress { proposed: count, current_at, elapsed: Duration::ZERO });
    }

    /// A commit gets the name that `name` draws. If it read nothing, `count` stands for its snapshot.
    pub fn job(Request(need): Request, count: u64, name: impl FnOnce() -> VersionId) -> Result<Job, Error> {
        let Need::Task(_, task) = need else { return Err(Error::NotServing) };
        Ok(match task {
            Task::Read { read, .. } => {
                let span =
                    Span { earliest: read.snapshot.needs(SCALAR), latest: read.snapshot.reaches(SCALAR) };
                match read.query {
                    Query::Keys { keys, reservation } => Job::Keys { keys, span, reservation },
                    Query::Page { range, with_bytes } => Job::Page { range, with_bytes, at: span.earliest },
                    Query::Proposed => Job::Current,
                    Query::Bundle(bundle) => Job::Bundle(bundle),
                    Query::Changes(inquiry) => Job::Changes(inquiry),
                    // Its view has version 1, so no transaction asks for these.
                    Query::Census(_) | Query::Flush(_) => return Err(Error::NotServing),
                }
            }
            Task::Commit(commit) => Job::Commit(Update {
                version: name(),
                age: commit.age,
                snapshot: if commit.reads.is_empty() { count } else { commit.snapshot.reaches(SCALAR) },
                reads: commit.reads.iter().map(hash).collect(),
                writes: commit.writes,
            }),
            Task::Release { age, .. } => Job::Release(age),
        })
    }

    /// For [`Job::Current`].
    pub fn current(count: u64) -> Response {
        Response::Read(Answer::Proposed(count))
    }

    /// For [`Job::Keys`]. Each value passes as written at `at`, which fixes the snapshot there.
    pub fn keys(fetched: Vec<Fetched>, at: u64) -> Response {
        let stamp = Some(Arc::new(CommitClock { epoch: EPOCH, clock: VectorClock::scalar(at) }));
        let found = |Fetched { stored, .. }| {
            let (id, value) = stored.map(|stored| (stored.version, stored.value)).unzip();
            let version = Version { id: id.unwrap_or_default(), value, commit_clock: stamp.clone() };
            Found::new(version, Validity::Newest { valid_to: at })
        };
        Response::Read(Answer::Keys { frozen_at: at, found: fetched.into_iter().map(found).collect() })
    }

    /// For [`Job::Page`].
    pub fn page(Page { rows, resume_after }: Page, at: u64) -> Response {
        Response::Read(Answer::Page { rows, seen: VectorClock::scalar(at), resume_after })
    }

    /// For [`Job::Bundle`].
    pub fn bundle(served: Bytes) -> Response {
        Response::Read(Answer::Bundle(served))
    }

    /// For [`Job::Changes`].
    pub fn changes(excerpt: Excerpt) -> Response {
        Response::Read(Answer::Changes(excerpt.into()))
    }

    /// The leader is the home of every key.
    pub fn home(is_leader: bool) -> Home {
        if is_leader { Home::Here } else { Home::There(SCALAR) }
    }

    /// For [`Job::Commit`].
    pub fn outcome(&self, version: VersionId, verdict: Verdict) -> Response {
        match verdict {
            Verdict::Committed(count) => {
                let (cluster, clock) = (self.0.view.cluster, VectorClock::scalar(count));
                Response::Committed { version, session: Session { cluster, epoch: EPOCH, clock } }
            }
            Verdict::Beaten(count) => Response::Refused(Refusal::Beaten(VectorClock::scalar(count))),
            Verdict::Repeated => Response::Refused(Refusal::Repeated),
            Verdict::TooOld => Error::TooOld.into(),
        }
    }
}

fn no_cache(max_staleness: Duration) -> CacheSettings {
    CacheSettings { strategy: Strategy::None, max_staleness, max_bytes: 0, ..CacheSettings::default() }
}

//! The commits that one node has applied lately. It is kept in memory, and only while somebody follows the feed.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::time::Duration;

use bytes::Bytes;
use gmu_intent::Protocol;

use crate::clock::VectorClock;
use crate::database::Databases;
use crate::edit::{Cause, Edit};
use crate::ids::{ClusterId, CommitId, Epoch, NodeId, VersionId};
use crate::limits::{FEED_RETENTION, SIMPLE_BYTES};
use crate::message::{Excerpt, Gathering, Inquiry, Place, Prepare};
use crate::sets::PartitionSet;
use crate::store::Store;
use crate::time::Time;
use crate::version::Write;
use crate::view::View;

/// What an entry and each of its edits take, beside keys and values.
const ENTRY_BYTES: usize = 160;
const EDIT_BYTES: usize = 112;
/// A node passes on a little less than it has heard, or slow heartbeats could keep the journals going for ever.
const LOST_PER_HOP: Duration = Duration::from_secs(5);

pub(crate) struct Journal {
    /// Oldest first.
    epochs: VecDeque<EpochJournal>,
    wanted_until: Time,
    pub bytes: u64,
}

/// The commits of one epoch.
struct EpochJournal {
    cluster: ClusterId,
    epoch: Epoch,
    has_total_order: bool,
    entries: BTreeMap<Place, Entry>,
    /// The partitions of which it gets every commit.
    covers: PartitionSet,
    /// It may lack any commit up to here.
    lost_through: Place,
    /// The replica's `closed` when the epoch ended.
    closed: u64,
    /// A barrier has decided one of its commits, whose clock is therefore unknown here.
    has_unstamped: bool,
    /// When a later epoch opened, by which time all its commits were decided.
    finished_at: Option<Time>,
    /// The databases that the next view emptied, and when that came.
    flushed: Option<(Databases, Time)>,
}

struct Entry {
    applied_at: Time,
    edits: Box<[Edit]>,
}

impl Journal {
    pub fn new() -> Self {
        Self { epochs: VecDeque::new(), wanted_until: Time::LONG_AGO, bytes: 0 }
    }

    /// For a heartbeat, so that a node which joins keeps a journal from its first commit.
    pub fn wanted_for(&self, now: Time) -> Option<Duration> {
        (now + LOST_PER_HOP < self.wanted_until).then(|| self.wanted_until - now - LOST_PER_HOP)
    }

    pub fn want_for(&mut self, span: Duration, now: Time) {
        self.wanted_until = self.wanted_until.max(now + span.min(FEED_RETENTION));
    }

    /// The open epoch has ended.
    pub fn seal(&mut self, closed: u64) {
        self.epochs.back_mut().into_iter().for_each(|journal| journal.closed = closed);
    }

    /// Only a replica that is in sync at every barrier learns the fate of all the commits that were left open.
    pub fn on_installed(&mut self, view: &View, member: Option<NodeId>, follows_on: bool, now: Time) {
        if let Some(last) = self.epochs.back_mut().filter(|last| last.epoch.next() == view.epoch) {
            last.flushed =
                Some((view.flushed_after(last.epoch), now)).filter(|(flushed, _)| !flushed.is_empty());
        }
        let in_sync = member.filter(|_| follows_on).map(|me| view.in_sync_on(me)).unwrap_or_default();
        for journal in self.epochs.iter_mut().filter(|journal| journal.finished_at.is_none()) {
            journal.covers = journal.covers - (journal.covers - in_sync);
        }
        let Some(me) = member else { return };
        self.epochs.push_back(EpochJournal {
            cluster: view.cluster,
            epoch: view.epoch,
            has_total_order: view.goal.rules.protocol == Protocol::Tom,
            entries: BTreeMap::new(),
            covers: view.in_sync_on(me) | view.learned_by(me),
            lost_through: Place::end_of(0),
            closed: 0,
            has_unstamped: false,
            finished_at: None,
            flushed: None,
        });
    }

    /// The keys of `doubtful` partitions may yet change without a commit of this epoch.
    pub fn on_opened(&mut self, doubtful: PartitionSet, now: Time) {
        let mut epochs = self.epochs.iter_mut().rev();
        epochs.next().into_iter().for_each(|open| open.covers = open.covers - doubtful);
        epochs.for_each(|earlier| earlier.finished_at = earlier.finished_at.or(Some(now)));
    }

    /// Call it before the store has the writes.
    pub fn note(&mut self, id: CommitId, clock: &VectorClock, prepare: &Prepare, store: &Store, now: Time) {
        let entries = clock.as_slice().iter().copied();
        let (stamp, weight) = (entries.clone().max().unwrap_or(0), entries.fold(0, u64::saturating_add));
        let cause = |(key, new): &Write| {
            let old = store.shards[key.partition()].read().newest(key).value;
            Cause::of(old.as_ref(), new.as_ref(), prepare.age.0)
        };
        self.add(id, Place { stamp, weight, id: Some(id) }, &prepare.writes, cause, now);
    }

    /// For a commit that a barrier has decided. It comes last, unless it has a place in a total order.
    pub fn note_unstamped(&mut self, id: CommitId, place_in_order: u64, writes: &[Write], now: Time) {
        let Some(journal) = self.epochs.iter_mut().rfind(|journal| journal.epoch == id.epoch) else {
            return;
        };
        journal.has_unstamped = true;
        let order = journal.has_total_order.then_some(place_in_order);
        let place = Place { stamp: order.unwrap_or(u64::MAX), weight: order.unwrap_or(0), id: Some(id) };
        self.add(id, place, writes, |_| Cause::Write, now);
    }

    fn add(
        &mut self,
        id: CommitId,
        place: Place,
        writes: &[Write],
        cause: impl Fn(&Write) -> Cause,
        now: Time,
    ) {
        let journal = self.epochs.iter_mut().rfind(|journal| journal.epoch == id.epoch);
        let Some(journal) = journal.filter(|_| !writes.is_empty()) else { return };
        if now >= self.wanted_until {
            journal.lost_through = journal.lost_through.max(place);
            return;
        }
        let version = VersionId::of(journal.cluster, id);
        let writes = writes.iter().filter(|(key, _)| !key.is_receipt());
        let edits = writes.map(|write| Edit::new(detached(write), version, cause(write))).collect();
        let entry = Entry { applied_at: now, edits };
        self.bytes += entry.bytes();
        self.bytes -= journal.entries.insert(place, entry).map_or(0, |old| old.bytes());
    }

    /// Drops the oldest commits, until the rest are within the retention and fit.
    pub fn trim(&mut self, most_bytes: u64, now: Time) {
        for journal in &mut self.epochs {
            while let Some(first) = journal.entries.first_entry() {
                if self.bytes <= most_bytes && now - first.get().applied_at < FEED_RETENTION {
                    break;
                }
                journal.lost_through = journal.lost_through.max(*first.key());
                self.bytes -= first.remove().bytes();
            }
        }
        let is_spent = |journal: &mut EpochJournal| {
            journal.entries.is_empty() && journal.finished_at.is_some_and(|at| now - at >= FEED_RETENTION)
        };
        while self.epochs.pop_front_if(is_spent).is_some() {}
    }

    /// `closed` and `latest` are those of the open epoch.
    pub fn answer(&mut self, inquiry: &Inquiry, closed: u64, latest: u64, now: Time) -> Excerpt {
        self.want_for(FEED_RETENTION, now);
        let (covers, through) = (PartitionSet::default(), inquiry.after);
        let mut excerpt =
            Excerpt { covers, closed: u64::MAX, latest, commits: Vec::new(), through, flushed: None };
        let Some(journal) = self.epochs.iter().find(|it| it.epoch == inquiry.epoch) else { return excerpt };
        let (closed, last) = match journal.finished_at {
            None => (closed, closed),
            Some(_) if journal.has_unstamped => (journal.closed, u64::MAX),
            Some(_) => (u64::MAX, u64::MAX),
        };
        // The asker may have had an unstamped commit already, from a replica that knew its clock.
        if journal.has_unstamped && inquiry.passed > closed {
            return excerpt;
        }
        excerpt.closed = closed;
        excerpt.flushed = journal.flushed.map(|(databases, at)| (databases, now - at));
        if journal.lost_through <= inquiry.after {
            excerpt.covers = journal.covers;
            if !inquiry.partitions.is_empty() && inquiry.after < Place::end_of(last) {
                let mut page = Gathering::new(inquiry);
                let rest = (Bound::Excluded(inquiry.after), Bound::Included(Place::end_of(last)));
                let full_at = (journal.entries.range(rest))
                    .find(|&(&place, entry)| !page.take(place, now - entry.applied_at, &entry.edits));
                excerpt.through = full_at.map_or(Place::end_of(last), |(&place, _)| place);
                excerpt.commits = page.commits;
            }
        }
        excerpt
    }
}

impl Entry {
    fn bytes(&self) -> u64 {
        (ENTRY_BYTES + self.edits.iter().map(|edit| EDIT_BYTES + edit.bytes()).sum::<usize>()) as u64
    }
}

/// A small value may be a slice of a far larger buffer, which the journal must not keep alive.
fn detached(write: &Write) -> Write {
    let mut write = write.clone();
    if let Some(value) = write.1.as_mut().filter(|value| value.bytes.len() <= SIMPLE_BYTES) {
        value.bytes = Bytes::copy_from_slice(&value.bytes);
    }
    write
}

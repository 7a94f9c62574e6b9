//! Follows the change feed, by merging the journals of the nodes.

use std::collections::BTreeMap;
use std::time::Duration;

use gmu_intent::ClusterVersion;

use super::host::Host;
use super::merge::{Merge, Step};
use super::snapshot_reader::{SnapshotReader, failure};
use crate::clock::Freshness;
use crate::feed::Cursor;
use crate::filter::Filter;
use crate::ids::NodeId;
use crate::io::Response;
use crate::limits::REQUEST_TIMEOUT;
use crate::message::{Answer, Excerpt, Inquiry, Place, Query};
use crate::view::View;
use crate::{Error, ErrorKind, Session};

/// How long a follower goes on trying while the cluster changes its view or lacks a node.
const PATIENCE: Duration = Duration::from_secs(6);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(20);
/// About how long a pending commit takes to be decided.
const PAUSE_FOR_COMMITS: Duration = Duration::from_millis(1);

/// The commits between two cursors.
#[derive(Clone, Debug)]
pub struct Stretch {
    /// Where it begins.
    pub start: Cursor,
    /// In order. There may be none.
    pub steps: Vec<Step>,
    /// Where it ends.
    pub cursor: Cursor,
    /// If set, the feed has given every commit that was acknowledged before this time on the follower's clock.
    pub current_at: Option<u64>,
}

impl Stretch {
    /// Whether it ends in a later epoch than it begins in.
    pub fn leaves_its_epoch(&self) -> bool {
        self.cursor.epoch > self.start.epoch
    }
}

/// A reader of the feed. It holds nothing on any node, and may go on after any error.
pub struct Follower<H: Host> {
    host: H,
    filter: Filter,
    cursor: Cursor,
    /// None after an error, and at the start of each of the cursor's epochs.
    merge: Option<Merge>,
    /// The last round left nothing that could be fetched at once.
    may_pause: bool,
}

impl<H: Host> Follower<H> {
    /// One that starts after every acknowledged commit of the filter's keys, which must all be available. A fresh
    /// snapshot that begins later has all the commits before its cursor.
    pub async fn from_now(host: H, filter: Filter) -> Result<Self, Error> {
        let deadline = host.now() + PATIENCE;
        loop {
            match Self::try_from_now(host.clone(), filter.clone()).await {
                Err(error) if may_pass(&error) && host.now() < deadline => {
                    host.sleep(PAUSE_AFTER_FAILURE).await
                }
                result => return result,
            }
        }
    }

    /// One that goes on where another has stopped, on any node.
    pub fn from_cursor(host: H, filter: Filter, cursor: Cursor) -> Self {
        Self { host, filter, cursor, merge: None, may_pause: false }
    }

    /// It stands after all that has been given.
    pub fn cursor(&self) -> Cursor {
        self.cursor
    }

    /// Gives the commits that have become complete, which may be none. If the last call has given all there was, this
    /// one first waits for `pause`.
    pub async fn next(&mut self, pause: Duration) -> Result<Stretch, Error> {
        if self.may_pause {
            self.host.sleep(pause).await;
        }
        let (deadline, mut has_looked) = (self.host.now() + PATIENCE, false);
        loop {
            match self.round().await {
                Err(error) if may_pass(&error) && self.host.now() < deadline => {
                    self.host.sleep(PAUSE_AFTER_FAILURE).await
                }
                // One round finds a commit, and the next has the other nodes pass its stamp.
                Ok(stretch)
                    if stretch.cursor == stretch.start && stretch.current_at.is_none() && !has_looked =>
                {
                    has_looked = true
                }
                result => return result,
            }
        }
    }

    async fn try_from_now(host: H, filter: Filter) -> Result<Self, Error> {
        let (reader, mut merge) = (open(&host, Session::default()).await?, Merge::default());
        // The nodes that this view leaves out may have replaced it, and committed to the partitions that it lacks.
        reader.sources_of(filter.partitions())?;
        let view = &reader.epoch_reader.view;
        let mut follower =
            Self::from_cursor(host, filter, Cursor { cluster: view.cluster, epoch: view.epoch, stamp: 0 });
        // The first round starts the journals, so each has all the commits after those that the second finds.
        follower.inquire(&reader, &merge).await?;
        merge.head = latest(&follower.inquire(&reader, &merge).await?);
        let deadline = follower.host.now() + REQUEST_TIMEOUT;
        while closed(&follower.inquire(&reader, &merge).await?) < merge.head {
            if follower.host.now() > deadline {
                return Err(Error::Timeout);
            }
            follower.host.sleep(PAUSE_FOR_COMMITS).await;
        }
        follower.cursor.stamp = merge.head;
        Ok(follower)
    }

    /// Asks each member once.
    async fn round(&mut self) -> Result<Stretch, Error> {
        let (merge, start @ Cursor { cluster, epoch, .. }) = (self.merge.take(), self.cursor);
        let reader = open(&self.host, Session { cluster, epoch, ..Session::default() }).await?;
        let is_open = epoch == reader.epoch_reader.epoch();
        let mut merge = match merge.filter(|merge| merge.view == reader.epoch_reader.epoch()) {
            Some(merge) => merge,
            None => self.choose_sources(&reader).await?,
        };
        let asked_at = self.host.unix_micros();
        let excerpts = self.inquire(&reader, &merge).await?;
        let (closed, head) = (closed(&excerpts), latest(&excerpts));
        for (node, excerpt) in excerpts {
            // If it has just dropped what was needed, another replica may still have that.
            merge.add(node, excerpt, self.host.unix_micros()).ok_or(Error::ViewChanged)?;
        }
        let (fetched, mut current_at) = (merge.fetched(), None);
        self.may_pause = is_open && fetched >= closed.min(head);
        if !is_open && fetched == u64::MAX {
            self.cursor = Cursor { cluster, epoch: epoch.next(), stamp: 0 };
        } else {
            self.cursor.stamp =
                start.stamp.max(fetched.min(closed).min(if is_open { head } else { u64::MAX }));
            current_at = is_open.then(|| merge.pass(self.cursor.stamp, head, asked_at)).flatten();
        }
        let steps = merge.take(epoch, closed, self.cursor);
        self.merge = (self.cursor.epoch == epoch).then_some(merge);
        Ok(Stretch { start, steps, cursor: self.cursor, current_at })
    }

    /// Finds a node for each partition that has all its commits after the cursor.
    async fn choose_sources(&self, reader: &SnapshotReader<H>) -> Result<Merge, Error> {
        let (view, excerpts) = (&reader.epoch_reader.view, self.inquire(reader, &Merge::default()).await?);
        let mut merge = Merge::new(view.epoch, latest(&excerpts));
        if self.cursor.epoch == view.epoch && self.cursor.stamp > merge.head {
            return Err(Error::BadCursor);
        }
        for partition in self.filter.partitions().iter() {
            let covers = |node: &NodeId| excerpts.get(node).is_some_and(|it| it.covers.contains(partition));
            let usual = reader.epoch_reader.source(partition)?;
            let node = [usual].into_iter().chain(excerpts.keys().copied()).find(covers);
            merge.assign(partition, node.ok_or(Error::CursorTooOld)?, self.cursor.stamp);
        }
        Ok(merge)
    }

    async fn inquire(
        &self,
        reader: &SnapshotReader<H>,
        merge: &Merge,
    ) -> Result<BTreeMap<NodeId, Excerpt>, Error> {
        let Cursor { epoch, stamp, .. } = self.cursor;
        let ask = |node| {
            let (after, partitions) =
                merge.wanted_of(node).unwrap_or((Place::end_of(stamp), Default::default()));
            let filter = if partitions.is_empty() { Filter::Names } else { self.filter.clone() };
            let inquiry = Inquiry { epoch, passed: stamp, after, reach: merge.head, partitions, filter };
            (node, reader.ask(node, Query::Changes(inquiry.into())))
        };
        let mut excerpts = BTreeMap::new();
        for (node, reply) in Vec::from_iter(reader.epoch_reader.view.member_set().iter().map(ask)) {
            match reply.await {
                Response::Read(Answer::Changes(excerpt)) => excerpts.insert(node, *excerpt),
                other => return Err(failure(other)),
            };
        }
        Ok(excerpts)
    }
}

async fn open<H: Host>(host: &H, session: Session) -> Result<SnapshotReader<H>, Error> {
    // RAM-DUR's one view never changes, so its members check the version themselves.
    let has_feed = |view: &View| view.version >= ClusterVersion::SECOND || view.goal.rules.is_ram_dur();
    match SnapshotReader::begin(host.clone(), Freshness::Fresh, &session).await {
        Ok(reader) if !has_feed(&reader.epoch_reader.view) => Err(Error::NoFeed),
        Err(Error::BadSession) => Err(Error::BadCursor),
        other => other,
    }
}

fn may_pass(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Aborted | ErrorKind::Unavailable | ErrorKind::Unknown)
}

fn latest(excerpts: &BTreeMap<NodeId, Excerpt>) -> u64 {
    excerpts.values().map(|excerpt| excerpt.latest).max().unwrap_or(0)
}

fn closed(excerpts: &BTreeMap<NodeId, Excerpt>) -> u64 {
    excerpts.values().map(|excerpt| excerpt.closed).min().unwrap_or(0)
}

//! The reading half of a transaction: one snapshot, drawn from local keys, the cache and other nodes.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::{Either, ready};
use smallvec::SmallVec;

use super::host::{Event, Host, Source};
use crate::clock::{Freshness, Snapshot, VectorClock};
use crate::ids::NodeId;
use crate::io::{Need, Request, Response, Task};
use crate::key::Key;
use crate::message::{Answer, Found, Query, ReadRequest, Reservation, Validity};
use crate::reader::{Blocked, EpochReader, Reliance};
use crate::sets::PartitionSet;
use crate::time::Time;
use crate::version::Version;
use crate::{Error, Session};

pub(super) struct SnapshotReader<H> {
    pub host: H,
    pub epoch_reader: Arc<EpochReader>,
    pub snapshot: Snapshot,
    pub freshness: Freshness,
    /// The snapshot is recent enough for any key. A vector snapshot sees to that node by node.
    pub has_floor: bool,
    /// It can do without a floor.
    pub may_probe: bool,
    /// What the session had seen, and all that this transaction has read.
    pub seen: VectorClock,
    /// The clocks of the versions that are known to have replaced some that were read.
    pub overwritten_by: Option<VectorClock>,
    pub reservation: Option<Reservation>,
    /// The read leases that it has used. None if it may use none.
    pub reliance: Option<Reliance>,
    pub has_lost_lease: bool,
    /// The one instant at which it judges deadlines.
    pub unix_micros: u64,
}

/// The places of the keys to ask each node for.
pub(super) type Wanted = BTreeMap<NodeId, Vec<usize>>;

/// A node's answer for the key in one place.
pub(super) struct Answered {
    pub place: usize,
    pub source: NodeId,
    pub frozen_at: u64,
    pub found: Found,
}

impl<H: Host> SnapshotReader<H> {
    /// Waits for an epoch that is open here and not older than the session's.
    pub async fn begin(host: H, freshness: Freshness, session: &Session) -> Result<Self, Error> {
        let is_foreign = |reader: &EpochReader| !session.is_new() && session.cluster != reader.view.cluster;
        let is_usable = |reader: &Arc<EpochReader>| !reader.is_sealed() && reader.epoch() >= session.epoch;
        let reader = match host.reader().filter(|reader| is_usable(reader) || is_foreign(reader)) {
            Some(reader) => reader,
            None => match host.submit(Request(Need::Reader(session.epoch))).await {
                Response::Reader(reader) => reader,
                other => return Err(failure(other)),
            },
        };
        if is_foreign(&reader) {
            return Err(Error::BadSession);
        }
        let seen =
            if session.epoch == reader.epoch() { session.clock.clone() } else { VectorClock::default() };
        let mut reader = Self {
            unix_micros: host.unix_micros(),
            snapshot: reader.view.snapshot(&seen),
            has_floor: !reader.view.has_scalar_clocks(),
            host,
            epoch_reader: reader,
            freshness,
            may_probe: false,
            seen,
            overwritten_by: None,
            reservation: None,
            reliance: None,
            has_lost_lease: false,
        };
        reader.take_floor_from_heartbeats();
        Ok(reader)
    }

    pub fn session(&self) -> Session {
        Session {
            cluster: self.epoch_reader.view.cluster,
            epoch: self.epoch_reader.epoch(),
            clock: self.seen.clone(),
        }
    }

    pub fn submit(&self, task: Task) -> H::Reply {
        self.host
            .submit(Request(Need::Task((self.epoch_reader.view.cluster, self.epoch_reader.epoch()), task)))
    }

    pub fn ask(&self, source: NodeId, query: Query) -> H::Reply {
        self.submit(Task::Read { source, read: self.request(&self.snapshot, query) })
    }

    /// Which of these partitions each source is asked for.
    pub fn sources_of(&self, partitions: PartitionSet) -> Result<BTreeMap<NodeId, PartitionSet>, Error> {
        let mut sources = BTreeMap::<_, PartitionSet>::new();
        for partition in partitions.iter() {
            sources.entry(self.epoch_reader.source(partition)?).or_default().insert(partition);
        }
        Ok(sources)
    }

    /// Asks a source for a page of a scan. One of this node's own is read on the caller's task, unless it must wait.
    pub fn ask_for_page(&self, source: NodeId, query: Query) -> impl Future<Output = Response> + use<H> {
        let read = self.request(&self.snapshot, query);
        match self.epoch_reader.local(source).and_then(|replica| replica.answer_early(&read, self.host.now()))
        {
            Some(page) => Either::Left(ready(Response::Read(page))),
            None => Either::Right(self.submit(Task::Read { source, read })),
        }
    }

    fn ask_for_keys(&self, snapshot: &Snapshot, source: NodeId, keys: Vec<Key>) -> H::Reply {
        let is_remote = self.epoch_reader.local(source).is_none();
        let wishes = if is_remote { self.note_misses(&keys, source) } else { Box::default() };
        let read = self.request(snapshot, Query::Keys { keys, reservation: self.reservation });
        self.submit(Task::Read { source, read: ReadRequest { wishes, ..read } })
    }

    fn request(&self, snapshot: &Snapshot, query: Query) -> ReadRequest {
        let freshness = match snapshot {
            _ if self.reservation.is_some() || !self.has_floor => Freshness::Fresh,
            Snapshot::Vector { .. } => self.freshness,
            Snapshot::Scalar { .. } => Freshness::Cached,
        };
        ReadRequest { trace: self.host.trace(), ..ReadRequest::new(snapshot.clone(), freshness, query) }
    }

    /// Reads keys with one request to each node that it needs, all at once.
    ///
    /// Each node answers without knowing what the others do, so some answers may not fit together. Those keys
    /// are read again. By then the snapshot cannot move on their nodes, so a second round is the last.
    ///
    /// Under GMU `has_floor` is always true. Only the scalar protocols poll or probe, as `floor.rs` explains.
    pub async fn read(&mut self, keys: &[Key]) -> Result<SmallVec<[Version; 1]>, Error> {
        let mut versions = SmallVec::from_elem(Version::default(), keys.len());
        if let Some(recency) = &self.epoch_reader.recency {
            let now = self.host.now();
            keys.iter().filter(|key| key.is_users()).for_each(|key| recency.note_read(key, now));
        }
        // RAM-DUR's versions do not say when they were written, which a probe needs to know.
        let probes = self.may_probe && !self.epoch_reader.view.goal.rules.is_ram_dur();
        if !self.has_floor && !probes && !keys.is_empty() {
            Box::pin(self.poll_members()).await?;
        }
        let mut wanted = if self.has_floor {
            self.read_all_here(keys, &mut versions)?
        } else {
            let answers = Box::pin(self.probe(keys)).await?;
            self.take(answers, &mut versions)
        };
        while !wanted.is_empty() {
            let answers = Box::pin(self.fetch(keys, wanted, &self.snapshot)).await?;
            wanted = self.take(answers, &mut versions);
        }
        self.check_leases().map(|()| versions)
    }

    /// Gives the keys that are left.
    fn read_all_here(&mut self, keys: &[Key], versions: &mut [Version]) -> Result<Wanted, Error> {
        let (now, mut wanted, mut local, mut cached) = (self.host.now(), Wanted::new(), 0, 0);
        self.epoch_reader.warm(keys);
        for (place, key) in keys.iter().enumerate() {
            let source = self.epoch_reader.source(key.partition())?;
            let Some(version) = self.read_here(key, source, now)? else {
                wanted.entry(source).or_default().push(place);
                continue;
            };
            versions[place] = version;
            *if self.epoch_reader.local(source).is_some() { &mut local } else { &mut cached } += 1;
        }
        if local > 0 {
            self.host.record(Event::Reads(Source::Local, local));
        }
        self.count_hits(cached);
        Ok(wanted)
    }

    /// Asks the sources for the keys that need a message, all at once.
    pub async fn fetch(&self, keys: &[Key], wanted: Wanted, at: &Snapshot) -> Result<Vec<Answered>, Error> {
        let ask = |(source, places): (NodeId, Vec<usize>)| {
            let keys = places.iter().map(|&place| keys[place].clone()).collect();
            (source, places, self.ask_for_keys(at, source, keys))
        };
        let mut answers = Vec::new();
        for (source, places, reply) in Vec::from_iter(wanted.into_iter().map(ask)) {
            let (frozen_at, found) = keys_answer(reply.await)?;
            self.count(source, places.len());
            let answered = |(place, found)| Answered { place, source, frozen_at, found };
            answers.extend(places.into_iter().zip(found).map(answered));
        }
        Ok(answers)
    }

    /// Keeps the answers that fit the snapshot, and gives the keys of the rest.
    fn take(&mut self, answers: Vec<Answered>, versions: &mut [Version]) -> Wanted {
        let mut wanted = Wanted::new();
        for Answered { place, source, frozen_at, found } in answers {
            self.snapshot.freeze(source, frozen_at);
            if self.fits(&found, source, frozen_at) {
                versions[place] = self.accept(found, source);
            } else {
                wanted.entry(source).or_default().push(place);
            }
        }
        if !wanted.is_empty() {
            self.snapshot.pin();
        }
        wanted
    }

    /// A read that needs no message and no wait, if there is one.
    fn read_here(&mut self, key: &Key, source: NodeId, now: Time) -> Result<Option<Version>, Error> {
        if self.reservation.is_some() {
            Ok(None)
        } else if let Some(replica) = self.epoch_reader.local(source) {
            if let Snapshot::Vector { .. } = self.snapshot {
                replica.freeze(&mut self.snapshot, self.freshness, now);
            }
            match replica.read(key, &self.snapshot, now) {
                Ok(found) => Ok(Some(self.accept(found, source))),
                Err(Blocked::Failed(error)) => Err(error),
                Err(Blocked::Writer(_) | Blocked::Later) => Ok(None),
            }
        } else {
            let hit = (self.leased(key, source, now)).or_else(|| {
                self.epoch_reader.cache.hit(key, source, &mut self.snapshot, self.freshness, now)
            });
            Ok(hit.inspect(|version| self.see(version)))
        }
    }

    /// Whether the source would give the same answer for the snapshot as it is now.
    fn fits(&self, found: &Found, source: NodeId, frozen_at: u64) -> bool {
        let valid_to = match found.validity {
            Validity::Newest { valid_to } => valid_to,
            Validity::Overwritten { .. } => frozen_at,
        };
        self.snapshot.needs(source) <= valid_to
            && found.version.is_visible(self.epoch_reader.epoch(), &self.snapshot)
    }

    fn accept(&mut self, found: Found, source: NodeId) -> Version {
        self.see(&found.version);
        match &found.validity {
            Validity::Newest { valid_to } => self.snapshot.freeze(source, *valid_to),
            Validity::Overwritten { by } => self.overwritten_by.get_or_insert_default().merge(by),
        }
        found.version
    }

    fn see(&mut self, version: &Version) {
        if let Some(clock) = version.clock(self.epoch_reader.epoch()) {
            self.see_clock(clock);
        }
    }

    pub fn see_clock(&mut self, clock: &VectorClock) {
        self.snapshot.include(clock);
        self.seen.merge(clock);
        self.epoch_reader.prove(clock);
    }

    /// Checks the session's clock before it becomes part of a commit's, and so of every later reader's session.
    ///
    /// Anyone can make a token, and a vector clock's entry is checked only by its own node, which a commit may not
    /// involve. So this asks the nodes whose entries are higher than any seen here. Every node checks a scalar clock.
    pub async fn check_session(&self) -> Result<(), Error> {
        if self.epoch_reader.view.has_scalar_clocks() {
            return Ok(());
        }
        for (node, value) in
            self.seen.entries().filter(|&(node, value)| !self.epoch_reader.is_proven(node, value))
        {
            if !self.epoch_reader.view.members.contains_key(&node) {
                return Err(Error::BadSession);
            }
            match self.ask(node, Query::Proposed).await {
                Response::Read(Answer::Proposed(proposed)) if value <= proposed => {}
                Response::Read(_) => return Err(Error::BadSession),
                other => return Err(failure(other)),
            }
        }
        self.epoch_reader.prove(&self.seen);
        Ok(())
    }

    pub fn count_hits(&self, keys: u64) {
        if keys > 0 {
            self.host.record(Event::Reads(Source::Cache, keys));
            self.host.record(Event::Hits(self.freshness, keys));
        }
    }

    pub fn count(&self, source: NodeId, keys: usize) {
        let source = if self.epoch_reader.local(source).is_some() { Source::Local } else { Source::Remote };
        self.host.record(Event::Reads(source, keys as u64));
    }
}

pub(super) fn keys_answer(response: Response) -> Result<(u64, Vec<Found>), Error> {
    match response {
        Response::Read(Answer::Keys { frozen_at, found }) => Ok((frozen_at, found)),
        other => Err(failure(other)),
    }
}

/// The error in a response that is not of the kind that was asked for.
pub(super) fn failure(response: Response) -> Error {
    match response {
        Response::Failed(error) => error,
        _ => unreachable!("a request gets its own kind of response, or a failure"),
    }
}

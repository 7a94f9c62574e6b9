//! The reading half of a transaction: one snapshot, drawn from local keys, the cache and other nodes.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::host::{Event, Host, Source};
use crate::clock::{Freshness, Snapshot, VectorClock};
use crate::gmu::{Blocked, Reader};
use crate::ids::NodeId;
use crate::key::Key;
use crate::message::{Answer, Currency, Found, Query, Read, Reservation};
use crate::node::{Need, Request, Response, Task};
use crate::time::Time;
use crate::version::Version;
use crate::{Error, Session};

pub(super) struct Reading<H> {
    pub host: H,
    pub reader: Arc<Reader>,
    pub snapshot: Snapshot,
    freshness: Freshness,
    /// What the session had seen, and all that this transaction has read.
    pub seen: VectorClock,
    /// The clocks of the versions that are known to have replaced some that were read.
    pub overwritten_by: Option<VectorClock>,
    pub reservation: Option<Reservation>,
    /// The one instant at which it judges deadlines.
    pub unix_micros: u64,
}

impl<H: Host> Reading<H> {
    /// Waits for an epoch that is open here and not older than the session's.
    pub async fn begin(host: H, freshness: Freshness, session: &Session) -> Result<Self, Error> {
        let is_foreign = |reader: &Reader| !session.is_new() && session.cluster != reader.view.cluster;
        let is_usable = |reader: &Arc<Reader>| !reader.is_sealed() && reader.epoch() >= session.epoch;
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
        let snapshot = Snapshot { clock: seen.clone(), ..Snapshot::default() };
        let unix_micros = host.unix_micros();
        Ok(Self {
            host,
            reader,
            snapshot,
            freshness,
            seen,
            overwritten_by: None,
            reservation: None,
            unix_micros,
        })
    }

    pub fn session(&self) -> Session {
        Session { cluster: self.reader.view.cluster, epoch: self.reader.epoch(), clock: self.seen.clone() }
    }

    pub fn submit(&self, task: Task) -> H::Reply {
        self.host.submit(Request(Need::Task((self.reader.view.cluster, self.reader.epoch()), task)))
    }

    pub fn ask(&self, source: NodeId, query: Query) -> H::Reply {
        let read =
            Read { trace: self.host.trace(), ..Read::new(self.snapshot.clone(), self.freshness, query) };
        self.submit(Task::Read { source, read })
    }

    /// Reads keys with one request to each node that it needs, all at once.
    ///
    /// Each node answers without knowing where the others froze, so some answers may not fit together.
    /// Those keys are read again. By then their nodes are all frozen, so a second round is the last.
    pub async fn read(&mut self, keys: &[Key]) -> Result<Vec<Version>, Error> {
        let (mut versions, mut wanted) =
            (Vec::with_capacity(keys.len()), BTreeMap::<NodeId, Vec<usize>>::new());
        let (now, mut local, mut cached) = (self.host.now(), 0, 0);
        for (place, key) in keys.iter().enumerate() {
            let source = self.reader.source(key.partition())?;
            let version = self.read_here(key, source, now)?;
            match (&version, self.reader.local(source)) {
                (None, _) => wanted.entry(source).or_default().push(place),
                (Some(_), Some(_)) => local += 1,
                (Some(_), None) => cached += 1,
            }
            versions.push(version.unwrap_or_default());
        }
        for (source, count) in [(Source::Local, local), (Source::Cache, cached)] {
            (count > 0).then(|| self.host.record(Event::Reads(source, count)));
        }
        while !wanted.is_empty() {
            let mut replies = Vec::with_capacity(wanted.len());
            for (source, places) in std::mem::take(&mut wanted) {
                let keys = places.iter().map(|&place| keys[place].clone()).collect();
                replies.push((
                    source,
                    places,
                    self.ask(source, Query::Keys { keys, reservation: self.reservation }),
                ));
            }
            for (source, places, reply) in replies {
                let (frozen_at, found) = keys_answer(reply.await)?;
                self.snapshot.freeze(source, frozen_at);
                self.count(source, places.len());
                for (place, found) in places.into_iter().zip(found) {
                    if self.fits(&found, source, frozen_at) {
                        versions[place] = self.accept(found);
                    } else {
                        wanted.entry(source).or_default().push(place);
                    }
                }
            }
        }
        Ok(versions)
    }

    /// A read that needs no message and no wait, if there is one.
    fn read_here(&mut self, key: &Key, source: NodeId, now: Time) -> Result<Option<Version>, Error> {
        if self.reservation.is_some() {
            Ok(None)
        } else if let Some(replica) = self.reader.local(source) {
            replica.freeze(&mut self.snapshot, self.freshness, now);
            match replica.read(key, &self.snapshot, now) {
                Ok(found) => Ok(Some(self.accept(found))),
                Err(Blocked::Failed(error)) => Err(error),
                Err(Blocked::Writer(_) | Blocked::Later) => Ok(None),
            }
        } else {
            let hit = self.reader.cache.hit(key, source, &mut self.snapshot, self.freshness, now);
            Ok(hit.inspect(|version| self.see(version)))
        }
    }

    /// Whether the source would give the same answer for the snapshot as it is now.
    fn fits(&self, found: &Found, source: NodeId, frozen_at: u64) -> bool {
        let valid_to = match found.currency {
            Currency::Newest { valid_to } => valid_to,
            Currency::Overwritten { .. } => frozen_at,
        };
        self.snapshot.clock[source] <= valid_to
            && found.version.is_visible(self.reader.epoch(), &self.snapshot)
    }

    fn accept(&mut self, found: Found) -> Version {
        self.see(&found.version);
        if let Currency::Overwritten { by } = &found.currency {
            self.overwritten_by.get_or_insert_default().merge(by);
        }
        found.version
    }

    fn see(&mut self, version: &Version) {
        if let Some(clock) = version.clock(self.reader.epoch()) {
            self.see_clock(clock);
        }
    }

    pub fn see_clock(&mut self, clock: &VectorClock) {
        self.snapshot.clock.merge(clock);
        self.seen.merge(clock);
    }

    fn count(&self, source: NodeId, keys: usize) {
        let source = if self.reader.local(source).is_some() { Source::Local } else { Source::Remote };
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

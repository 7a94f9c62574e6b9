//! Scans: every key with a prefix, in order, from one snapshot.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use super::host::{Ending, Event, Host};
use super::reading::{Reading, failure, keys_answer};
use crate::clock::Freshness;
use crate::ids::{NodeId, PartitionId};
use crate::key::{Key, partition_of, tag};
use crate::limits::{MAX_KEY_BYTES, PAGE_BYTES, PAGE_KEYS};
use crate::message::{Answer, Query};
use crate::node::Response;
use crate::sets::PartitionSet;
use crate::version::Stored;
use crate::{Error, Session};

/// A scan in progress. It has no limit of size or age, but fails if a version that it needs is collected.
pub struct Scan<H: Host> {
    reading: Reading<H>,
    prefix: Bytes,
    streams: Vec<Stream>,
    /// What any further call returns.
    ended: Option<Result<(), Error>>,
}

/// The rows that come from one node.
struct Stream {
    source: NodeId,
    partitions: PartitionSet,
    rows: VecDeque<(Key, Stored)>,
    resume_after: Option<Key>,
    exhausted: bool,
}

impl<H: Host> Scan<H> {
    /// Fixes the snapshot on every node that may have such keys.
    pub async fn begin(
        host: H,
        prefix: &[u8],
        freshness: Freshness,
        session: Session,
    ) -> Result<Self, Error> {
        if prefix.len() > MAX_KEY_BYTES {
            return Err(Error::KeyTooLarge(prefix.len()));
        }
        let mut reading = Reading::begin(host, freshness, &session).await?;
        // A whole tag in the prefix puts all the keys in one partition.
        let only = tag(prefix).map(|_| partition_of(prefix));
        let mut sources: BTreeMap<NodeId, PartitionSet> = BTreeMap::new();
        for partition in PartitionId::all().filter(|&partition| only.is_none_or(|only| only == partition)) {
            sources.entry(reading.reader.source(partition)?).or_default().insert(partition);
        }
        let (mut streams, mut replies) = (Vec::new(), Vec::new());
        for (source, partitions) in sources {
            streams.push(Stream {
                source,
                partitions,
                rows: VecDeque::new(),
                resume_after: None,
                exhausted: false,
            });
            replies.push((source, reading.ask(source, Query::Keys { keys: Vec::new(), reservation: None })));
        }
        for (source, reply) in replies {
            let (frozen_at, _) = keys_answer(reply.await)?;
            reading.snapshot.freeze(source, frozen_at);
        }
        Ok(Self { reading, prefix: Bytes::copy_from_slice(prefix), streams, ended: None })
    }

    /// The next rows, or none at the end. A page is never empty.
    pub async fn next_page(&mut self) -> Result<Option<Vec<(Key, Stored)>>, Error> {
        if let Some(ended) = &self.ended {
            return ended.clone().map(|()| None);
        }
        let (ending, ended) = match self.merge_page().await {
            Ok(page) if page.is_empty() => (Ending::Committed, Ok(())),
            Ok(page) => return Ok(Some(page)),
            Err(error) => (Ending::Aborted(error.code()), Err(error)),
        };
        self.reading.host.record(Event::Ended { update: false, ending });
        self.ended.insert(ended).clone().map(|()| None)
    }

    /// All that the client has now seen.
    pub fn session(&self) -> Session {
        self.reading.session()
    }

    async fn merge_page(&mut self) -> Result<Vec<(Key, Stored)>, Error> {
        let (mut page, mut bytes) = (Vec::new(), 0);
        while bytes < PAGE_BYTES && page.len() < PAGE_KEYS {
            while self.streams.iter().any(Stream::needs_rows) {
                self.refill().await?;
            }
            let Some((key, stored)) = pop_least(&mut self.streams) else { break };
            bytes += key.as_bytes().len() + stored.value.len();
            page.push((key, stored));
        }
        Ok(page)
    }

    async fn refill(&mut self) -> Result<(), Error> {
        let mut replies = Vec::new();
        for (place, stream) in self.streams.iter().enumerate().filter(|(_, stream)| stream.needs_rows()) {
            let (partitions, prefix, after) =
                (stream.partitions, self.prefix.clone(), stream.resume_after.clone());
            replies.push((place, self.reading.ask(stream.source, Query::Page { partitions, prefix, after })));
        }
        for (place, reply) in replies {
            let (rows, seen, resume_after) = match reply.await {
                Response::Read(Answer::Page { rows, seen, resume_after }) => (rows, seen, resume_after),
                other => return Err(failure(other)),
            };
            self.reading.seen.merge(&seen);
            let stream = &mut self.streams[place];
            (stream.rows, stream.exhausted, stream.resume_after) =
                (rows.into(), resume_after.is_none(), resume_after);
        }
        Ok(())
    }
}

impl Stream {
    fn needs_rows(&self) -> bool {
        self.rows.is_empty() && !self.exhausted
    }
}

fn pop_least(streams: &mut [Stream]) -> Option<(Key, Stored)> {
    let heads = streams
        .iter()
        .enumerate()
        .filter_map(|(place, stream)| Some((stream.rows.front()?.0.as_bytes(), place)));
    let (_, place) = heads.min()?;
    streams[place].rows.pop_front()
}

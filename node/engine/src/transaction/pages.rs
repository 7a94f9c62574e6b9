//! Merges the pages of a range from its nodes, in the order of the keys.

use std::collections::VecDeque;

use super::host::Host;
use super::snapshot_reader::{SnapshotReader, failure, keys_answer};
use crate::Error;
use crate::ids::NodeId;
use crate::io::Response;
use crate::key::Key;
use crate::limits::{PAGE_BYTES, PAGE_KEYS};
use crate::message::{Answer, Query};
use crate::range::Range;
use crate::sets::NodeSet;
use crate::version::Stored;

pub(super) struct Pages {
    streams: Vec<Stream>,
    with_bytes: bool,
}

/// The rows that come from one node.
struct Stream {
    source: NodeId,
    rows: VecDeque<(Key, Stored)>,
    /// What it has yet to ask for.
    rest: Option<Range>,
}

impl Pages {
    /// Fixes the snapshot on every node that may have such keys.
    pub async fn open<H: Host>(
        reader: &mut SnapshotReader<H>,
        range: &Range,
        with_bytes: bool,
    ) -> Result<Self, Error> {
        let sources = reader.sources_of(range.partitions)?;
        fix_snapshot(reader, sources.keys().copied().collect()).await?;
        reader.check_leases()?;
        let stream = |(source, partitions)| {
            let mut share = range.clone();
            share.partitions = partitions;
            Stream { source, rows: VecDeque::new(), rest: Some(share) }
        };
        Ok(Self { streams: sources.into_iter().map(stream).collect(), with_bytes })
    }

    /// The next rows, overdue ones too. It is empty at the end.
    pub async fn next<H: Host>(
        &mut self,
        reader: &mut SnapshotReader<H>,
    ) -> Result<Vec<(Key, Stored)>, Error> {
        let (mut page, mut bytes) = (Vec::new(), 0);
        while bytes < PAGE_BYTES && page.len() < PAGE_KEYS {
            while self.streams.iter().any(Stream::needs_rows) {
                self.refill(reader).await?;
            }
            let Some((key, stored)) = pop_least(&mut self.streams) else { break };
            bytes += key.as_bytes().len() + stored.value.bytes.len();
            page.push((key, stored));
        }
        Ok(page)
    }

    async fn refill<H: Host>(&mut self, reader: &mut SnapshotReader<H>) -> Result<(), Error> {
        let (mut replies, with_bytes) = (Vec::new(), self.with_bytes);
        for stream in self.streams.iter_mut().filter(|stream| stream.rows.is_empty()) {
            let Some(range) = stream.rest.take() else { continue };
            let reply =
                reader.ask_for_page(stream.source, Query::Page { range: range.clone().into(), with_bytes });
            replies.push((stream, range, reply));
        }
        // A scan of local keys never waits, and other requests need the thread too.
        reader.host.let_others_run().await;
        for (stream, range, reply) in replies {
            let (rows, seen, resume_after) = match reply.await {
                Response::Read(Answer::Page { rows, seen, resume_after }) => (rows, seen, resume_after),
                other => return Err(failure(other)),
            };
            reader.see_clock(&seen);
            (stream.rows, stream.rest) = (rows.into(), resume_after.map(|key| range.after(key)));
        }
        reader.check_leases()
    }
}

impl Stream {
    fn needs_rows(&self) -> bool {
        self.rows.is_empty() && self.rest.is_some()
    }
}

async fn fix_snapshot<H: Host>(reader: &mut SnapshotReader<H>, sources: NodeSet) -> Result<(), Error> {
    if reader.epoch_reader.view.has_scalar_clocks() {
        return reader.poll_members().await.map(|()| reader.snapshot.pin());
    }
    let ask = |source| (source, reader.ask(source, Query::Keys { keys: Vec::new(), reservation: None }));
    for (source, reply) in Vec::from_iter(sources.iter().map(ask)) {
        reader.snapshot.freeze(source, keys_answer(reply.await)?.0);
    }
    Ok(())
}

fn pop_least(streams: &mut [Stream]) -> Option<(Key, Stored)> {
    let heads = streams
        .iter()
        .enumerate()
        .filter_map(|(place, stream)| Some((stream.rows.front()?.0.as_bytes(), place)));
    let (_, place) = heads.min()?;
    streams[place].rows.pop_front()
}

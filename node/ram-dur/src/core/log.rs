//! Raft's log on disk.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::future::ready;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;
use std::time::Instant;

use fjall::Keyspace;
use futures::{Stream, TryStreamExt, stream};
use gmu_host::Metrics;
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use parking_lot::Mutex;

use super::disk::{Disk, PURGED, SEQUENCE, VOTE, blocking, decode, encode};
use super::types::{Entry, LogId, StoredEntry, StoredId, StoredVote, Types, Vote};
use crate::outside::{self, Syncer, bound};

/// The log may be as large as the data, within these bounds. Past that its older half goes, and a core that
/// needs it gets a copy of the data instead.
const LEAST_BYTES: u64 = 8 << 20;
const MOST_BYTES: u64 = 256 << 20;
const MOST_ENTRIES: usize = bound(100_000);
/// The size past which one read of entries ends.
const READ_BYTES: usize = bound(1 << 20);

#[derive(Clone)]
pub struct Log(Arc<Shared>);

struct Shared {
    disk: Arc<Disk>,
    /// By index, in big-endian.
    entries: Keyspace,
    state: Mutex<State>,
    syncs: Syncer<(u64, IOFlushed<Types>)>,
}

struct State {
    sequence: u64,
    vote: Option<Vote>,
    /// The index and size of each entry.
    sizes: VecDeque<(u64, usize)>,
}

impl Log {
    pub fn open(disk: Arc<Disk>, metrics: Arc<Metrics>) -> io::Result<Self> {
        let (entries, synced) = (disk.keyspace("log")?, disk.clone());
        let size = |entry: fjall::Guard| {
            let (index, value) = entry.into_inner().map_err(io::Error::other)?;
            Ok((u64::from_be_bytes(index[..].try_into().map_err(io::Error::other)?), value.len()))
        };
        let state = State {
            sequence: disk.get(SEQUENCE)?.unwrap_or(0),
            vote: disk.get::<StoredVote>(VOTE)?.map(Into::into),
            sizes: entries.iter().map(size).collect::<io::Result<_>>()?,
        };
        let syncs = outside::spawn_syncer(move |group| sync(&synced, group, &metrics))?;
        Ok(Self(Arc::new(Shared { disk, entries, state: Mutex::new(state), syncs })))
    }

    /// The index up to which it should be purged, if it has grown too long.
    pub fn surplus(&self, data_bytes: u64) -> Option<u64> {
        let sizes = &self.0.state.lock().sizes;
        let bytes: u64 = sizes.iter().map(|&(_, bytes)| bytes as u64).sum();
        let is_long = sizes.len() > MOST_ENTRIES || bytes > data_bytes.clamp(LEAST_BYTES, MOST_BYTES);
        is_long.then(|| sizes[sizes.len() / 2].0)
    }

    fn read(&self, range: impl RangeBounds<u64>, most_bytes: usize) -> io::Result<Vec<Entry>> {
        let bounds =
            (range.start_bound().map(|it| it.to_be_bytes()), range.end_bound().map(|it| it.to_be_bytes()));
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for entry in self.0.entries.range(bounds) {
            let value = entry.value().map_err(io::Error::other)?;
            entries.push(decode::<StoredEntry>(&value)?.into());
            bytes += value.len();
            if bytes >= most_bytes {
                break;
            }
        }
        Ok(entries)
    }

    async fn remove(&self, matches: impl Fn(u64) -> bool, purged: Option<LogId>) -> io::Result<()> {
        let Shared { disk, entries, state, .. } = &*self.0;
        let mut batch = disk.database.batch();
        state.lock().sizes.retain(|&(index, _)| {
            if matches(index) {
                batch.remove(entries, index.to_be_bytes());
            }
            !matches(index)
        });
        if let Some(purged) = purged {
            batch.insert(&disk.meta, PURGED, encode(&StoredId::from(purged)));
        }
        blocking(move || batch.commit().map_err(io::Error::other)).await
    }
}

/// Syncs a group of appends, each of which comes with its sequence, and tells Raft.
fn sync(disk: &Disk, group: Vec<(u64, IOFlushed<Types>)>, metrics: &Metrics) {
    let began = Instant::now();
    let result =
        outside::sync(&disk.database).and_then(|()| disk.folder.note_synced(group[group.len() - 1].0));
    metrics.syncs.observe(began.elapsed().as_secs_f64());
    for (_, callback) in group {
        callback.io_completed(result.as_ref().copied().map_err(|error| io::Error::other(error.to_string())));
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<Entry>> {
        self.read(range, usize::MAX)
    }

    /// For applying them. A core that restarts may have more to apply than fits in its memory.
    async fn entries_stream<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> impl Stream<Item = io::Result<Entry>> + Send {
        let (log, bounds) = (self.clone(), (range.start_bound().cloned(), range.end_bound().cloned()));
        let read_from = move |start: Option<Bound<u64>>| {
            let Some(start) = start else { return Ok(None) };
            let entries = log.read((start, bounds.1), READ_BYTES)?;
            let next = entries.last().map(|last| last.log_id.index + 1).filter(|next| bounds.contains(next));
            io::Result::Ok(Some((stream::iter(entries.into_iter().map(Ok)), next.map(Bound::Included))))
        };
        stream::try_unfold(Some(bounds.0), move |start| ready(read_from(start))).try_flatten()
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.read(start..end, READ_BYTES)
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.0.state.lock().vote)
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let last_purged_log_id = self.0.disk.get::<StoredId>(PURGED)?.map(Into::into);
        let last_index = self.0.state.lock().sizes.back().map_or(0, |&(index, _)| index);
        let last_log_id = self.read(last_index.., 0)?.pop().map(|entry| entry.log_id).or(last_purged_log_id);
        Ok(LogState { last_purged_log_id, last_log_id })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        let (disk, stored) = (self.0.disk.clone(), StoredVote::from(vote));
        blocking(move || disk.set(VOTE, &stored)).await?;
        self.0.state.lock().vote = Some(*vote);
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let (Shared { disk, state, syncs, .. }, mut batch) = (&*self.0, self.0.disk.database.batch());
        let sequence = {
            let mut state = state.lock();
            for entry in entries {
                let (index, value) = (entry.log_id.index, encode(&StoredEntry::from(entry)));
                state.sizes.push_back((index, value.len()));
                batch.insert(&self.0.entries, index.to_be_bytes(), value);
            }
            state.sequence += 1;
            state.sequence
        };
        batch.insert(&disk.meta, SEQUENCE, encode(&sequence));
        blocking(move || batch.commit().map_err(io::Error::other)).await?;
        syncs.send((sequence, callback)).map_err(|_| io::Error::other("the thread that syncs has ended"))
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.remove(|index| last.is_none_or(|last| index > last.index), None).await
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        self.remove(|index| index <= last.index, Some(last)).await
    }
}

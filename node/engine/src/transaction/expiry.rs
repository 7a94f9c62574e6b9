//! Expiry. Clocks differ, so a key has expired only once its delete has committed. Then it never returns.
//!
//! A transaction that may write deletes the overdue keys that it reads. Other readers have that done apart, and
//! must then move to a snapshot after the delete. Hiding the key in the old one would not do. Say W reads a lock, the
//! lock's deadline passes, R reads `y`, and W commits a write of `y`. If R now sees no lock, it comes after the delete,
//! which comes after W; yet it has missed W's write. So R moves only if all that it has read is unchanged, and
//! otherwise keeps its snapshot, in which the lock is still there.

use super::snapshot_reader::SnapshotReader;
use super::{Event, Host, Retry, Transaction};
use crate::clock::Freshness;
use crate::ids::VersionId;
use crate::key::Key;
use crate::limits::{PAGE_BYTES, PAGE_KEYS};
use crate::reader::Replica;
use crate::version::{Stored, Version};
use crate::{Error, Session};

/// A key, and the version of it that was found overdue.
type Overdue = (Key, VersionId);

/// A read moves to a later snapshot at most this often. Each may hold other overdue keys than the one before.
pub(super) const MOST_MOVES: usize = 3;

/// Deletes the overdue keys of the partitions whose first replica this node is.
pub async fn reap<H: Host>(host: &H) -> Result<(), Error> {
    while let Some(replica) = host.reader().and_then(|reader| reader.replica.clone())
        && let keys @ [_, ..] = &overdue_page(&replica, host.unix_micros())[..]
    {
        reap_keys(host, keys).await?;
    }
    Ok(())
}

/// Deletes those of the keys that still have the version which was found overdue.
pub async fn reap_keys<H: Host>(host: &H, keys: &[(Key, VersionId)]) -> Result<(), Error> {
    expire(host, keys, &mut Session::default()).await.map(|gone| count_expired(host, &gone))
}

fn count_expired(host: &impl Host, gone: &[Key]) {
    host.record(Event::Expired(gone.iter().filter(|key| key.is_users()).count() as u64));
}

fn overdue_page(replica: &Replica, unix_micros: u64) -> Vec<Overdue> {
    let (mut keys, mut bytes) = (Vec::new(), 0);
    for partition in
        replica.view.partitions_where(|replicas| replicas.in_sync.first() == Some(replica.me)).iter()
    {
        let shard = replica.shards[partition].read();
        for key in shard.overdue(unix_micros).filter(|key| replica.check_not_held(key).is_ok()) {
            if keys.len() >= PAGE_KEYS || bytes >= PAGE_BYTES {
                return keys;
            }
            let newest = shard.newest(key);
            bytes += key.as_bytes().len() + newest.value_bytes();
            keys.push((key.clone(), newest.id));
        }
    }
    keys
}

impl<H: Host> SnapshotReader<H> {
    /// Deletes those of the keys that are still as the snapshot has them, and names them. One that has been
    /// written or deleted since may never have expired, so the snapshot keeps it.
    pub(super) async fn expire(&mut self, keys: Vec<Overdue>) -> Result<Vec<Key>, Error> {
        if keys.is_empty() {
            return Ok(Vec::new());
        } else if !self.host.may_commit() {
            return Err(Error::ReadOnly);
        }
        let mut session = self.session();
        let gone = Box::pin(expire(&self.host, &keys, &mut session)).await?;
        count_expired(&self.host, &gone);
        if session.epoch != self.epoch_reader.epoch() {
            return Err(Error::ViewChanged);
        }
        self.seen.merge(&session.clock);
        Ok(gone)
    }

    /// Deletes the overdue keys among these rows, and says whether it deleted any.
    pub(super) async fn expire_rows(&mut self, rows: &[(Key, Stored)]) -> Result<bool, Error> {
        let overdue = rows.iter().filter(|(_, stored)| stored.value.is_overdue(self.unix_micros));
        let gone = self.expire(overdue.map(|(key, stored)| (key.clone(), stored.version)).collect()).await?;
        Ok(!gone.is_empty())
    }
}

impl<H: Host> Transaction<H> {
    pub(super) fn as_read(&self, keys: &[Key]) -> Vec<Overdue> {
        keys.iter().map(|key| (key.clone(), self.reads[key].id)).collect()
    }

    /// For a read that found overdue keys. The caller has been given the first `known` of the reads.
    pub(super) async fn read_past_expiry(
        &mut self,
        mut overdue: Vec<Key>,
        known: usize,
    ) -> Result<(), Error> {
        for _ in 0..MOST_MOVES {
            if self.reader.expire(self.as_read(&overdue)).await?.is_empty()
                || !self.move_snapshot(known).await?
            {
                break;
            }
            let new =
                self.reads.iter().skip(known).filter(|(_, version)| version.is_overdue(self.unix_micros()));
            overdue = new.map(|(key, _)| key.clone()).collect();
        }
        Ok(())
    }

    /// Reads everything again in a new snapshot, and takes that up if the first `known` reads are the same there.
    pub(super) async fn move_snapshot(&mut self, known: usize) -> Result<bool, Error> {
        if self.has_listed || !self.probed.is_empty() {
            return Ok(false);
        }
        let reader = &mut self.reader;
        let before = (reader.snapshot.clone(), reader.has_floor, reader.overwritten_by.clone());
        reader.restart();
        let versions = reader.read(&Vec::from_iter(self.reads.keys().cloned())).await?;
        let state = |version: &Version| version.value.as_ref().map(|_| version.id);
        let is_same =
            self.reads.values().zip(&versions).take(known).all(|(old, new)| state(old) == state(new));
        if is_same {
            let new = self.reads.values_mut().zip(versions).skip(known);
            new.for_each(|(read, version)| *read = Version { commit_clock: None, ..version });
        } else {
            (reader.snapshot, reader.has_floor, reader.overwritten_by) = before;
        }
        Ok(is_same)
    }
}

/// Gives the keys that it has deleted.
pub(super) async fn expire<H: Host>(
    host: &H,
    keys: &[Overdue],
    session: &mut Session,
) -> Result<Vec<Key>, Error> {
    let (mut gone, mut rest, mut at_once) = (Vec::new(), keys, keys.len());
    let mut retry = Retry::new(host, Freshness::Fresh);
    while !rest.is_empty() {
        let (batch, later) = rest.split_at(at_once.min(rest.len()));
        let mut transaction = retry.begin(session).await?;
        let result = delete_overdue(&mut transaction, batch).await;
        session.merge(&transaction.session());
        match result {
            Ok(deleted) => {
                gone.extend(deleted);
                rest = later;
            }
            Err(Error::TransactionTooLarge) if at_once > 1 => at_once /= 2,
            // The caller wrote nothing of its own, so its outcome is not in doubt.
            Err(Error::Unknown) => return Err(Error::Timeout),
            // Nor did it lose to anyone: a transaction that only reads never ends in a conflict.
            Err(Error::Conflict) => retry.after(Error::Conflict).await.map_err(|_| Error::Timeout)?,
            Err(error) => retry.after(error).await?,
        }
    }
    Ok(gone)
}

async fn delete_overdue<H: Host>(
    transaction: &mut Transaction<H>,
    found: &[Overdue],
) -> Result<Vec<Key>, Error> {
    transaction.read_unknown(&Vec::from_iter(found.iter().map(|(key, _)| key.clone()))).await?;
    let unchanged = found.iter().filter(|(key, version)| transaction.last_change(key) == Some(*version));
    let keys = Vec::from_iter(unchanged.map(|(key, _)| key.clone()));
    keys.iter().try_for_each(|key| transaction.write(key.clone(), None))?;
    transaction.commit(None).await.map(|_| keys)
}

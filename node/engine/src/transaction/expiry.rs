//! Expiry. Clocks differ, so a key has expired only once its delete has committed. Then it never returns.
//!
//! A transaction that may write deletes the overdue keys that it reads. Other readers have that done apart.

use super::reading::Reading;
use super::{Host, Retry, Transaction};
use crate::clock::Freshness;
use crate::ids::VersionId;
use crate::key::Key;
use crate::limits::{PAGE_BYTES, PAGE_KEYS};
use crate::protocol::Replica;
use crate::version::Stored;
use crate::{Error, Session};

/// A key, and the version of it that was found overdue.
type Overdue = (Key, VersionId);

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
    expire(host, keys, &mut Session::default()).await.map(drop)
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

impl<H: Host> Reading<H> {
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
        if session.epoch != self.reader.epoch() {
            return Err(Error::ViewChanged);
        }
        self.seen.merge(&session.clock);
        Ok(gone)
    }

    /// Takes the keys that have expired out of a page.
    pub(super) async fn drop_expired(&mut self, page: &mut Vec<(Key, Stored)>) -> Result<(), Error> {
        let overdue = page.iter().filter(|(_, stored)| stored.value.is_overdue(self.unix_micros));
        let mut gone =
            self.expire(overdue.map(|(key, stored)| (key.clone(), stored.version)).collect()).await?;
        gone.sort_unstable();
        page.retain(|(key, _)| gone.binary_search(key).is_err());
        Ok(())
    }
}

/// Gives the keys that it has deleted.
async fn expire<H: Host>(host: &H, keys: &[Overdue], session: &mut Session) -> Result<Vec<Key>, Error> {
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
            Err(error) => retry.after(error).await?,
        }
    }
    Ok(gone)
}

async fn delete_overdue<H: Host>(
    transaction: &mut Transaction<H>,
    found: &[Overdue],
) -> Result<Vec<Key>, Error> {
    transaction.fetch(&Vec::from_iter(found.iter().map(|(key, _)| key.clone()))).await?;
    let unchanged = found.iter().filter(|(key, version)| transaction.last_change(key) == Some(*version));
    let keys = Vec::from_iter(unchanged.map(|(key, _)| key.clone()));
    keys.iter().try_for_each(|key| transaction.delete(key.clone()))?;
    transaction.commit(None).await.map(|_| keys)
}

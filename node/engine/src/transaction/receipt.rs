//! Transaction ids, and the receipts that make a commit happen at most once.
//!
//! A receipt is a hidden key that the transaction writes along with the others. So it is replicated,
//! settled and moved exactly as they are. A replica refuses a commit that would not raise its sequence.

use std::ops::Bound;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::retry::Retry;
use super::{Commit, Executed, Host, Options, Transaction, stored_bytes};
use crate::clock::Freshness;
use crate::gmu::Replica;
use crate::ids::{PartitionId, VersionId};
use crate::key::{Key, Space, partition_of};
use crate::limits::{MAX_ID_BYTES, MAX_RECEIPT_BYTES, RECEIPT_RETENTION};
use crate::version::Stored;
use crate::{Error, Session};

/// As many receipts as one transaction can read when each is of the largest size.
const REAP_AT_ONCE: usize = 200;

/// Names a transaction, so that it can be repeated safely and looked up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TransactionId {
    pub(super) key: Key,
    sequence: u64,
}

impl TransactionId {
    /// A name may be used again with a higher sequence, which retires the lower ones and reuses their
    /// receipt. With `near` the receipt lives beside that key, so the commit involves no further node.
    pub fn new(name: &[u8], sequence: u64, near: Option<&Key>) -> Result<Self, Error> {
        if name.is_empty() || name.len() > MAX_ID_BYTES {
            return Err(Error::BadId);
        }
        let partition = near.map_or_else(|| partition_of(name), Key::partition);
        Ok(Self { key: Key::within(partition, Space::Receipt, name), sequence })
    }
}

/// What became of a transaction with an id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It committed, with this version.
    Committed(VersionId),
    /// It did not, and now never will.
    NotCommitted,
}

/// Stored after a [`Header`], in postcard's encoding: variants may be added, never changed.
#[derive(Serialize, Deserialize)]
pub(crate) enum Receipt {
    /// Left by a lookup, to stop a commit that is still on its way.
    Fence,
    Committed {
        succeeded: bool,
        wrote: bool,
        reads: Vec<Option<Stored>>,
    },
}

#[derive(Default, Serialize, Deserialize)]
struct Header {
    sequence: u64,
    written_unix_micros: u64,
}

impl Header {
    fn of(receipt: &[u8]) -> Self {
        postcard::from_bytes(receipt).unwrap_or_default()
    }

    fn is_expired(&self, unix_micros: u64) -> bool {
        unix_micros.saturating_sub(self.written_unix_micros) > RECEIPT_RETENTION.as_micros() as u64
    }
}

impl Receipt {
    pub(super) fn keepable(reads: &[Option<Stored>]) -> Vec<Option<Stored>> {
        let bytes = stored_bytes(reads) + reads.len() * size_of::<VersionId>();
        if bytes <= MAX_RECEIPT_BYTES { reads.to_vec() } else { Vec::new() }
    }

    pub(super) fn encode(&self, id: &TransactionId, written_unix_micros: u64) -> Bytes {
        let header = Header { sequence: id.sequence, written_unix_micros };
        postcard::to_stdvec(&(header, self)).expect("a receipt has no unsized part").into()
    }

    pub fn sequence_of(receipt: &[u8]) -> u64 {
        Header::of(receipt).sequence
    }
}

/// Finds out for good whether a transaction committed. Receipts last ten minutes.
pub async fn look_up<H: Host>(host: &H, id: &TransactionId, session: &mut Session) -> Result<Outcome, Error> {
    Ok(match resolve(host, id, session).await? {
        Some((_, version)) => Outcome::Committed(version),
        None => Outcome::NotCommitted,
    })
}

/// The result of the first transaction with this id, for a repeat that was refused.
pub(super) async fn replay<H: Host>(
    host: &H,
    id: &TransactionId,
    session: &mut Session,
) -> Result<Executed, Error> {
    match resolve(host, id, session).await {
        Ok(Some((executed, _))) => Ok(executed),
        Ok(None) | Err(Error::IdRetired) => Err(Error::IdRetired),
        // Any other error would claim that nothing was written under this id.
        Err(_) => Err(Error::Unknown),
    }
}

async fn resolve<H: Host>(
    host: &H,
    id: &TransactionId,
    session: &mut Session,
) -> Result<Option<(Executed, VersionId)>, Error> {
    let mut retry = Retry::new(host, Freshness::Fresh, false);
    loop {
        let mut transaction = retry.begin(session).await?;
        let result = read_or_fence(&mut transaction, id).await;
        session.merge(&transaction.session());
        match result {
            Ok(outcome) => return Ok(outcome),
            Err(error) => retry.after(error).await?,
        }
    }
}

async fn read_or_fence<H: Host>(
    transaction: &mut Transaction<H>,
    id: &TransactionId,
) -> Result<Option<(Executed, VersionId)>, Error> {
    let stored = transaction.get(&id.key).await?;
    let Some(Stored { value, version }) =
        stored.filter(|stored| Receipt::sequence_of(&stored.value) >= id.sequence)
    else {
        return match transaction.commit_writes(Some((id, Receipt::Fence))).await? {
            Commit::Done(_) => Ok(None),
            Commit::Repeated => Err(Error::Conflict),
        };
    };
    match postcard::from_bytes::<(Header, Receipt)>(&value).map_err(|_| Error::Unknown)? {
        (header, _) if header.sequence > id.sequence => Err(Error::IdRetired),
        (_, Receipt::Fence) => Ok(None),
        (_, Receipt::Committed { succeeded, wrote, reads }) => {
            let executed = Executed { succeeded, reads, version: wrote.then_some(version), replayed: true };
            Ok(Some((executed.committed_as(version), version)))
        }
    }
}

/// Deletes the expired receipts of the partitions whose first replica this node is.
pub async fn reap_receipts<H: Host>(host: &H) -> Result<(), Error> {
    let Some(replica) = host.reader().and_then(|reader| reader.replica.clone()) else { return Ok(()) };
    let own = replica.view.partitions_where(|replicas| replicas.in_sync.first() == Some(replica.me));
    for partition in own.iter() {
        let now = host.unix_micros();
        for keys in expired(&replica, partition, now).chunks(REAP_AT_ONCE) {
            let mut transaction = Transaction::begin(host.clone(), Options::default()).await?;
            let receipts = transaction.get_many(keys).await?;
            for (key, receipt) in keys.iter().zip(receipts) {
                if receipt.is_some_and(|receipt| Header::of(&receipt.value).is_expired(now)) {
                    transaction.delete(key.clone())?;
                }
            }
            transaction.commit(None).await?;
        }
    }
    Ok(())
}

fn expired(replica: &Replica, partition: PartitionId, unix_micros: u64) -> Vec<Key> {
    let shard = replica.shards[partition].read();
    let receipts = shard.newest_from(Bound::Included(Key::within(partition, Space::Receipt, b"")));
    let is_expired = |value: &Bytes| Header::of(value).is_expired(unix_micros);
    receipts
        .filter(|(_, version)| version.value.as_ref().is_some_and(is_expired))
        .map(|(key, _)| key.clone())
        .collect()
}

//! Transaction ids, and the receipts that make a commit happen at most once.
//!
//! A receipt is a hidden key that the transaction writes along with the others. So it is replicated,
//! settled and moved exactly as they are. A replica refuses a commit that would not raise its sequence.

use serde::{Deserialize, Serialize};

use super::retry::Retry;
use super::{Commit, Executed, Host, Transaction, stored_bytes};
use crate::clock::Freshness;
use crate::ids::VersionId;
use crate::key::{Key, Space, partition_of};
use crate::limits::{MAX_ID_BYTES, MAX_RECEIPT_BYTES, RECEIPT_RETENTION};
use crate::value::{Deadline, Value};
use crate::version::Stored;
use crate::{Error, Session};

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

/// Stored after its id's sequence, in postcard's encoding: variants may be added, never changed.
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

impl Receipt {
    pub(super) fn keepable(reads: &[Option<Stored>]) -> Vec<Option<Stored>> {
        let bytes = stored_bytes(reads) + reads.len() * size_of::<VersionId>();
        if bytes <= MAX_RECEIPT_BYTES { reads.to_vec() } else { Vec::new() }
    }

    pub(super) fn encode(&self, id: &TransactionId, unix_micros: u64) -> Value {
        let bytes = postcard::to_stdvec(&(id.sequence, self)).expect("a receipt has no unsized part");
        let deadline = Deadline::at(unix_micros / 1000 + RECEIPT_RETENTION.as_millis() as u64);
        Value { deadline: Some(deadline), ..bytes.into() }
    }

    /// Whether a stored receipt rules out the commit that would write a new one.
    pub fn outranks(old: &Value, new: &Value) -> bool {
        Self::sequence_of(&old.bytes) >= Self::sequence_of(&new.bytes)
    }

    fn sequence_of(receipt: &[u8]) -> u64 {
        postcard::from_bytes(receipt).unwrap_or_default()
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
    let mut retry = Retry::new(host, Freshness::Fresh);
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
        stored.filter(|stored| Receipt::sequence_of(&stored.value.bytes) >= id.sequence)
    else {
        return match transaction.commit_writes(Some((id, Receipt::Fence))).await? {
            Commit::Done(_) => Ok(None),
            Commit::Repeated => Err(Error::Conflict),
        };
    };
    match postcard::from_bytes::<(u64, Receipt)>(&value.bytes).map_err(|_| Error::Unknown)? {
        (sequence, _) if sequence > id.sequence => Err(Error::IdRetired),
        (_, Receipt::Fence) => Ok(None),
        (_, Receipt::Committed { succeeded, wrote, reads }) => {
            let executed = Executed { succeeded, reads, version: wrote.then_some(version), replayed: true };
            Ok(Some((executed.committed_as(version), version)))
        }
    }
}

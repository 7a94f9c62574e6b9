//! Finds out what became of a transaction with an id, from its receipt.

use super::retry::Retry;
use super::{Commit, Executed, Host, Transaction};
use crate::clock::Freshness;
use crate::ids::VersionId;
use crate::receipt::{Receipt, TransactionId};
use crate::version::Stored;
use crate::{Error, Session};

/// What became of a transaction with an id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It committed, with this version.
    Committed(VersionId),
    /// It did not, and now never will.
    NotCommitted,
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

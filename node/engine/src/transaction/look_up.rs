//! Finds out what became of a transaction with an id, from its receipt.

use super::retry::Retry;
use super::{Commit, Executed, Host};
use crate::clock::Freshness;
use crate::ids::{Epoch, VersionId};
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
    let Some(Stored { value, version }) = read_or_fence(host, id, None, session).await? else {
        return Ok(None);
    };
    let (succeeded, reads, told) = match postcard::from_bytes(&value.bytes).map_err(|_| Error::Unknown)? {
        (sequence, _) if id.sequence < sequence => return Err(Error::IdRetired),
        (_, Receipt::Bundle(_)) => return Err(Error::IdRetired),
        (_, Receipt::Fence) => return Ok(None),
        (_, Receipt::Committed { succeeded, wrote, reads }) => (succeeded, reads, wrote.then_some(version)),
        (_, Receipt::Overwritten { succeeded, version, reads }) => (succeeded, reads, Some(version)),
    };
    let executed = Executed { succeeded, reads, version: told, replayed: true };
    Ok(Some((executed.committed_as(version), told.unwrap_or(version))))
}

/// Gives the receipt that rules out this id, or else sees to it that the id never commits. That needs no write if it
/// could commit only in an epoch which is over.
pub(super) async fn read_or_fence<H: Host>(
    host: &H,
    id: &TransactionId,
    only_in: Option<Epoch>,
    session: &mut Session,
) -> Result<Option<Stored>, Error> {
    let mut retry = Retry::new(host, Freshness::Fresh);
    loop {
        let mut transaction = retry.begin(session).await?;
        let attempt = async {
            let stored = transaction.get(&id.key).await?;
            let stored = stored.filter(|stored| Receipt::sequence_of(&stored.value.bytes) >= id.sequence);
            if stored.is_some() || only_in.is_some_and(|epoch| epoch < transaction.session().epoch) {
                return Ok(stored);
            }
            match transaction.commit_writes(Some((id, Receipt::Fence))).await? {
                Commit::Done(_) => Ok(None),
                Commit::Repeated => Err(Error::Conflict),
            }
        };
        let result = attempt.await;
        session.merge(&transaction.session());
        match result {
            Ok(stored) => return Ok(stored),
            Err(error) => retry.after(error).await?,
        }
    }
}

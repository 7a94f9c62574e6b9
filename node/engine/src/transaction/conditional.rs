//! One-shot requests: if these conditions hold do this, else do that.

use bytes::Bytes;
use foldhash::HashSet;

use super::retry::Retry;
use super::{Commit, Host, Transaction, check_size, look_up};
use crate::clock::Freshness;
use crate::ids::VersionId;
use crate::key::Key;
use crate::receipt::{Receipt, TransactionId};
use crate::value::Value;
use crate::version::{Stored, stored_bytes};
use crate::{Error, Session};

/// A whole transaction in one request. The node can run it again, so its client sees no conflicts.
#[derive(Clone, Debug, Default)]
pub struct Conditional {
    /// All must hold for `then` to run.
    pub conditions: Vec<Condition>,
    /// Runs in order if they do.
    pub then: Vec<Operation>,
    /// Runs in order if they do not.
    pub otherwise: Vec<Operation>,
}

/// A test of one key.
#[derive(Clone, Debug)]
pub struct Condition {
    /// The key.
    pub key: Key,
    /// What must be true of it.
    pub test: Test,
}

/// What can be asked of a key.
#[derive(Clone, Debug)]
pub enum Test {
    /// It has a value.
    Exists,
    /// It has none.
    Absent,
    /// It has one of these versions.
    VersionIn(Vec<VersionId>),
    /// It is absent, or has none of these versions.
    VersionNotIn(Vec<VersionId>),
    /// It has this value.
    Value(Bytes),
}

/// One step of a branch.
#[derive(Clone, Debug)]
pub enum Operation {
    /// Reads a key, as the steps before it left it.
    Get(Key),
    /// Sets a key.
    Put(Key, Value),
    /// Removes a key.
    Delete(Key),
}

/// What a [`Conditional`] did.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Executed {
    /// Whether the conditions held.
    pub succeeded: bool,
    /// One for each `Get` of the branch that ran. Empty in a replay if they were too large to keep.
    pub reads: Vec<Option<Stored>>,
    /// The version of the keys that it wrote, if any.
    pub version: Option<VersionId>,
    /// A request with this id had committed before, and this is that one's result.
    pub replayed: bool,
}

impl Test {
    fn holds(&self, stored: Option<&Stored>) -> bool {
        match self {
            Self::Exists => stored.is_some(),
            Self::Absent => stored.is_none(),
            Self::VersionIn(versions) => stored.is_some_and(|stored| versions.contains(&stored.version)),
            Self::VersionNotIn(versions) => stored.is_none_or(|stored| !versions.contains(&stored.version)),
            Self::Value(value) => stored.is_some_and(|stored| stored.value.bytes == value),
        }
    }
}

impl Operation {
    fn is_write(&self) -> bool {
        !matches!(self, Self::Get(_))
    }
}

impl Executed {
    /// Gives the values that the transaction read back from its own writes their version.
    pub(super) fn committed_as(mut self, version: VersionId) -> Self {
        let own = self.reads.iter_mut().flatten().filter(|stored| stored.version == VersionId(0));
        own.for_each(|stored| stored.version = version);
        self
    }
}

impl Conditional {
    /// Whether either branch does.
    pub fn writes(&self) -> bool {
        self.then.iter().chain(&self.otherwise).any(Operation::is_write)
    }

    /// Runs it, again after a conflict or a view change. The session learns from every attempt.
    pub async fn run<H: Host>(
        &self,
        host: &H,
        freshness: Freshness,
        session: &mut Session,
        id: Option<&TransactionId>,
    ) -> Result<Executed, Error> {
        let id = id.filter(|_| self.writes());
        let mut retry = Retry::new(host, freshness);
        loop {
            let mut transaction = retry.begin(session).await?;
            let result = self.attempt(&mut transaction, id).await;
            session.merge(&transaction.session());
            match (result, id) {
                (Ok(Some(executed)), _) => return Ok(executed),
                (Ok(None), id) => {
                    return look_up::replay(host, id.expect("only an id can be repeated"), session).await;
                }
                (Err(error), _) => retry.after(error).await?,
            }
        }
    }

    /// None if the id was used before.
    async fn attempt<H: Host>(
        &self,
        transaction: &mut Transaction<H>,
        id: Option<&TransactionId>,
    ) -> Result<Option<Executed>, Error> {
        let keys: Vec<Key> = self.conditions.iter().map(|condition| condition.key.clone()).collect();
        let tested = transaction.get_many(&keys).await?;
        let succeeded = self
            .conditions
            .iter()
            .zip(&tested)
            .all(|(condition, stored)| condition.test.holds(stored.as_ref()));
        let branch = if succeeded { &self.then } else { &self.otherwise };
        let reads = run_branch(branch, transaction).await?;
        let wrote = branch.iter().any(Operation::is_write);
        // A branch that writes nothing still leaves a receipt, or a repeat could take the other branch.
        let receipt =
            id.map(|id| (id, Receipt::Committed { succeeded, wrote, reads: Receipt::keepable(&reads) }));
        let mut executed = Executed { succeeded, reads, version: None, replayed: false };
        if !wrote && receipt.is_none() {
            transaction.commit_expiries().await?;
            return Ok(Some(executed));
        }
        let Commit::Done(version) = transaction.commit_writes(receipt).await? else { return Ok(None) };
        executed.version = wrote.then_some(version);
        Ok(Some(executed.committed_as(version)))
    }
}

async fn run_branch<H: Host>(
    branch: &[Operation],
    transaction: &mut Transaction<H>,
) -> Result<Vec<Option<Stored>>, Error> {
    check_size(branch.iter().filter(|operation| !operation.is_write()).count(), 0)?;
    let fetched = keys_to_fetch(branch);
    let mut reads = transaction.get_many(&fetched).await?;
    if fetched.len() < branch.len() {
        reads.clear();
        for operation in branch {
            match operation {
                Operation::Get(key) => reads.push(transaction.known(key)),
                Operation::Put(key, value) => transaction.put(key.clone(), value.clone())?,
                Operation::Delete(key) => transaction.delete(key.clone())?,
            }
        }
        check_size(0, stored_bytes(&reads))?;
    }
    Ok(reads)
}

/// The keys that a branch gets before it writes them.
fn keys_to_fetch(branch: &[Operation]) -> Vec<Key> {
    let mut written = HashSet::default();
    let mut keys = Vec::new();
    for operation in branch {
        match operation {
            Operation::Get(key) if written.contains(key) => {}
            Operation::Get(key) => keys.push(key.clone()),
            Operation::Put(key, _) | Operation::Delete(key) => drop(written.insert(key)),
        }
    }
    keys
}

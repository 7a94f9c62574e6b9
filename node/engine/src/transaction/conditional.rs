//! One-shot requests: if these conditions hold do this, else do that.

use bytes::Bytes;
use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::forms::{Flat, Forms};
use super::retry::Retry;
use super::rounds::{Candidate, RoundHost, RoundResult, Work, heat};
use super::{Commit, Host, Transaction, check_size, look_up};
use crate::clock::Freshness;
use crate::ids::VersionId;
use crate::key::Key;
use crate::limits::{LARGE_BYTES, OUTCOME_TIMEOUT, REQUEST_TIMEOUT, SIMPLE_BYTES};
use crate::receipt::{Receipt, TransactionId};
use crate::value::Value;
use crate::version::Stored;
use crate::{Error, Session};

/// A whole transaction in one request. The node can run it again, so its client sees no conflicts.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Conditional {
    /// All must hold for `then` to run.
    pub conditions: Vec<Condition>,
    /// Runs in order if they do.
    pub then: Vec<Operation>,
    /// Runs in order if they do not.
    pub otherwise: Vec<Operation>,
}

/// A test of one key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Condition {
    /// The key.
    pub key: Key,
    /// What must be true of it.
    pub test: Test,
}

/// What can be asked of a key.
#[derive(Clone, Debug, Serialize, Deserialize)]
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
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Operation {
    /// Reads a key, as the steps before it left it.
    Get(Key),
    /// Sets a key.
    Put(Key, Value),
    /// Removes a key.
    Delete(Key),
    /// Adds elements to the collection under a key, or makes one of them. The deadline becomes this value's.
    Append(Key, Value),
}

/// What a [`Conditional`] did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

    fn key(&self) -> &Key {
        let (Self::Get(key) | Self::Put(key, _) | Self::Delete(key) | Self::Append(key, _)) = self;
        key
    }

    fn writes_collection(&self) -> bool {
        match self {
            Self::Get(_) | Self::Delete(_) => false,
            Self::Put(_, value) => value.kind.is_header(),
            Self::Append(..) => true,
        }
    }
}

impl Executed {
    /// Puts the commit's version wherever zero stands for it.
    pub(super) fn committed_as(mut self, version: VersionId) -> Self {
        let versions =
            self.reads.iter_mut().flatten().map(|stored| &mut stored.version).chain(&mut self.version);
        versions.filter(|own| **own == VersionId(0)).for_each(|own| *own = version);
        self
    }

    /// For a result in which zero still stands for the commit's version.
    pub(super) fn receipt(&self) -> Receipt {
        let (succeeded, reads) = (self.succeeded, Receipt::keepable(&self.reads));
        match self.version {
            None | Some(VersionId(0)) => {
                Receipt::Committed { succeeded, wrote: self.version.is_some(), reads }
            }
            Some(version) => Receipt::Overwritten { succeeded, version, reads },
        }
    }
}

impl Conditional {
    /// Whether either branch does.
    pub fn writes(&self) -> bool {
        self.operations().any(Operation::is_write)
    }

    /// Whether either branch writes a header, which needs cluster version 2.
    pub fn writes_collection(&self) -> bool {
        self.operations().any(Operation::writes_collection)
    }

    /// Runs it, again after a conflict or a view change. The session learns from every attempt. It fails if it meets
    /// a collection.
    pub async fn run<H: Host>(
        &self,
        host: &H,
        freshness: Freshness,
        session: &mut Session,
        id: Option<&TransactionId>,
    ) -> Result<Executed, Error> {
        self.run_alone(host, &Flat, freshness, session, id).await
    }

    /// The same, but in one transaction with other requests where that helps.
    pub async fn run_in_rounds<H: RoundHost>(
        &self,
        host: &H,
        freshness: Freshness,
        session: &mut Session,
        id: Option<&TransactionId>,
    ) -> Result<Executed, Error> {
        self.run_through(host, &Flat, freshness, session, id).await
    }

    /// The same again, and it can get and put collections.
    pub async fn run_through<H: RoundHost>(
        &self,
        host: &H,
        forms: &impl Forms<H>,
        freshness: Freshness,
        session: &mut Session,
        id: Option<&TransactionId>,
    ) -> Result<Executed, Error> {
        let Some(mut candidate) = self.candidate(host) else {
            return self.run_alone(host, forms, freshness, session, id).await;
        };
        let mut retry = Retry::new(host, freshness);
        loop {
            let work = || Work::Conditional(self.clone(), id.cloned());
            if let Some(RoundResult::Executed(executed)) = candidate.share(host, work, session).await? {
                return Ok(executed);
            }
            let error = match self.attempt(host, forms, &retry, session, id).await? {
                Ok(executed) => return Ok(executed),
                Err(error) => error,
            };
            if error == Error::Conflict {
                heat(host, &candidate.key);
            }
            retry.after(error).await?;
        }
    }

    async fn run_alone<H: Host>(
        &self,
        host: &H,
        forms: &impl Forms<H>,
        freshness: Freshness,
        session: &mut Session,
        id: Option<&TransactionId>,
    ) -> Result<Executed, Error> {
        let (id, mut retry) = (id.filter(|_| self.writes()), Retry::new(host, freshness));
        loop {
            match self.attempt(host, forms, &retry, session, id).await? {
                Ok(executed) => return Ok(executed),
                Err(error) => retry.after(error).await?,
            }
        }
    }

    /// A round may write a kind of receipt that came with the same version as homes did.
    fn candidate<H: RoundHost>(&self, host: &H) -> Option<Candidate> {
        let mut keys = self.conditions.iter().map(|it| &it.key).chain(self.operations().map(Operation::key));
        let key = keys
            .next()
            .filter(|key| self.writes() && !self.writes_collection() && host.home(key).is_some())?;
        let bytes = Some(self.bytes()).filter(|&bytes| bytes <= LARGE_BYTES)?;
        let (is_simple, now) = (bytes <= SIMPLE_BYTES && keys.all(|other| other == key), host.now());
        Some(Candidate::new(key.clone(), is_simple, now + REQUEST_TIMEOUT, now + OUTCOME_TIMEOUT))
    }

    /// About how much it takes in a message.
    pub(super) fn bytes(&self) -> usize {
        let tests = self.conditions.iter().map(|Condition { key, test }| match test {
            Test::Exists | Test::Absent => key.encoded().len(),
            Test::VersionIn(versions) | Test::VersionNotIn(versions) => {
                key.encoded().len() + size_of_val(&versions[..])
            }
            Test::Value(value) => key.encoded().len() + value.len(),
        });
        let operations = self.operations().map(|operation| match operation {
            Operation::Put(key, value) | Operation::Append(key, value) => {
                key.encoded().len() + value.bytes.len()
            }
            Operation::Get(key) | Operation::Delete(key) => key.encoded().len(),
        });
        tests.chain(operations).sum()
    }

    /// One try alone. After an inner error another may follow.
    async fn attempt<H: Host>(
        &self,
        host: &H,
        forms: &impl Forms<H>,
        retry: &Retry<H>,
        session: &mut Session,
        id: Option<&TransactionId>,
    ) -> Result<Result<Executed, Error>, Error> {
        let mut transaction = retry.begin(session).await?;
        let result = self.commit(&mut transaction, forms, id).await;
        session.merge(&transaction.session());
        match result.transpose() {
            Some(result) => Ok(result),
            None => look_up::replay(host, id.expect("only an id can be repeated"), session).await.map(Ok),
        }
    }

    /// None if the id was used before.
    async fn commit<H: Host>(
        &self,
        transaction: &mut Transaction<H>,
        forms: &impl Forms<H>,
        id: Option<&TransactionId>,
    ) -> Result<Option<Executed>, Error> {
        let executed = self.execute(transaction, forms).await?;
        // A branch that writes nothing still leaves a receipt, or a repeat could take the other branch.
        let receipt = id.map(|id| (id, executed.receipt()));
        if executed.version.is_none() && receipt.is_none() {
            transaction.commit_expiries().await?;
            return Ok(Some(executed));
        }
        let Commit::Done(version) = transaction.commit_writes(receipt).await? else { return Ok(None) };
        Ok(Some(executed.committed_as(version)))
    }

    /// Runs it and does not commit. Its writes have the version that the transaction reads its own back as.
    pub(super) async fn execute<H: Host>(
        &self,
        transaction: &mut Transaction<H>,
        forms: &impl Forms<H>,
    ) -> Result<Executed, Error> {
        let keys: Vec<Key> = self.conditions.iter().map(|condition| condition.key.clone()).collect();
        let (tested, mut succeeded, mut bytes) = (transaction.get_many(&keys).await?, true, 0);
        for (Condition { key, test }, mut stored) in self.conditions.iter().zip(tested) {
            if let Test::Value(_) = test {
                transaction.show(forms, key, &mut stored, &mut bytes).await?;
            }
            succeeded &= test.holds(stored.as_ref());
        }
        let reads = run_branch(self.branch(succeeded), transaction, forms).await?;
        let version = self.written_keys(succeeded).next().map(|_| transaction.own_version);
        Ok(Executed { succeeded, reads, version, replayed: false })
    }

    pub(super) fn written_keys(&self, succeeded: bool) -> impl Iterator<Item = &Key> {
        self.branch(succeeded).iter().filter(|operation| operation.is_write()).map(Operation::key)
    }

    pub(super) fn gotten_keys(&self, succeeded: bool) -> impl Iterator<Item = &Key> {
        self.branch(succeeded).iter().filter(|operation| !operation.is_write()).map(Operation::key)
    }

    fn branch(&self, succeeded: bool) -> &[Operation] {
        if succeeded { &self.then } else { &self.otherwise }
    }

    fn operations(&self) -> impl Iterator<Item = &Operation> {
        self.then.iter().chain(&self.otherwise)
    }
}

async fn run_branch<H: Host>(
    branch: &[Operation],
    transaction: &mut Transaction<H>,
    forms: &impl Forms<H>,
) -> Result<Vec<Option<Stored>>, Error> {
    check_size(branch.iter().filter(|operation| !operation.is_write()).count(), 0)?;
    let fetched = keys_to_fetch(branch);
    if fetched.len() == branch.len() {
        return transaction.get_through(forms, &fetched).await;
    }
    transaction.fetch(&fetched).await?;
    let (mut reads, mut bytes) = (Vec::new(), 0);
    for operation in branch {
        match operation {
            Operation::Get(key) => {
                let stored = reads.push_mut(transaction.known(key));
                transaction.show(forms, key, stored, &mut bytes).await?;
            }
            Operation::Put(key, value) => transaction.put_through(forms, key.clone(), value.clone()).await?,
            Operation::Delete(key) => transaction.delete(key.clone())?,
            Operation::Append(key, value) => {
                let old = transaction.get(key).await?.map(|stored| stored.value);
                let result = Box::pin(forms.add(transaction, key, old, value)).await;
                transaction.checked(result)?;
            }
        }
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
            Operation::Put(key, _) | Operation::Delete(key) | Operation::Append(key, _) => {
                written.insert(key);
            }
        }
    }
    keys
}

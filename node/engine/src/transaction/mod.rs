//! Transactions. Every front end goes through these types.

mod conditional;
mod copy;
mod databases;
mod eviction;
mod expiry;
mod floor;
mod follower;
mod forms;
mod host;
mod leased;
mod look_up;
mod merge;
mod pages;
mod presence;
mod read_once;
mod retry;
mod rounds;
mod scan;
mod snapshot_reader;

use std::time::Duration;

use bytes::Bytes;
use foldhash::HashSet;
use gmu_intent::Isolation;
use indexmap::IndexMap;
use itertools::Itertools;
use smallvec::SmallVec;

pub use self::conditional::{Condition, Conditional, Executed, Operation, Test};
pub use self::copy::copy_rows;
pub use self::databases::{census, flush};
pub use self::eviction::Evictor;
pub use self::expiry::{reap, reap_keys};
pub use self::follower::{Follower, Stretch};
pub use self::forms::Forms;
pub use self::host::{Ending, Event, Host, Source, Use};
pub use self::look_up::{Outcome, look_up};
pub use self::merge::Step;
pub use self::read_once::read_once;
pub use self::retry::Retry;
pub use self::rounds::{
    Candidate, Commands, RoundHost, RoundResult, Rounds, Work, Worker, heat, serve_bundle,
};
pub use self::scan::Scan;
use self::snapshot_reader::{SnapshotReader, failure};
use crate::clock::{Freshness, SCALAR, Snapshot};
use crate::ids::VersionId;
use crate::io::{Response, Task};
use crate::key::Key;
use crate::limits::{
    MAX_BULK_KEYS, MAX_TRANSACTION_AGE, MAX_TRANSACTION_BYTES, MAX_TRANSACTION_KEYS, MAX_VALUE_BYTES,
};
use crate::message::{Age, CommitRequest, Refusal, Reservation};
use crate::receipt::{Receipt, TransactionId};
use crate::time::Time;
use crate::value::Value;
use crate::version::{Stored, Version, bytes_of, stored_bytes};
use crate::{Error, Session};

/// From this attempt on, an update reserves the keys that it reads.
const RESERVING_ATTEMPT: u32 = 2;
/// From this attempt on, a one-shot request asks all members for a floor instead of probing.
const POLLING_ATTEMPT: u32 = 4;
/// A reservation lasts this much longer with each attempt, so that a slow client gets its turn too.
const RESERVATION_STEP: Duration = Duration::from_millis(100);
const LONGEST_RESERVATION: Duration = Duration::from_secs(1);
/// Room for this many keys is made at the first read.
const USUAL_READS: usize = 7;

type KeyMap<V> = IndexMap<Key, V, foldhash::fast::RandomState>;

/// How a transaction begins.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// How recent its snapshot must be.
    pub freshness: Freshness,
    /// What its client has seen.
    pub session: Session,
    /// It will not write.
    pub read_only: bool,
    /// Whether it is a retry.
    pub attempt: Attempt,
}

/// Which try of a transaction this is. A retry keeps the age of the first, and the oldest always wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attempt {
    /// Zero for the first.
    pub number: u32,
    /// When the first began. Zero means now.
    pub first_began_unix_micros: u64,
}

/// A transaction in progress. Dropping it rolls it back. After one error, every call gives that error.
pub struct Transaction<H: Host> {
    reader: SnapshotReader<H>,
    read_only: bool,
    isolation: Isolation,
    age: Age,
    began: Time,
    reads: KeyMap<Version>,
    /// The keys of which it knows only whether they exist.
    probed: KeyMap<bool>,
    /// Keys that a listing has shown to exist.
    listed: HashSet<Key>,
    most_keys: usize,
    read_bytes: usize,
    /// For the write-skew check: until when each key that it read was known to be current.
    read_at: KeyMap<u64>,
    /// Each with the version that it is read back as.
    writes: KeyMap<(Option<Value>, VersionId)>,
    /// That version for the next writes. It is zero, except in a round.
    own_version: VersionId,
    written_bytes: usize,
    is_update: bool,
    /// How many writes it has made, besides the deletes of overdue keys.
    own_writes: usize,
    /// How many of its writes are such deletes.
    expiries: u64,
    /// It has listed keys, which cannot be checked against a later snapshot as its reads can.
    has_listed: bool,
    /// What any further call returns.
    ended: Option<Error>,
    /// The session after a commit, which may be in a later epoch.
    committed: Option<Session>,
}

/// What a commit request came to.
enum Commit {
    Done(VersionId),
    /// Its id was used before, and it wrote nothing.
    Repeated,
}

impl<H: Host> Transaction<H> {
    /// Begins a transaction. It waits only if the node is changing view or is behind the session.
    pub async fn begin(host: H, options: Options) -> Result<Self, Error> {
        Self::begin_as(host, options, false).await
    }

    /// Begins one attempt at a *one-shot request*, which is one that its caller can run again. Any read may then end in
    /// a conflict, even if nothing is written.
    pub async fn begin_one_shot(host: H, options: Options) -> Result<Self, Error> {
        Self::begin_as(host, Options { read_only: false, ..options }, true).await
    }

    async fn begin_as(host: H, options: Options, is_one_shot: bool) -> Result<Self, Error> {
        let Attempt { number, first_began_unix_micros: first_began } = options.attempt;
        let age = Age(if first_began == 0 { host.unix_micros() } else { first_began });
        let mut reader = SnapshotReader::begin(host, options.freshness, &options.session).await?;
        let least = if is_one_shot { Isolation::UpdateSerializable } else { Isolation::ReadCommitted };
        let isolation = reader.epoch_reader.view.goal.rules.isolation.max(least);
        reader.may_probe =
            isolation < Isolation::UpdateSerializable || is_one_shot && number < POLLING_ATTEMPT;
        if is_one_shot && number == 0 {
            reader.use_leases();
        }
        let reserving =
            number >= RESERVING_ATTEMPT && !options.read_only && isolation >= Isolation::WriteSkewCheck;
        let span = RESERVATION_STEP.saturating_mul(number).min(LONGEST_RESERVATION);
        reader.reservation = reserving.then_some(Reservation { age, span });
        Ok(Self {
            began: reader.host.now(),
            reader,
            read_only: options.read_only,
            isolation,
            age,
            reads: KeyMap::default(),
            probed: KeyMap::default(),
            listed: HashSet::default(),
            most_keys: MAX_TRANSACTION_KEYS,
            read_bytes: 0,
            read_at: KeyMap::default(),
            writes: KeyMap::default(),
            written_bytes: 0,
            is_update: false,
            own_version: VersionId(0),
            own_writes: 0,
            expiries: 0,
            has_listed: false,
            ended: None,
            committed: None,
        })
    }

    /// Lets it read and write [`MAX_BULK_KEYS`].
    pub fn allow_bulk(&mut self) {
        self.most_keys = MAX_BULK_KEYS;
    }

    /// Reads a key. A value that this transaction wrote has version zero.
    pub async fn get(&mut self, key: &Key) -> Result<Option<Stored>, Error> {
        self.reader.host.note_use(Use::Read, std::slice::from_ref(key));
        let result = self.read(std::slice::from_ref(key)).await.map(|()| self.known(key));
        self.checked(result)
    }

    /// Reads several keys for later use, asking their nodes in parallel.
    pub async fn fetch(&mut self, keys: &[Key]) -> Result<(), Error> {
        let result = self.read(keys).await;
        self.checked(result)
    }

    /// Reads several keys, asking their nodes in parallel.
    pub async fn get_many(&mut self, keys: &[Key]) -> Result<Vec<Option<Stored>>, Error> {
        self.reader.host.note_use(Use::Read, keys);
        let result = self.read(keys).await.and_then(|()| {
            let values: Vec<_> = keys.iter().map(|key| self.known(key)).collect();
            self.check_size(values.len(), stored_bytes(&values)).map(|()| values)
        });
        self.checked(result)
    }

    /// Sets a key when the transaction commits. A value whose deadline has passed removes it.
    pub fn put(&mut self, key: Key, value: Value) -> Result<(), Error> {
        self.note_own_write(&key);
        let result = match value.bytes.len() {
            _ if value.is_overdue(self.unix_micros()) => self.write(key, None),
            // A copy, because the value may be a slice that would keep a whole network buffer alive.
            0..=MAX_VALUE_BYTES => {
                self.write(key, Some(Value { bytes: Bytes::copy_from_slice(&value.bytes), ..value }))
            }
            length => Err(Error::ValueTooLarge(length)),
        };
        self.checked(result)
    }

    /// Removes a key when the transaction commits.
    pub fn delete(&mut self, key: Key) -> Result<(), Error> {
        self.note_own_write(&key);
        let result = self.write(key, None);
        self.checked(result)
    }

    /// Commits, and gives the version of the keys that it wrote, if any.
    ///
    /// If a transaction with this id has committed before, it writes nothing and gives that one's version.
    pub async fn commit(&mut self, id: Option<&TransactionId>) -> Result<Option<VersionId>, Error> {
        if self.writes.is_empty() {
            self.check_not_ended()?;
            self.end(Ending::Committed, Error::Ended);
            return Ok(None);
        }
        let receipt =
            id.map(|id| (id, Receipt::Committed { succeeded: true, wrote: true, reads: Vec::new() }));
        match (self.commit_writes(receipt).await?, id) {
            (Commit::Done(version), _) => Ok(Some(version)),
            (Commit::Repeated, id) => {
                let mut session = self.session();
                let id = id.expect("only a commit with an id can be a repeat");
                let first = look_up::replay(&self.reader.host, id, &mut session).await?;
                self.committed = Some(session);
                Ok(first.version)
            }
        }
    }

    /// All that the client has now seen. After a conflict that includes the writes that won.
    pub fn session(&self) -> Session {
        self.committed.clone().unwrap_or_else(|| self.reader.session())
    }

    /// The level that it runs at.
    pub fn isolation(&self) -> Isolation {
        self.isolation
    }

    /// The one instant at which it judges deadlines.
    pub fn unix_micros(&self) -> u64 {
        self.reader.unix_micros
    }

    /// The commit that last wrote or deleted a key that it has read, unless that is forgotten.
    pub fn last_change(&self, key: &Key) -> Option<VersionId> {
        self.reads.get(key).map(|version| version.id).filter(|&id| id != VersionId(0))
    }

    /// The size of the keys and values that it has read.
    pub fn read_bytes(&self) -> usize {
        self.read_bytes
    }

    /// Whether it has put or deleted a key, or found it overdue.
    pub fn has_written(&self, key: &Key) -> bool {
        self.writes.contains_key(key)
    }

    /// Commits a request that wrote nothing of its own, and so is never in doubt.
    pub async fn commit_expiries(&mut self) -> Result<Option<VersionId>, Error> {
        self.commit(None).await.map_err(|error| if error == Error::Unknown { Error::Timeout } else { error })
    }

    /// If not, each read has a snapshot of its own, and a commit checks no more than the keys that it writes.
    fn has_one_snapshot(&self) -> bool {
        self.isolation >= Isolation::UpdateSerializable
    }

    async fn read(&mut self, keys: &[Key]) -> Result<(), Error> {
        let (known, overdue) = (self.reads.len(), self.read_unknown(keys).await?);
        if !self.has_one_snapshot() {
            let gone = self.reader.expire(self.as_read(&overdue)).await?;
            gone.iter().for_each(|key| self.reads[key].value = None);
        } else if !self.read_only {
            overdue.into_iter().try_for_each(|key| self.expire_in_commit(key))?;
        } else if !overdue.is_empty() {
            Box::pin(self.read_past_expiry(overdue, known)).await?;
        }
        self.check_not_doomed()
    }

    /// Reads the keys that it does not know yet, and gives those of them that are overdue.
    async fn read_unknown(&mut self, keys: &[Key]) -> Result<Vec<Key>, Error> {
        self.check_running()?;
        if !self.has_one_snapshot() {
            self.reader.restart();
        }
        if self.isolation == Isolation::ReadCommitted {
            self.reads.clear();
            self.read_bytes = 0;
        }
        let is_known = |key: &&Key| self.writes.contains_key(*key) || self.reads.contains_key(*key);
        let mut unknown: SmallVec<[Key; 1]> = keys.iter().filter(|key| !is_known(key)).cloned().collect();
        if unknown.is_empty() {
            return Ok(Vec::new());
        }
        unknown.sort_unstable();
        unknown.dedup();
        self.check_size(self.reads.len() + unknown.len(), 0)?;
        if self.reads.is_empty() {
            self.reads.reserve(unknown.len().max(USUAL_READS));
        }
        if self.reader.reservation.is_some() {
            // Noted first, so that a failed read still releases what it reserved.
            self.reads.extend(unknown.iter().map(|key| (key.clone(), Version::default())));
        }
        let (versions, mut overdue) = (self.reader.read(&unknown).await?, Vec::new());
        for (key, version) in unknown.into_iter().zip(versions) {
            self.read_bytes += key.as_bytes().len() + version.value_bytes();
            overdue.extend(version.is_overdue(self.unix_micros()).then(|| key.clone()));
            if self.isolation == Isolation::WriteSkewCheck {
                self.read_at.insert(key.clone(), self.reader.snapshot.reaches(SCALAR));
            }
            self.reads.insert(key, Version { commit_clock: None, ..version });
        }
        check_size(0, self.read_bytes).map(|()| overdue)
    }

    fn known(&self, key: &Key) -> Option<Stored> {
        match self.writes.get(key) {
            Some(&(ref value, version)) => value.clone().map(|value| Stored { value, version }),
            None => self.reads[key].clone().into_stored(),
        }
    }

    /// The size of the values that it has read for these keys.
    fn known_bytes(&self, keys: &[Key]) -> usize {
        keys.iter().filter_map(|key| self.reads.get(key)).map(Version::value_bytes).sum()
    }

    fn write(&mut self, key: Key, value: Option<Value>) -> Result<(), Error> {
        // Its age is left to the commit, which spares each write a look at the clock.
        self.check_not_ended()?;
        if self.read_only {
            return Err(Error::ReadOnly);
        }
        self.is_update = true;
        let (key_bytes, is_receipt) = (key.as_bytes().len(), key.is_receipt());
        let bytes = |value: &Option<Value>| key_bytes + bytes_of(value);
        self.written_bytes += bytes(&value);
        self.written_bytes -=
            self.writes.insert(key, (value, self.own_version)).map_or(0, |(old, _)| bytes(&old));
        if !is_receipt {
            self.check_size(self.writes.len(), self.written_bytes)?;
        }
        self.check_not_doomed()
    }

    fn note_own_write(&mut self, key: &Key) {
        self.own_writes += 1;
        self.reader.host.note_use(Use::Write, std::slice::from_ref(key));
    }

    fn expire_in_commit(&mut self, key: Key) -> Result<(), Error> {
        self.expiries += u64::from(key.is_users());
        self.write(key, None)
    }

    fn check_size(&self, keys: usize, bytes: usize) -> Result<(), Error> {
        if keys <= self.most_keys { check_size(0, bytes) } else { Err(Error::TransactionTooLarge) }
    }

    /// The keys that a commit must find unchanged.
    fn keys_read(&self) -> impl Iterator<Item = &Key> {
        self.reads.keys().chain(self.probed.keys().filter(|key| !self.reads.contains_key(*key)))
    }

    fn write_receipt(&mut self, id: &TransactionId, receipt: &Receipt) -> Result<(), Error> {
        self.own_writes += 1;
        self.write(id.key.clone(), Some(receipt.encode(id, self.reader.host.unix_micros())))
    }

    async fn commit_writes(&mut self, receipt: Option<(&TransactionId, Receipt)>) -> Result<Commit, Error> {
        let ready = self.check_running().and(self.reader.check_session().await);
        let ready =
            ready.and_then(|()| receipt.map_or(Ok(()), |(id, receipt)| self.write_receipt(id, &receipt)));
        self.checked(ready)?;
        let request = self.take_request();
        let result = match self.reader.submit(Task::Commit(Box::new(request))).await {
            Response::Committed { version, session } => {
                if session.epoch == self.reader.epoch_reader.epoch() {
                    self.reader.epoch_reader.prove(&session.clock);
                }
                self.committed = Some(session);
                if self.expiries > 0 {
                    self.reader.host.record(Event::Expired(self.expiries));
                }
                if self.has_one_snapshot() {
                    // The replicas have ended its reservations.
                    self.reader.reservation = None;
                }
                self.end(Ending::Committed, Error::Ended);
                Ok(Commit::Done(version))
            }
            Response::Refused(Refusal::Repeated) => {
                self.end(Ending::Aborted("repeated_id"), Error::Ended);
                Ok(Commit::Repeated)
            }
            Response::Refused(Refusal::Beaten(winners)) => {
                self.reader.epoch_reader.prove(&winners);
                self.reader.seen.merge(&winners);
                Err(Error::Conflict)
            }
            Response::Refused(Refusal::Failed(error)) => Err(error),
            other => Err(failure(other)),
        };
        self.checked(result)
    }

    fn take_request(&mut self) -> CommitRequest {
        let (mut snapshot, seen) = (self.reader.final_snapshot(), self.reader.seen.clone());
        if let Snapshot::Scalar { .. } = snapshot {
            // Replicas propose above it.
            snapshot.include(&seen);
        }
        CommitRequest {
            age: self.age,
            snapshot,
            seen,
            reads: self.keys_read().filter(|_| self.has_one_snapshot()).cloned().collect(),
            guards: self.read_at.drain(..).filter(|(key, _)| self.writes.contains_key(key)).collect(),
            writes: self.writes.drain(..).map(|(key, (value, _))| (key, value)).collect(),
            trace: self.reader.host.trace(),
            only_expires: self.own_writes == 0,
        }
    }

    fn check_not_ended(&self) -> Result<(), Error> {
        self.ended.clone().map_or(Ok(()), Err)
    }

    fn check_running(&self) -> Result<(), Error> {
        self.check_not_ended()?;
        if self.reader.host.now() - self.began > MAX_TRANSACTION_AGE { Err(Error::TooOld) } else { Ok(()) }
    }

    /// An update that has read an overwritten version cannot commit. One that reserves goes on all the
    /// same, so that it gets to reserve every key that its next attempt needs.
    fn check_not_doomed(&mut self) -> Result<(), Error> {
        match &self.reader.overwritten_by {
            Some(winners)
                if self.is_update && self.has_one_snapshot() && self.reader.reservation.is_none() =>
            {
                self.reader.seen.merge(winners);
                Err(Error::Conflict)
            }
            _ => Ok(()),
        }
    }

    fn checked<T>(&mut self, result: Result<T, Error>) -> Result<T, Error> {
        result.inspect_err(|error| {
            let ending =
                if *error == Error::Unknown { Ending::Unknown } else { Ending::Aborted(error.code()) };
            self.end(ending, error.clone());
        })
    }

    fn end(&mut self, ending: Ending, from_now_on: Error) {
        if self.ended.is_some() {
            return;
        }
        // A read that has lost a lease met no conflict, and is counted when it runs again.
        if self.is_update || !self.reader.has_lost_lease {
            self.reader.host.record(Event::Ended { update: self.is_update, ending });
        }
        if from_now_on == Error::Conflict && self.is_update {
            // No replica says which key it was. The one that is fought over stands out among many conflicts.
            let suspects = Vec::from_iter(self.reads.keys().take(USUAL_READS).cloned());
            self.reader.host.note_use(Use::Contention, &suspects);
        }
        if self.reader.reservation.is_some() && from_now_on != Error::Conflict {
            let source = |key: &Key| self.reader.epoch_reader.source(key.partition()).ok();
            let by_source =
                self.keys_read().filter_map(|key| Some((source(key)?, key.clone()))).into_group_map();
            for (source, keys) in by_source.into_iter().sorted() {
                drop(self.reader.submit(Task::Release { source, age: self.age, keys }));
            }
        }
        self.ended = Some(from_now_on);
    }
}

impl<H: Host> Drop for Transaction<H> {
    fn drop(&mut self) {
        let ending = match (self.is_update, self.writes.is_empty()) {
            (false, _) => Ending::Committed,
            (true, false) => Ending::Aborted("rolled_back"),
            // The writes have gone to the node, and the caller did not wait.
            (true, true) => Ending::Unknown,
        };
        self.end(ending, Error::Ended);
    }
}

fn check_size(keys: usize, bytes: usize) -> Result<(), Error> {
    (keys <= MAX_TRANSACTION_KEYS && bytes <= MAX_TRANSACTION_BYTES)
        .then_some(())
        .ok_or(Error::TransactionTooLarge)
}

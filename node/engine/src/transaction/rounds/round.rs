//! One round: its requests run in one transaction, which commits once.
//!
//! All writes of a commit get one version, but a client that is told a version may come back with it as a condition.
//! Say two requests of a round put `x`, first to 1 and then to 2. If both were told the round's version, the first
//! client could later replace the 2 that it has never seen. So each request writes under a made-up version of its own,
//! and is told the round's version only for the values that are still there at the end. A conditional that writes
//! several keys is told one version for all of them, so it must be the last of its round.

use std::time::Duration;

use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::RoundHost;
use super::bundle::{PATIENCE, answers_in};
use super::entry::{Entry, Served, within};
use super::work::{Answer, Work};
use crate::clock::Freshness;
use crate::ids::VersionId;
use crate::key::Key;
use crate::limits::LARGE_BYTES;
use crate::receipt::{Receipt, TransactionId};
use crate::transaction::forms::Flat;
use crate::transaction::{Commit, Conditional, Retry, Transaction};
use crate::version::{Stored, stored_bytes};
use crate::{Error, Session};

/// A request that keeps the transaction for longer is taken out.
const LONGEST_TURN: Duration = Duration::from_millis(100);
/// A round lets other tasks run this often.
const YIELD_AFTER: Duration = Duration::from_millis(2);
/// A hot key's round tries this often. Its last tries reserve their keys.
const MOST_CONFLICTS: u32 = 4;

/// What the queue learns from a round or a bundle.
pub(super) enum Conclusion {
    /// With the entries that had no turn.
    Committed { is_shared: bool, left: Vec<Entry> },
    /// Its requests run alone, unless their outcome is unknown.
    Failed,
}

impl Conclusion {
    /// That of two rounds together.
    pub fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Committed { mut left, .. }, Self::Committed { left: more, .. }) => {
                left.extend(more);
                Self::Committed { is_shared: true, left }
            }
            (Self::Failed, one) | (one, Self::Failed) => one,
        }
    }
}

/// Why an attempt has not committed.
enum NotCommitted {
    /// Something was the matter with one entry, and the rest should run again without it.
    RunAgain,
    Failed(Error),
}

impl From<Error> for NotCommitted {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

struct Round<'a, H: RoundHost> {
    host: &'a H,
    entries: Vec<Entry>,
    /// Without it each request reads its own keys, which shows whose are the trouble.
    may_prefetch: bool,
}

/// The results of one attempt so far.
#[derive(Default)]
struct Turns {
    /// For the first entries: the answer to each request, and whether any of them wrote.
    answers: Vec<(SmallVec<[Answer; 1]>, bool)>,
    requests: u64,
    answer_bytes: usize,
    /// The receipts that the round will write.
    receipts: Vec<Key>,
    scripts: Vec<(Key, Stored)>,
    /// No further request may run.
    is_full: bool,
}

pub(super) async fn run<H: RoundHost>(host: &H, entries: Vec<Entry>, is_hot: bool) -> Conclusion {
    let (mut round, mut retry) =
        (Round { host, entries, may_prefetch: true }, Retry::new(host, Freshness::Fresh));
    let mut conflicts_left = if is_hot { MOST_CONFLICTS } else { 0 };
    loop {
        round.entries.retain(Entry::is_wanted);
        match round.attempt(&retry).await {
            Ok(is_shared) => return Conclusion::Committed { is_shared, left: round.entries },
            Err(NotCommitted::RunAgain) => {}
            Err(NotCommitted::Failed(error)) if is_passing(&error) && conflicts_left > 0 => {
                conflicts_left -= 1;
                if retry.after(error).await.is_err() {
                    return Conclusion::Failed;
                }
            }
            Err(NotCommitted::Failed(_)) => return Conclusion::Failed,
        }
    }
}

/// Whether no one request is to blame, and another attempt may well work.
fn is_passing(error: &Error) -> bool {
    matches!(error, Error::Conflict | Error::ViewChanged)
}

impl<H: RoundHost> Round<'_, H> {
    /// Serves the entries that had a turn, and says whether they had more than one request.
    async fn attempt(&mut self, retry: &Retry<H>) -> Result<bool, NotCommitted> {
        let mut session = Session::default();
        self.entries.iter().for_each(|entry| session.merge(&entry.session));
        let mut transaction = retry.begin(&session).await?;
        self.prefetch(&mut transaction).await?;
        let (mut turns, mut yielded_at) = (Turns::default(), self.host.now());
        while !turns.is_full && turns.answers.len() < self.entries.len() {
            transaction = self.run_entry(transaction, &mut turns).await?;
            if self.host.now() - yielded_at > YIELD_AFTER {
                self.host.let_others_run().await;
                yielded_at = self.host.now();
            }
        }
        for (entry, (answers, _)) in self.entries.iter().zip(&mut turns.answers) {
            conclude(entry, answers, &mut transaction)?;
        }
        let version = self.commit(&mut transaction, &turns).await?;
        let (session, is_shared) = (transaction.session(), turns.requests > 1);
        for (entry, (answers, _)) in self.entries.drain(..turns.answers.len()).zip(turns.answers) {
            entry.serve(Served { answers, version, session: session.clone(), is_shared });
        }
        Ok(is_shared)
    }

    async fn prefetch(&mut self, transaction: &mut Transaction<H>) -> Result<(), NotCommitted> {
        let mut keys = Vec::new();
        for entry in self.entries.iter().filter(|_| self.may_prefetch) {
            entry.works.iter().flatten().for_each(|work| work.list_reads(&mut keys));
        }
        match within(self.host, PATIENCE, transaction.fetch(&keys)).await {
            Some(Ok(())) => Ok(()),
            Some(Err(error)) if is_passing(&error) || keys.is_empty() => Err(error.into()),
            _ => {
                self.may_prefetch = false;
                Err(NotCommitted::RunAgain)
            }
        }
    }

    async fn run_entry(
        &mut self,
        mut transaction: Transaction<H>,
        turns: &mut Turns,
    ) -> Result<Transaction<H>, NotCommitted> {
        if !self.admit_bundle(&mut transaction, turns).await? {
            return Ok(transaction);
        }
        let (host, entry) = (self.host, &mut self.entries[turns.answers.len()]);
        let (mut answers, writes_before) = (SmallVec::new(), transaction.own_writes);
        for slot in &mut entry.works {
            let Some(work) = slot.as_ref().filter(|_| !turns.is_full) else {
                answers.push(if slot.is_some() { Answer::Later } else { Answer::Alone });
                continue;
            };
            match within(host, LONGEST_TURN, turns.run(host, work, transaction)).await {
                Some((back, Some(answer))) => {
                    transaction = back;
                    answers.push(answer);
                }
                Some((back, None)) if let Some(error) = back.ended.clone().filter(is_passing) => {
                    return Err(error.into());
                }
                _ => {
                    *slot = None;
                    return Err(NotCommitted::RunAgain);
                }
            }
        }
        turns.answers.push((answers, transaction.own_writes > writes_before));
        Ok(transaction)
    }

    /// Says whether the next entry may run. It is removed if it is a bundle that comes too late, or a second time.
    async fn admit_bundle(
        &mut self,
        transaction: &mut Transaction<H>,
        turns: &mut Turns,
    ) -> Result<bool, Error> {
        let place = turns.answers.len();
        let Some((id, epoch)) = &self.entries[place].bundle else { return Ok(true) };
        let (stored, session) = (transaction.get(&id.key).await?, transaction.session());
        let first = stored.as_ref().and_then(|stored| Some((answers_in(stored, id)?, stored.version)));
        let is_new = *epoch == session.epoch && turns.take_id(id, stored.as_ref());
        if !is_new && let (entry, Some((answers, version))) = (self.entries.remove(place), first) {
            entry.serve(Served { answers, version, session, is_shared: true });
        }
        Ok(is_new)
    }

    async fn commit(
        &self,
        transaction: &mut Transaction<H>,
        turns: &Turns,
    ) -> Result<VersionId, NotCommitted> {
        let served = &self.entries[..turns.answers.len()];
        // Nothing may begin to commit for a client that has gone.
        let result = if !served.iter().all(Entry::claim) {
            Err(NotCommitted::RunAgain)
        } else if transaction.writes.is_empty() {
            transaction.commit(None).await.map(|_| VersionId(0)).map_err(NotCommitted::from)
        } else {
            match transaction.commit_writes(None).await {
                Ok(Commit::Done(version)) => Ok(version),
                Ok(Commit::Repeated) => Err(Error::Conflict.into()),
                Err(error) => Err(error.into()),
            }
        };
        if let Err(cause) = &result {
            let is_unknown = matches!(cause, NotCommitted::Failed(Error::Unknown));
            let is_in_doubt = |entry: &Entry, wrote: bool| is_unknown && (wrote || entry.bundle.is_some());
            let certain =
                served.iter().zip(&turns.answers).filter(|(entry, (_, wrote))| !is_in_doubt(entry, *wrote));
            certain.for_each(|(entry, _)| entry.unclaim());
        }
        result
    }
}

impl Turns {
    /// Runs one request. There is no answer if it must run alone, and the transaction may then be spoiled.
    async fn run<H: RoundHost>(
        &mut self,
        host: &H,
        work: &Work,
        mut transaction: Transaction<H>,
    ) -> (Transaction<H>, Option<Answer>) {
        self.requests += 1;
        transaction.own_version =
            VersionId(xxh3_64_with_seed(&self.requests.to_le_bytes(), transaction.age.0));
        let before = transaction.read_bytes + transaction.written_bytes + self.answer_bytes;
        let answer = match work {
            Work::Commands(commands) if transaction.known_bytes(&commands.reads) > LARGE_BYTES => None,
            Work::Commands(commands) => {
                let replies;
                (transaction, replies) = host.run_commands(commands, transaction, &mut self.scripts).await;
                self.answer_bytes += replies.iter().flatten().map(|reply| reply.len()).sum::<usize>();
                replies.map(Answer::Replies)
            }
            Work::Conditional(conditional, id) => {
                Box::pin(self.run_conditional(conditional, id.as_ref(), &mut transaction)).await
            }
        };
        let after = transaction.read_bytes + transaction.written_bytes + self.answer_bytes;
        self.is_full |= transaction.written_bytes + self.answer_bytes > LARGE_BYTES;
        // A listing is not checked at the commit, and a large request would slow the rest.
        let is_fit = !transaction.has_listed && after.saturating_sub(before) <= LARGE_BYTES;
        (transaction, answer.filter(|_| is_fit))
    }

    async fn run_conditional<H: RoundHost>(
        &mut self,
        conditional: &Conditional,
        id: Option<&TransactionId>,
        transaction: &mut Transaction<H>,
    ) -> Option<Answer> {
        if let Some(id) = id {
            let stored = transaction.get(&id.key).await.ok()?;
            self.take_id(id, stored.as_ref()).then_some(())?;
            transaction.own_writes += 1;
        }
        let executed = conditional.execute(transaction, &Flat).await.ok()?;
        self.answer_bytes += stored_bytes(&executed.reads);
        let mut written = conditional.written_keys(executed.succeeded);
        self.is_full |= written.next().is_some_and(|first| written.any(|key| key != first));
        Some(Answer::Executed(executed))
    }

    /// Says whether an id is new, given its stored receipt. If so, no other request of the round gets its name.
    fn take_id(&mut self, id: &TransactionId, stored: Option<&Stored>) -> bool {
        let is_new = !self.receipts.contains(&id.key)
            && stored.is_none_or(|stored| Receipt::sequence_of(&stored.value.bytes) < id.sequence);
        self.receipts.extend(is_new.then(|| id.key.clone()));
        is_new
    }
}

/// Once all requests have run: settles the versions in an entry's answers, and writes its receipts.
fn conclude<H: RoundHost>(
    entry: &Entry,
    answers: &mut [Answer],
    transaction: &mut Transaction<H>,
) -> Result<(), Error> {
    for (work, answer) in entry.works.iter().zip(&mut *answers) {
        let (Some(Work::Conditional(conditional, id)), Answer::Executed(executed)) = (work, answer) else {
            continue;
        };
        let settle = |key: &Key, version: &mut VersionId| {
            if transaction.writes.get(key).is_some_and(|(_, last)| last == version) {
                *version = VersionId(0);
            }
        };
        for (key, stored) in conditional.gotten_keys(executed.succeeded).zip(&mut executed.reads) {
            stored.iter_mut().for_each(|stored| settle(key, &mut stored.version));
        }
        conditional
            .written_keys(executed.succeeded)
            .zip(&mut executed.version)
            .for_each(|(key, it)| settle(key, it));
        id.iter().try_for_each(|id| transaction.write_receipt(id, &executed.receipt()))?;
    }
    let Some((id, _)) = &entry.bundle else { return Ok(()) };
    let answers = postcard::to_stdvec(answers).expect("an answer has no unsized part");
    transaction.write_receipt(id, &Receipt::Bundle(answers.into()))
}

//! Runs a *block* of commands as one transaction.
//!
//! A block takes the first of these ways that applies:
//!
//! 1. Some simple commands have a shortcut, unless they are in a MULTI.
//! 2. A block on a hot key joins a *round*, which shares one commit among many clients.
//! 3. It runs in a transaction of its own, again after each conflict. A conflict may make its key hot, and it then
//!    goes to a round after all.
//!
//! Each attempt works on a copy of the client's settings, and holds back what it publishes. Both take effect only if
//! the attempt commits.

mod sharing;

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use gmu_engine::limits::{LARGE_BYTES, MAX_TRANSACTION_AGE};
use gmu_engine::{Candidate, Database, Error, Freshness, Key, Retry, heat};
use gmu_host::Turn;
use gmu_traces::Span;
use tokio::time::{Instant, timeout_at};

pub use self::sharing::serve_rounds;
use super::commands::{Access, Call, Watched};
use super::db::{Client, Db};
use super::fault::{CommandResult, Fault, PIPELINE_IS_SLOW, REPLY_TOO_LARGE, SCRIPT_IS_LONG};
use super::limits::{ANSWER_WITHIN, BLOCK_COMMANDS, MESSAGE_BYTES};
use super::quota::MemoryQuota;
use super::reply::Reply;
use super::{Server, shortcuts};

/// With less time left, a commit would risk an unknown outcome where a plain refusal is possible.
const COMMIT_TIME: Duration = Duration::from_millis(300);
/// A script in a pipeline, or a command of a bulk load, starts only with this much time left. Otherwise the pipeline is
/// split, so that slow commands do not use up each other's time.
const TIME_LEFT_TO_START: Duration = ANSWER_WITHIN.saturating_sub(Duration::from_millis(500));
/// A script with more keys and arguments is seldom brief, and an attempt to find out would read all its keys in vain.
const BRIEF_SCRIPT_WORDS: usize = 10_000;
/// Commands on large values take long without ever waiting, and other clients need the thread too.
const YIELD_AFTER: Duration = Duration::from_millis(2);

/// The commands that share one transaction: a MULTI, part of a pipeline, or one command.
pub struct Block<'a> {
    calls: &'a [Call],
    /// Only a MULTI has any.
    watched: Option<&'a Watched>,
}

impl<'a> Block<'a> {
    pub fn without_multi(calls: &'a [Call]) -> Self {
        Self { calls, watched: None }
    }

    pub fn multi(calls: &'a [Call], watched: &'a Watched) -> Self {
        Self { calls, watched: Some(watched) }
    }

    /// A reply for each call, or none if a watched key has changed.
    pub async fn run(
        &self,
        server: &Arc<Server>,
        client: &mut Client,
        quota: &mut MemoryQuota,
    ) -> CommandResult<Option<Vec<Reply>>> {
        let began = Instant::now();
        let lists = self.calls.iter().any(|call| matches!(call.command.access, Access::List | Access::Sweep));
        let deadline = began + if lists { MAX_TRANSACTION_AGE } else { ANSWER_WITHIN };
        let span = Span::serving(format_args!("redis {}", self.name()), None);
        server.shared_session.lend_to(client, &server.handle);
        if let Some(tracking) = &mut client.tracking {
            tracking.begin_block();
        }
        let result = span
            .cover(async {
                let turn = server.handle.services().turns.take(0, self.bytes()).await?;
                if self.watched.is_none()
                    && let Some(outcome) =
                        shortcuts::answer(self.calls, server, client, quota, deadline).await
                {
                    return outcome.map(Some);
                }
                let mut candidate = self.candidate(server, client);
                if let Some(candidate) = &mut candidate
                    && let Some(replies) = self.share(candidate, server, client).await?
                {
                    return Ok(Some(replies));
                }
                // Boxed, so that the short ways do not copy its state.
                Box::pin(self.retry(server, client, quota, deadline, (turn, candidate))).await
            })
            .await;
        match &result {
            Ok(_) => server.shared_session.learn_from(client),
            Err(Fault::Engine(error)) => span.fail(error.code()),
            Err(_) => {}
        }
        server.latencies.observe(began.elapsed().as_secs_f64());
        result
    }

    async fn retry(
        &self,
        server: &Arc<Server>,
        client: &mut Client,
        quota: &mut MemoryQuota,
        deadline: Instant,
        (mut turn, mut candidate): (Turn, Option<Candidate>),
    ) -> CommandResult<Option<Vec<Reply>>> {
        let (mut retry, turns) =
            (Retry::new(&server.handle, self.freshness(client)), &server.handle.services().turns);
        let mut has_long_script =
            self.calls.iter().any(|call| call.runs_script() && call.words.len() > BRIEF_SCRIPT_WORDS);
        loop {
            let mut tx =
                timeout_at(deadline, retry.begin(&client.session)).await.map_err(|_| Error::Timeout)??;
            tx.allow_bulk();
            let mut db = Db::new(tx, client.clone(), server.clone(), deadline);
            (db.may_sweep, db.has_long_script) = (self.watched.is_none(), has_long_script);
            let attempt = async {
                db.tx.fetch(&self.keys_read(db.client.database)).await?;
                if turn.is_none() {
                    let Some(taken) = turns.try_take(db.tx.read_bytes(), 0) else { return Ok(None) };
                    turn = taken;
                }
                self.attempt(&mut db, quota).await.map(Some)
            };
            let result = match timeout_at(deadline, attempt).await.map(Result::transpose) {
                Ok(Some(result)) => result,
                // What it has read would be old by its turn, so it lets go of that and begins again.
                Ok(None) => {
                    let read_bytes = db.tx.read_bytes();
                    drop(db);
                    turn = timeout_at(deadline, turns.take(read_bytes, 0))
                        .await
                        .map_err(|_| Error::Overloaded)??;
                    continue;
                }
                Err(_) => Err(if db.in_doubt { Error::Unknown } else { Error::Timeout }.into()),
            };
            let Db { tx, client: mut changed, outgoing, has_flushed, .. } = db;
            changed.session.merge(&tx.session());
            candidate.take_if(|_| tx.read_bytes() > LARGE_BYTES);
            drop(tx);
            if result.is_ok() {
                *client = changed;
                let bus = &server.handle.services().bus;
                // Each key has been announced, but a client that tracks keys expects to hear of the flush as such.
                if has_flushed && bus.has_trackers() {
                    bus.report_gap();
                }
                outgoing.send(bus);
                return result;
            }
            client.session = changed.session;
            match result {
                Err(fault) if fault == SCRIPT_IS_LONG && !self.can_be_split() => {
                    (has_long_script, candidate) = (true, None)
                }
                Err(Fault::Engine(error)) => {
                    let contended = candidate.as_mut().filter(|_| error == Error::Conflict);
                    retry.after(error).await?;
                    if let Some(candidate) = contended {
                        heat(&server.handle, &candidate.key);
                        if let Some(replies) = self.share(candidate, server, client).await? {
                            return Ok(Some(replies));
                        }
                    }
                }
                _ => return result,
            }
        }
    }

    /// Whether its commands are together only to save work, and can run one by one if it passes a limit.
    fn can_be_split(&self) -> bool {
        self.watched.is_none() && self.calls.len() > 1
    }

    fn bytes(&self) -> usize {
        self.calls.iter().flat_map(|call| &call.words).map(|word| word.len()).sum()
    }

    fn name(&self) -> &'static str {
        match (self.calls, self.watched) {
            (_, Some(_)) => "exec",
            ([call], None) => call.name(),
            _ => "pipeline",
        }
    }

    /// A script keeps to the connection's level. If it writes, the commit checks what it read.
    fn freshness(&self, client: &Client) -> Freshness {
        let may_lag = |call: &Call| !call.command.access.writes() && call.command.access != Access::Watch;
        let is_watching = self.watched.is_some_and(|watched| watched.bytes() > 0);
        let of_reads = client.read_freshness(self.watched.is_some());
        if !is_watching && self.calls.iter().all(may_lag) { of_reads } else { Freshness::Fresh }
    }

    async fn attempt(&self, db: &mut Db, quota: &mut MemoryQuota) -> CommandResult<Option<Vec<Reply>>> {
        if let Some(watched) = self.watched
            && watched.has_changed(db).await?
        {
            db.tx.commit_expiries().await?;
            return Ok(None);
        }
        let replies = self.execute(db, quota).await?;
        commit(db).await.map(|()| Some(replies))
    }

    /// Runs the commands, and does not commit.
    async fn execute(&self, db: &mut Db, quota: &mut MemoryQuota) -> CommandResult<Vec<Reply>> {
        let (mut replies, mut bytes, mut yielded_at) =
            (Vec::with_capacity(self.calls.len()), 0, Instant::now());
        for call in self.calls {
            if (call.runs_script() || self.calls.len() > BLOCK_COMMANDS)
                && self.can_be_split()
                && Instant::now() + TIME_LEFT_TO_START > db.deadline
            {
                return Err(PIPELINE_IS_SLOW);
            }
            let reply = call.reply(db).await?;
            bytes += reply.size();
            if bytes > MESSAGE_BYTES {
                return Err(REPLY_TOO_LARGE);
            }
            replies.push(reply);
            if yielded_at.elapsed() > YIELD_AFTER {
                tokio::task::yield_now().await;
                yielded_at = Instant::now();
            }
        }
        // Before the commit, which must never be reported as a failure.
        quota.reserve_for_reply(bytes + db.outgoing.bytes())?;
        Ok(replies)
    }

    /// All that it is sure to read, so that one round fetches it.
    fn keys_read(&self, database: Database) -> Vec<Key> {
        let mut keys: Vec<Key> = self.watched.iter().flat_map(|watched| watched.keys()).cloned().collect();
        let mut overwritten = HashSet::default();
        let last_reader = self.calls.iter().rposition(|call| call.command.access != Access::Overwrite);
        for call in self.calls[..last_reader.map_or(0, |place| place + 1)]
            .iter()
            .take_while(|call| call.name() != "select")
        {
            match call.command.access {
                // Their values may pass the limit. A pipeline that fails of that is split, and so comes here.
                _ if call.only_probes() && !self.can_be_split() => {}
                Access::Overwrite => overwritten.extend(call.keys(database)),
                _ => keys.extend(call.keys(database).filter(|key| !overwritten.contains(key))),
            }
        }
        keys.sort_unstable();
        keys.dedup();
        keys
    }
}

async fn commit(db: &mut Db) -> CommandResult<()> {
    if db.wrote {
        if Instant::now() + COMMIT_TIME > db.deadline {
            return Err(Error::Timeout.into());
        }
        db.in_doubt = true;
        match &mut db.client.tracking {
            Some(tracking) => Box::pin(tracking.commit(&mut db.tx)).await?,
            None => db.tx.commit(None).await?,
        };
    } else if let Some(version) = db.tx.commit_expiries().await? {
        db.client.watched.note_expiries(version);
    }
    Ok(())
}

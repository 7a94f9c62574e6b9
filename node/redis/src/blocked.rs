//! The loop of a blocking command: try, wait for a key to change, and try again. Each try is a transaction.
//!
//! Between tries the connection's own loop runs, so it sends what is due and notices when its client leaves.
//! [`gmu_host::bus::Waiter`] has the rule that keeps a waiter from missing a change.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use gmu_engine::Freshness;
use gmu_host::bus::{Sort, Topic, Waiter};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use super::Server;
use super::block::Block;
use super::commands::{Call, Wait};
use super::db::Client;
use super::fault::{CommandResult, Fault};
use super::parser::size_of_words;
use super::quota::MemoryQuota;
use super::reply::Reply;
use super::slots::{Slot, Unblock};

/// The wait after a try that failed for a passing cause, and took nothing.
const PAUSE: Duration = Duration::from_millis(500);
const TIMED_OUT: Reply = Reply::NilArray;
const UNBLOCKED: Fault = Fault::error_reply("UNBLOCKED client unblocked via CLIENT UNBLOCK");

pub struct Blocked {
    server: Arc<Server>,
    call: Call,
    /// The read that must first replace the call's `$` with an id.
    pinning: Option<Call>,
    waiter: Waiter,
    deadline: Option<Instant>,
    /// When it tries again without a wake.
    retry_at: Option<Instant>,
    /// None once it has been used.
    unblock: Option<oneshot::Receiver<Unblock>>,
    /// The answer, if the wait is over.
    answer: Option<Reply>,
    has_tried: bool,
    has_slept: bool,
}

impl Blocked {
    pub fn new(server: Arc<Server>, slot: &Slot, call: Call, wait: Wait) -> Self {
        let sort = match call.name() {
            "xread" | "xreadgroup" => Sort::Stream,
            "bzpopmin" | "bzpopmax" | "bzmpop" => Sort::SortedSet,
            _ => Sort::List,
        };
        let keys = wait.keys.iter().map(|key| Topic::of_key(sort, key));
        // Each group of a stream gets every entry, so each has a line of its own.
        let mut from_group = call.arguments().iter().skip_while(|word| !word.eq_ignore_ascii_case(b"group"));
        let group = from_group.nth(1).filter(|_| sort == Sort::Stream).cloned().unwrap_or_default();
        let waiter =
            Waiter::new(server.handle.services().bus.clone(), keys.collect(), wait.takes.then_some(group));
        let ((sender, unblock), now) = (oneshot::channel(), Instant::now());
        slot.profile.lock().unblock = Some(sender);
        Self {
            server,
            pinning: call.pinning(),
            call,
            waiter,
            deadline: wait.timeout.and_then(|timeout| now.checked_add(timeout)),
            retry_at: Some(now),
            unblock: Some(unblock),
            answer: None,
            has_tried: false,
            has_slept: false,
        }
    }

    pub fn held_bytes(&self) -> usize {
        size_of_words(&self.call.words)
    }

    /// Returns when it is time for [`Blocked::step`].
    pub async fn due(&mut self) {
        if !self.has_tried || self.answer.is_some() {
            return;
        }
        let unblocked = async {
            let manner = self.unblock.as_mut()?.await.ok();
            self.unblock = None;
            manner
        };
        tokio::select! {
            biased;
            () = at(self.deadline) => self.answer = Some(TIMED_OUT),
            Some(manner) = unblocked => self.answer = Some(match manner {
                Unblock::AsTimeout => TIMED_OUT,
                Unblock::AsError => UNBLOCKED.into(),
            }),
            () = at(self.retry_at) => {}
            () = self.waiter.woken(), if self.retry_at.is_none() => {}
        }
    }

    /// Gives the command's answer, or none if it waits on.
    pub async fn step(&mut self, client: &mut Client, quota: &mut MemoryQuota) -> Option<Reply> {
        (self.has_tried, self.retry_at) = (true, None);
        while self.answer.is_none() {
            self.waiter.note_try();
            match self.attempt(client, quota).await {
                Ok(reply) if is_nil(&reply) => {
                    self.waiter.note_nothing_found();
                    self.call.resume();
                }
                Ok(reply) => return Some(reply),
                // This never includes an unknown outcome, after which another pop could lose the first one's element.
                Err(fault) if fault.asks_to_try_again() => {
                    self.waiter.note_failure();
                    self.retry_at = Some(Instant::now() + PAUSE);
                    return None;
                }
                Err(fault) => return Some(fault.into()),
            }
            if self.waiter.is_known() {
                if !std::mem::replace(&mut self.has_slept, true) {
                    self.server.handle.services().metrics.blocked_clients.inc();
                }
                return None;
            }
            tokio::select! {
                biased;
                () = at(self.deadline) => self.answer = Some(TIMED_OUT),
                () = self.waiter.make_known() => {}
            }
        }
        self.answer.take()
    }

    async fn attempt(&mut self, client: &mut Client, quota: &mut MemoryQuota) -> CommandResult {
        self.call.check_role(&self.server, client)?;
        if let Some(pinning) = &self.pinning {
            let words = match run_fresh(pinning, &self.server, client, quota).await? {
                Reply::Array(words) => words.into_iter().filter_map(|word| match word {
                    Reply::Bulk(word) => Some(word),
                    _ => None,
                }),
                refusal => return Ok(refusal),
            };
            (self.call, self.pinning) = (Call::new(words.collect())?, None);
        }
        run_fresh(&self.call, &self.server, client, quota).await
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        if self.has_slept {
            self.server.handle.services().metrics.blocked_clients.dec();
        }
    }
}

/// Also after READONLY, since the cache may not show the change that the waiter was woken for.
async fn run_fresh(
    call: &Call,
    server: &Arc<Server>,
    client: &mut Client,
    quota: &mut MemoryQuota,
) -> CommandResult {
    let freshness = std::mem::replace(&mut client.freshness, Freshness::Fresh);
    let replies = Block::without_multi(std::slice::from_ref(call)).run(server, client, quota).await;
    client.freshness = freshness;
    Ok(replies?.and_then(|mut replies| replies.pop()).unwrap_or(Reply::Nil))
}

fn is_nil(reply: &Reply) -> bool {
    match reply {
        Reply::Encoded(bytes) => matches!(&bytes[..], b"$-1\r\n" | b"*-1\r\n" | b"_\r\n"),
        reply => matches!(reply, Reply::Nil | Reply::NilArray),
    }
}

async fn at(instant: Option<Instant>) {
    match instant {
        Some(instant) => sleep_until(instant).await,
        None => pending().await,
    }
}

//! Decides which of a connection's commands form each transaction.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::BytesMut;
use gmu_host::security::{Denial, Role};

use super::Server;
use super::block::Block;
use super::commands::{Access, Call, Control, Run, Uncallable};
use super::db::Client;
use super::fault::{CommandResult, Fault};
use super::limits::MULTI_BYTES;
use super::parser::{Words, size_of_words};
use super::quota::MemoryQuota;
use super::reply::Reply;

pub struct Conversation {
    server: Arc<Server>,
    client: Client,
    multi: Option<Queue>,
    /// How many commands must run apart, because they were too large together.
    singly: usize,
    /// Set from a `TRYAGAIN` to the end of its pipeline. Some clients then send the whole pipeline again, so the rest
    /// of it must not apply.
    pub refusing: Option<Fault>,
}

/// The commands since MULTI.
#[derive(Default)]
struct Queue {
    calls: Vec<Call>,
    bytes: usize,
    is_spoiled: bool,
}

impl Conversation {
    pub fn new(server: Arc<Server>, id: i64) -> Self {
        Self { server, client: Client { id, ..Client::default() }, multi: None, singly: 0, refusing: None }
    }

    pub fn held_bytes(&self) -> usize {
        self.multi.as_ref().map_or(0, |queue| queue.bytes) + self.client.watched.bytes()
    }

    pub fn role(&self) -> Result<Role, Denial> {
        self.client.role(&self.server)
    }

    pub fn say(&self, reply: Reply, output: &mut BytesMut) {
        reply.encode(self.client.resp_version, output);
    }

    /// Goes on with the pending commands. It breaks if the connection must end.
    pub async fn answer(
        &mut self,
        pending: &mut VecDeque<Words>,
        output: &mut BytesMut,
        quota: &mut MemoryQuota,
    ) -> ControlFlow<()> {
        let Some(words) = pending.pop_front() else { return ControlFlow::Continue(()) };
        // A web page can make a browser send a request to any port, with commands for its body.
        if ["post", "host:"].iter().any(|word| words[0].eq_ignore_ascii_case(word.as_bytes())) {
            self.say(Fault::err("this is the Redis port; HTTP has its own").into(), output);
            return ControlFlow::Break(());
        }
        let outcome = match Call::new(words) {
            Err(refused) => Err(self.refuse(refused.is_exec(), refused.into())),
            Ok(call) if let Err(denial) = call.check_role(&self.server, &self.client) => {
                Err(self.refuse(false, denial.into()))
            }
            Ok(call) => match (call.command.run, call.command.access) {
                (Run::Control(Control::Quit), _) => {
                    self.say(Reply::OK, output);
                    return ControlFlow::Break(());
                }
                (Run::Control(control), _) => self.control(control, quota).await,
                (_, Access::Watch) if self.multi.is_some() => {
                    Err(Fault::err("WATCH inside MULTI is not allowed"))
                }
                _ if self.multi.is_some() => self.enqueue(call),
                (Run::Local(run), _) => run(&self.server, &mut self.client, call.arguments()),
                (Run::Data(_), _) => {
                    self.answer_block(call, pending, output, quota).await;
                    return ControlFlow::Continue(());
                }
            },
        };
        self.say(outcome.unwrap_or_else(Reply::from), output);
        ControlFlow::Continue(())
    }

    /// One transaction for all is as good as one for each, and costs one commit.
    async fn answer_block(
        &mut self,
        first: Call,
        pending: &mut VecDeque<Words>,
        output: &mut BytesMut,
        quota: &mut MemoryQuota,
    ) {
        let calls = gather_block(first, pending, |next| {
            self.singly == 0 && next.check_role(&self.server, &self.client).is_ok()
        });
        self.singly = self.singly.saturating_sub(1);
        let outcome = self.run(Block::without_multi(&calls), quota).await;
        self.client.watched.is_spoiled |=
            calls[0].command.access == Access::Watch && outcome != Ok(Some(vec![Reply::OK]));
        match outcome {
            Ok(replies) => replies.into_iter().flatten().for_each(|reply| self.say(reply, output)),
            Err(fault) if calls.len() > 1 && fault.is_about_size() && self.refusing.is_none() => {
                self.singly = calls.len();
                calls.into_iter().rev().for_each(|call| pending.push_front(call.words));
            }
            Err(fault) => {
                self.note_failure(&fault);
                calls.iter().for_each(|_| self.say(fault.clone().into(), output));
            }
        }
    }

    async fn run(&mut self, block: Block<'_>, quota: &mut MemoryQuota) -> CommandResult<Option<Vec<Reply>>> {
        match &self.refusing {
            Some(fault) => Err(fault.clone()),
            None => block.run(&self.server, &mut self.client, quota).await,
        }
    }

    fn note_failure(&mut self, fault: &Fault) {
        if fault.asks_to_try_again() {
            self.refusing = Some(fault.clone());
        }
    }

    async fn control(&mut self, control: Control, quota: &mut MemoryQuota) -> CommandResult {
        match (control, &self.multi) {
            (Control::Multi, Some(_)) => return Err(Fault::err("MULTI calls can not be nested")),
            (Control::Multi, None) => self.multi = Some(Queue::default()),
            (Control::Exec, None) => return Err(Fault::err("EXEC without MULTI")),
            (Control::Exec, Some(_)) => return self.exec(quota).await,
            (Control::Discard, None) => return Err(Fault::err("DISCARD without MULTI")),
            (Control::Discard, Some(_)) => self.discard(),
            (Control::Reset | Control::Quit, _) => {
                let (id, session) = (self.client.id, self.client.session.clone());
                (self.client, self.multi) = (Client { id, session, ..Client::default() }, None);
                return Ok(Reply::status("RESET"));
            }
        }
        Ok(Reply::OK)
    }

    async fn exec(&mut self, quota: &mut MemoryQuota) -> CommandResult {
        let (queue, watched) =
            (self.multi.take().unwrap_or_default(), std::mem::take(&mut self.client.watched));
        if queue.is_spoiled {
            return Err(Fault::error_reply("EXECABORT Transaction discarded because of previous errors."));
        }
        let replies = self.run(Block::multi(&queue.calls, &watched), quota).await;
        Ok(replies.inspect_err(|fault| self.note_failure(fault))?.map_or(Reply::NilArray, Reply::Array))
    }

    fn enqueue(&mut self, call: Call) -> CommandResult {
        let queue = self.multi.get_or_insert_default();
        let bytes = queue.bytes + size_of_words(&call.words);
        if bytes > MULTI_BYTES {
            return Err(
                self.refuse(false, Fault::err("the commands since MULTI have more than 24 MiB; split them"))
            );
        }
        if !queue.is_spoiled {
            queue.calls.push(call);
            queue.bytes = bytes;
        }
        Ok(Reply::status("QUEUED"))
    }

    /// A command that cannot even be queued dooms its MULTI.
    fn refuse(&mut self, is_exec: bool, fault: Fault) -> Fault {
        if is_exec {
            self.discard();
            return Fault::error_reply(
                "EXECABORT Transaction discarded because of: wrong number of arguments for 'exec' command",
            );
        }
        self.multi.iter_mut().for_each(|queue| *queue = Queue { is_spoiled: true, ..Queue::default() });
        fault
    }

    fn discard(&mut self) {
        (self.multi, self.client.watched) = Default::default();
    }
}

/// A call, and the plain ones that follow it in the pipeline if it is plain itself.
fn gather_block(first: Call, pending: &mut VecDeque<Words>, may_join: impl Fn(&Call) -> bool) -> Vec<Call> {
    let mut calls = Vec::with_capacity(1 + pending.len());
    calls.push(first);
    while calls[0].command.access.is_plain()
        && let Some(words) = pending.pop_front()
    {
        match Call::new(words) {
            Ok(next) if next.command.access.is_plain() && may_join(&next) => calls.push(next),
            other => {
                pending.push_front(other.map_or_else(Uncallable::into_words, |call| call.words));
                break;
            }
        }
    }
    calls
}

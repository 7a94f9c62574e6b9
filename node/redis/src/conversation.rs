//! Decides which of a connection's commands form each transaction.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use gmu_engine::Freshness;
use gmu_host::security::Denial;

use super::Server;
use super::block::Block;
use super::blocked::Blocked;
use super::commands::{Access, Call, Control, Run, Uncallable, switch_tracking};
use super::db::Client;
use super::fault::{CommandResult, Fault};
use super::invalidating::{Invalidating, News};
use super::limits::MULTI_BYTES;
use super::muting::Muting;
use super::parser::{Words, size_of_words};
use super::quota::MemoryQuota;
use super::reply::{Reply, RespVersion};
use super::slots::Slot;
use super::subscribed::{Subscriptions, write_push};

pub struct Conversation {
    server: Arc<Server>,
    slot: Arc<Slot>,
    client: Client,
    pub subscriptions: Subscriptions,
    /// The blocking command that later ones wait behind.
    pub blocked: Option<Box<Blocked>>,
    multi: Option<Queue>,
    muting: Muting,
    /// How many commands must run apart, because they were too large or too slow together.
    singly: usize,
    /// How many commands it has answered since it last waited for its client. A whole MULTI counts as one.
    pub answered: usize,
    /// The last of them was about keys, so its client is past its greeting.
    has_worked: bool,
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
    pub fn new(server: Arc<Server>, slot: Arc<Slot>) -> Self {
        let (client, (subscriptions, blocked, multi, singly, answered, has_worked, refusing)) =
            (Client { id: slot.id, ..Client::default() }, Default::default());
        let muting = Muting::None;
        Self {
            server,
            slot,
            client,
            subscriptions,
            blocked,
            multi,
            muting,
            singly,
            answered,
            has_worked,
            refusing,
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.multi.as_ref().map_or(0, |queue| queue.bytes)
            + self.client.watched.bytes()
            + self.blocked.as_ref().map_or(0, |blocked| blocked.held_bytes())
    }

    /// Whether its token is still good, also for its subscriptions.
    pub fn check_token(&self) -> Result<(), Denial> {
        self.subscriptions.check(self.client.grant(&self.server)?)
    }

    /// Whether it has been asked to move to another node, and a new connection would do as well as this one.
    ///
    /// A client that loses its connection in the midst of a pipeline may send all of it again. So it moves only after
    /// a command that came alone.
    pub fn should_move(&self) -> bool {
        let has_state = self.multi.is_some()
            || self.muting != Muting::None
            || self.blocked.is_some()
            || self.is_listening()
            || self.client.watched.bytes() > 0
            || self.client.freshness != Freshness::Fresh;
        self.slot.flow.should_move() && self.has_worked && self.answered == 1 && !has_state
    }

    fn note(&self, calls: &[Call], took: Duration) {
        self.server.activity.note(&self.server.handle, (&self.slot, &self.client), calls, took);
    }

    pub fn say(&self, reply: Reply, output: &mut BytesMut) {
        if self.muting == Muting::None {
            reply.encode(self.client.resp_version, output);
        }
    }

    /// Whether it may have something to say that no command has asked for.
    pub fn is_listening(&self) -> bool {
        !self.subscriptions.is_empty() || self.client.tracking.is_some() || !self.slot.redirected.is_empty()
    }

    /// Moves messages and invalidations into the output, as far as there is room.
    pub fn deliver(&mut self, has_command: bool, output: &mut BytesMut) {
        self.subscriptions.deliver(has_command && self.blocked.is_none(), self.client.resp_version, output);
        self.invalidating().between_commands(output);
    }

    /// The wait for invalidations.
    pub fn news(&self, wants_output: bool) -> News {
        News::new(&self.client, &self.subscriptions, wants_output)
    }

    fn invalidating(&mut self) -> Invalidating<'_> {
        let Self { server, slot, client, subscriptions, .. } = self;
        Invalidating { server, slot, client, subscriptions }
    }

    /// Goes on with the blocking command, or else with the pending ones. It breaks if the connection must end.
    pub async fn answer(
        &mut self,
        pending: &mut VecDeque<Words>,
        output: &mut BytesMut,
        quota: &mut MemoryQuota,
    ) -> ControlFlow<()> {
        self.subscriptions.make_way(output);
        let (replies_at, mut flow) = (output.len(), ControlFlow::Continue(()));
        if let Some(blocked) = &mut self.blocked {
            if let Some(reply) = Box::pin(blocked.step(&mut self.client, quota)).await {
                self.blocked = None;
                self.say(reply, output);
            }
        } else {
            flow = self.answer_next(pending, output, quota).await;
        }
        if let Some(tracking) = &mut self.client.tracking {
            let was_client = self.slot.profile.lock().last_command.is_some_and(|(name, _)| name == "client");
            // As in Redis, the choice of CLIENT CACHING is for the next other command, or for the whole of its MULTI.
            tracking.is_next_an_exception &= was_client || self.multi.is_some() || self.blocked.is_some();
            self.invalidating().around_replies(replies_at, output);
        }
        self.update_profile();
        flow
    }

    async fn answer_next(
        &mut self,
        pending: &mut VecDeque<Words>,
        output: &mut BytesMut,
        quota: &mut MemoryQuota,
    ) -> ControlFlow<()> {
        let Some(words) = pending.pop_front() else { return ControlFlow::Continue(()) };
        self.muting.begin_command();
        // A web page can make a browser send a request to any port, with commands for its body.
        if ["post", "host:"].iter().any(|word| words[0].eq_ignore_ascii_case(word.as_bytes())) {
            self.say(Fault::err("this is the Redis port; HTTP has its own").into(), output);
            return ControlFlow::Break(());
        }
        let (call, began) = (Call::new(words), Instant::now());
        self.slot.profile.lock().last_command = Some((call.as_ref().map_or("NULL", Call::name), began));
        (self.answered, self.has_worked) = (self.answered + usize::from(self.multi.is_none()), false);
        // Blocks, and the commands of a MULTI, are noted when they have run.
        if let Ok(call) = &call
            && (matches!(call.command.run, Run::Control(_)) && call.name() != "exec"
                || !matches!(call.command.run, Run::Data(_) | Run::Control(_)) && self.multi.is_none())
        {
            self.note(std::slice::from_ref(call), Duration::ZERO);
        }
        // RESP2 cannot tell a reply from a message.
        let only_listens = self.client.resp_version == RespVersion::Resp2 && !self.subscriptions.is_empty();
        let outcome = match call {
            Err(refused) => Err(self.refuse(refused.is_exec(), refused.into())),
            Ok(call) if let Err(denial) = call.check_role(&self.server, &self.client) => {
                Err(self.refuse(false, denial.into()))
            }
            Ok(call) => match (call.command.run, call.command.access) {
                (Run::Control(Control::Quit), _) => {
                    self.say(Reply::OK, output);
                    return ControlFlow::Break(());
                }
                (Run::Control(Control::Subscribe(_) | Control::Unsubscribe(_) | Control::Monitor), _)
                    if self.multi.is_some() =>
                {
                    Err(self.refuse(false, Fault::err("Command not allowed inside a transaction")))
                }
                (Run::Control(Control::Subscribe(sort)), _) => {
                    match Box::pin(self.subscriptions.subscribe(
                        &self.server,
                        &self.client,
                        sort,
                        call.arguments(),
                    ))
                    .await
                    {
                        Ok(confirmations) => return self.confirm(&confirmations, output),
                        Err(fault) => Err(fault),
                    }
                }
                (Run::Control(Control::Unsubscribe(sort)), _) => {
                    let confirmations =
                        Box::pin(self.subscriptions.unsubscribe(&self.server, sort, call.arguments())).await;
                    return self.confirm(&confirmations, output);
                }
                (Run::Control(Control::Monitor), _) => {
                    Box::pin(self.subscriptions.monitor(&self.server, &self.client)).await
                }
                (Run::Control(Control::Reset), _) => Ok(Box::pin(self.reset()).await),
                _ if only_listens => answer_listener(&call),
                (Run::Control(control), _) => self.control(control, &call, quota).await,
                (_, Access::Watch) if self.multi.is_some() => {
                    Err(Fault::err("WATCH inside MULTI is not allowed"))
                }
                _ if call.switches_tracking() && self.multi.is_some() => {
                    Err(self.refuse(false, Fault::err("CLIENT TRACKING inside MULTI is not allowed")))
                }
                _ if call.switches_tracking() => {
                    Box::pin(switch_tracking(&self.server, &mut self.client, &call.arguments()[1..])).await
                }
                _ if let Some(mode) = Muting::asked_by(&call) => match self.multi {
                    Some(_) => {
                        Err(self.refuse(false, Fault::err("CLIENT REPLY inside MULTI is not allowed")))
                    }
                    None => self.muting.switch(mode),
                },
                _ if self.multi.is_some() => self.enqueue(call),
                // A SELECT that must be tried again takes the rest of its pipeline with it.
                (Run::Local(run), _) => run(&self.server, &mut self.client, call.arguments())
                    .inspect_err(|fault| self.note_failure(fault)),
                (Run::Aside(run), _) => run(&self.server, &mut self.client, call.arguments()).await,
                _ if self.refusing.is_none()
                    && let Some(wait) = call.wait(self.client.database) =>
                {
                    self.note(std::slice::from_ref(&call), Duration::ZERO);
                    self.blocked = Some(Box::new(Blocked::new(self.server.clone(), &self.slot, call, wait)));
                    return ControlFlow::Continue(());
                }
                (Run::Data(_), _) => {
                    self.answer_block((call, began), pending, output, quota).await;
                    return ControlFlow::Continue(());
                }
            },
        };
        self.say(outcome.unwrap_or_else(Reply::from), output);
        ControlFlow::Continue(())
    }

    fn confirm(&self, confirmations: &[Reply], output: &mut BytesMut) -> ControlFlow<()> {
        confirmations
            .iter()
            .for_each(|confirmation| write_push(confirmation, self.client.resp_version, output));
        ControlFlow::Continue(())
    }

    fn update_profile(&self) {
        let (profile, client) = (&mut *self.slot.profile.lock(), &self.client);
        (profile.resp_version, profile.freshness) = (client.resp_version, client.freshness);
        profile.is_cached_user = client.is_cached_user;
        (profile.database, profile.is_monitor) = (client.database, self.subscriptions.is_monitor());
        if profile.user != client.user {
            profile.user = client.user.clone();
        }
        profile.tracking = client.tracking.as_ref().map(|tracking| tracking.settings);
        profile.subscriptions = self.subscriptions.counts();
        profile.queued = self.multi.as_ref().map(|queue| queue.calls.len());
        if profile.name != client.name {
            profile.name = client.name.clone();
        }
    }

    /// One transaction for all is as good as one for each, and costs one commit.
    async fn answer_block(
        &mut self,
        (first, began): (Call, Instant),
        pending: &mut VecDeque<Words>,
        output: &mut BytesMut,
        quota: &mut MemoryQuota,
    ) {
        let is_alone = self.singly > 0
            || self.muting == Muting::This
            || self.client.tracking.as_ref().is_some_and(|it| it.is_next_an_exception);
        let calls = gather_block(first, pending, |next| {
            !is_alone
                && next.check_role(&self.server, &self.client).is_ok()
                && next.wait(self.client.database).is_none()
        });
        self.singly = self.singly.saturating_sub(1);
        let outcome = self.run(Block::without_multi(&calls), quota).await;
        self.client.watched.is_spoiled |=
            calls[0].command.access == Access::Watch && outcome != Ok(Some(vec![Reply::OK]));
        match outcome {
            Ok(replies) => replies.into_iter().flatten().for_each(|reply| self.say(reply, output)),
            Err(fault) if calls.len() > 1 && fault.is_about_size() && self.refusing.is_none() => {
                self.singly = calls.len();
                return calls.into_iter().rev().for_each(|call| pending.push_front(call.words));
            }
            Err(fault) => {
                self.note_failure(&fault);
                calls.iter().for_each(|_| self.say(fault.clone().into(), output));
            }
        }
        self.note(&calls, began.elapsed());
        (self.answered, self.has_worked) = (self.answered + calls.len() - 1, true);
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

    async fn control(&mut self, control: Control, call: &Call, quota: &mut MemoryQuota) -> CommandResult {
        match (control, &self.multi) {
            (Control::Multi, Some(_)) => return Err(Fault::err("MULTI calls can not be nested")),
            (Control::Multi, None) => self.multi = Some(Queue::default()),
            (Control::Exec, None) => return Err(Fault::err("EXEC without MULTI")),
            (Control::Exec, Some(_)) => return self.exec(call, quota).await,
            (Control::Discard, None) => return Err(Fault::err("DISCARD without MULTI")),
            (Control::Discard, Some(_)) => self.discard(),
            (
                Control::Reset
                | Control::Quit
                | Control::Monitor
                | Control::Subscribe(_)
                | Control::Unsubscribe(_),
                _,
            ) => {
                unreachable!("these are not about MULTI")
            }
        }
        Ok(Reply::OK)
    }

    async fn reset(&mut self) -> Reply {
        let (id, session) = (self.client.id, self.client.session.clone());
        (self.client, self.multi) = (Client { id, session, ..Client::default() }, None);
        self.muting = Muting::None;
        self.subscriptions.reset(&self.server).await;
        Reply::status("RESET")
    }

    async fn exec(&mut self, call: &Call, quota: &mut MemoryQuota) -> CommandResult {
        let (queue, watched) =
            (self.multi.take().unwrap_or_default(), std::mem::take(&mut self.client.watched));
        if queue.is_spoiled {
            return Err(Fault::error_reply("EXECABORT Transaction discarded because of previous errors."));
        }
        let began = Instant::now();
        let replies = self.run(Block::multi(&queue.calls, &watched), quota).await;
        self.note(&queue.calls, Duration::ZERO);
        self.note(std::slice::from_ref(call), began.elapsed());
        self.has_worked = true;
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

/// For a subscribed connection in RESP2.
fn answer_listener(call: &Call) -> CommandResult {
    match (call.name(), call.arguments()) {
        ("ping", message @ ([] | [_])) => {
            Ok(Reply::from_iter([Bytes::from("pong"), message.first().cloned().unwrap_or_default()]))
        }
        ("ping", _) => Err(Fault::arity("ping")),
        (name, _) => Err(Fault::err(format_args!(
            "Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this \
             context"
        ))),
    }
}

/// A call, and those that follow it in the pipeline and may share its transaction.
fn gather_block(first: Call, pending: &mut VecDeque<Words>, may_join: impl Fn(&Call) -> bool) -> Vec<Call> {
    let mut calls = Vec::with_capacity(1 + pending.len());
    calls.push(first);
    while calls[0].may_share()
        && let Some(words) = pending.pop_front()
    {
        match Call::new(words) {
            Ok(next) if next.may_share() && may_join(&next) => calls.push(next),
            other => {
                pending.push_front(other.map_or_else(Uncallable::into_words, |call| call.words));
                break;
            }
        }
    }
    calls
}

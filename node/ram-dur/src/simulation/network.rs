//! Calls between members. As on TCP, a call is late or ends in an error, but never arrives twice.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use gmu_cluster::connections::PONG_WITHIN;
use gmu_intent::ClusterVersion;
use gmu_proto::peer::{Question, Reply};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::process::Process;
use super::world::{Place, TICK, VNODES, World, up_to, world};
use crate::calls::{Call, Lead};
use crate::core::RaftCall;
use crate::member::RamDurMember;
use crate::service;

const FIRST_PORT: u16 = 1000;

#[derive(Default)]
pub struct Network {
    /// The share of messages that are much later than the others.
    pub stragglers: f64,
    /// The share whose connection breaks.
    pub loss: f64,
    /// Until when nothing passes from one machine to another.
    pub cuts: BTreeMap<(Place, Place), Duration>,
    /// By the time of their arrival.
    messages: BTreeMap<(Duration, u64), Message>,
    sent: u64,
}

/// Dropping it tells the caller that the connection broke.
pub struct Message {
    from: Place,
    pub to: Place,
    sent_at: Duration,
    caller: oneshot::Sender<Reply>,
    body: Body,
}

enum Body {
    Question(Question),
    Reply(Reply),
}

/// No socket ever has these addresses.
pub fn address_of(place: Place) -> SocketAddr {
    SocketAddr::from(([127, 0, 0, 1], FIRST_PORT + place as u16))
}

pub fn place_of(address: &str) -> Place {
    (address.parse::<SocketAddr>().unwrap().port() - FIRST_PORT).into()
}

pub fn call_in(question: &Question) -> Call {
    ClusterVersion(question.wire_version).speak(|| postcard::from_bytes(&question.call)).unwrap()
}

impl World {
    pub fn latency(&self) -> Duration {
        if fastrand::f64() < self.network.stragglers { up_to(400) } else { up_to(7) }
    }

    pub fn is_cut(&self, from: Place, to: Place) -> bool {
        self.is_paused(to) || self.network.cuts.get(&(from, to)).is_some_and(|&until| self.now < until)
    }

    pub fn ask(&mut self, from: Place, to: Place, question: Question) -> oneshot::Receiver<Reply> {
        let (caller, reply) = oneshot::channel();
        self.send(Message { from, to, sent_at: self.now, caller, body: Body::Question(question) });
        reply
    }

    fn send(&mut self, message: Message) {
        self.network.sent += 1;
        if fastrand::f64() >= self.network.loss {
            self.network.messages.insert((self.now + TICK + self.latency(), self.network.sent), message);
        }
    }

    /// Hands over the replies that are due, and gives the questions. A cut link holds a message until its pings fail.
    pub fn arrivals(&mut self) -> Vec<Message> {
        let mut questions = Vec::new();
        while let Some(first) = self.network.messages.first_entry().filter(|first| first.key().0 <= self.now)
        {
            let ((_, number), message) = first.remove_entry();
            if self.is_cut(message.from, message.to) {
                if self.now < message.sent_at + PONG_WITHIN {
                    self.network.messages.insert((self.now + 10 * TICK, number), message);
                }
            } else if let Body::Reply(reply) = message.body {
                drop(message.caller.send(reply));
            } else {
                questions.push(message);
            }
        }
        questions
    }
}

/// A call that its callee is working on.
///
/// The way to the caller stays outside the callee's task, since a runtime drops its tasks in an order of its own.
pub struct Served {
    from: Place,
    to: Place,
    caller: oneshot::Sender<Reply>,
    task: JoinHandle<Option<Reply>>,
    /// If the caller gives up, the work stops wherever it is, as when gRPC resets a stream.
    can_stop: bool,
}

impl Served {
    pub fn begin(message: Message, process: &Process) -> Option<Self> {
        let Message { from, to, caller, body: Body::Question(question), .. } = message else { return None };
        let member = world(|world| world.machines[to].member.clone())?;
        let task = process.spawn(answer(member, question, from, to));
        Some(Self { from, to, caller, task, can_stop: fastrand::bool() })
    }

    /// Sends the reply if there is one. It gives itself back while the work goes on.
    pub fn step(mut self) -> Option<Self> {
        match (&mut self.task).now_or_never() {
            Some(Ok(Some(reply))) => world(|world| {
                let (from, to, caller) = (self.to, self.from, self.caller);
                world.send(Message { from, to, sent_at: world.now, caller, body: Body::Reply(reply) });
            }),
            Some(_) => {}
            None if self.can_stop && self.caller.is_closed() => self.task.abort(),
            None => return Some(self),
        }
        None
    }
}

async fn answer(member: Arc<RamDurMember>, mut question: Question, from: Place, to: Place) -> Option<Reply> {
    let (call, planted) = (call_in(&question), world(|world| world.planted));
    planted.inspect(|planted| planted.spoil_question(&mut question));
    let mut reply = service::respond(&member, question, Some(address_of(from))).await.ok()?;
    planted.inspect(|planted| planted.spoil_reply(&call, &mut reply));
    if let Some(kind) = counted_as(&call, to) {
        world(|world| {
            world.count(kind);
            world.note(|| format!("{from} to {to}: {kind}"));
        });
    }
    Some(reply)
}

fn counted_as(call: &Call, to: Place) -> Option<&'static str> {
    Some(match call {
        Call::Fetch { .. } if VNODES.contains(&to) => "fetches from owners",
        Call::Fetch { .. } => "fetches from cores",
        Call::Lead { request: Lead::Reserve(..), may_pass_on: false } => "reservations",
        Call::Lead { request: Lead::Bundle(_), may_pass_on: false } => "bundles",
        Call::Raft(_, RaftCall::Install { .. }) => "copies",
        Call::Raft(_, RaftCall::Vote(_)) => "votes",
        _ => return None,
    })
}

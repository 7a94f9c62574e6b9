//! Calls between members. As on TCP, a call is late or ends in an error, but never arrives twice.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use gmu_cluster::connections::PONG_WITHIN;
use gmu_intent::ClusterVersion;
use gmu_proto::peer::{Question, Reply};
use tokio::sync::oneshot;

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

impl Message {
    /// If the caller gives up, the work may stop wherever it is, as when gRPC resets a stream.
    pub async fn serve(self, member: Arc<RamDurMember>) {
        let Self { from, to, mut caller, body: Body::Question(mut question), .. } = self else { return };
        let (call, planted) = (call_in(&question), world(|world| world.planted));
        planted.inspect(|planted| planted.spoil_question(&mut question));
        let can_stop = fastrand::bool();
        let answered = tokio::select! {
            biased;
            answered = service::respond(&member, question, Some(address_of(from))) => answered,
            () = caller.closed(), if can_stop => return,
        };
        let Ok(mut reply) = answered else { return };
        planted.inspect(|planted| planted.spoil_reply(&call, &mut reply));
        world(|world| {
            if let Some(kind) = counted_as(&call, to) {
                world.count(kind);
                world.note(|| format!("{from} to {to}: {kind}"));
            }
            world.send(Self { from: to, to: from, sent_at: world.now, caller, body: Body::Reply(reply) });
        });
    }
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

//! The simulated network.

use std::collections::BTreeMap;

use gmu_engine::message::{Answer, Envelope, Message, Traffic};
use gmu_engine::node::{Input, NodeId, Party};
use gmu_engine::subscriber;

use super::{Event, World};

/// What a test's rule does with a message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    /// It goes its usual way.
    Deliver,
    /// It waits until the test releases it.
    Hold,
    /// It is lost.
    Lose,
}

/// What has been sent, by [`Traffic`].
#[derive(Clone, Copy, Default)]
pub struct Meter {
    /// An invalidation that rides on another message is not counted here.
    pub messages: [u64; 5],
    /// As on the wire.
    pub bytes: [u64; 5],
}

/// Sees each message with its sender and receiver, and may change it.
pub type Rule = Box<dyn FnMut(usize, usize, &mut Message) -> Fate>;

#[derive(Default)]
pub struct Network {
    /// How many faults cut each direction between two nodes.
    pub cuts: BTreeMap<(usize, usize), usize>,
    pub rule: Option<Rule>,
    pub meter: Option<Meter>,
    pub held: Vec<(usize, usize, Envelope)>,
    /// The next message of a commit drops these, which wakes the faults that wait for one.
    pub commit_waiters: Vec<futures::channel::oneshot::Sender<()>>,
}

impl World {
    pub(super) fn send(&mut self, from: usize, to: usize, mut envelope: Envelope) {
        if envelope.message.traffic() == Traffic::Commit {
            self.network.commit_waiters.clear();
        }
        if let Some(meter) = &mut self.network.meter {
            meter.messages[envelope.message.traffic() as usize] += 1;
            gmu_wire::encode(&mut [envelope.clone()].into(), envelope.version, |kind, bytes| {
                meter.bytes[kind as usize] += bytes as u64
            });
        }
        // A rule sees an invalidation that rides along as a message of its own.
        if self.network.rule.is_some()
            && let Some(invalidation) = envelope.invalidation.take()
        {
            let mut alone = Envelope { message: Message::Invalidate(invalidation), ..envelope.clone() };
            match (self.fate(from, to, &mut alone.message), alone) {
                (Fate::Deliver, Envelope { message: Message::Invalidate(invalidation), .. }) => {
                    envelope.invalidation = Some(invalidation)
                }
                (Fate::Hold, alone) => self.network.held.push((from, to, alone)),
                _ => {}
            }
        }
        match self.fate(from, to, &mut envelope.message) {
            Fate::Deliver => self.transmit(from, to, envelope),
            Fate::Hold => self.network.held.push((from, to, envelope)),
            Fate::Lose => {}
        }
    }

    fn fate(&mut self, from: usize, to: usize, message: &mut Message) -> Fate {
        self.network.rule.as_mut().map_or(Fate::Deliver, |rule| rule(from, to, message))
    }

    pub(super) fn deliver(&mut self, from: usize, to: usize, envelope: Envelope) {
        let Some(envelope) = self.as_received(to, envelope) else { return };
        let connection = self.subscriber(from).map(|process| Party::Subscriber(process.connection));
        match (NodeId::new(from), NodeId::new(to)) {
            (Some(from), None) => self.feed_subscriber(to, subscriber::Input::Message(from, envelope)),
            (from, _) => {
                self.receive(connection.or(from.map(Party::Node)).expect("it has a sender"), to, envelope)
            }
        }
    }

    /// As the server does, it looks up a read's keys first. Other inputs may reach the node before the read does.
    fn receive(&mut self, from: Party, to: usize, envelope: Envelope) {
        let Some(process) = self.machines.get(to).and_then(|machine| machine.process.as_ref()) else {
            return;
        };
        let reader = process.reader.as_deref().filter(|_| process.backlog.is_none());
        let (run, input) = (process.run, Input::received(from, envelope, reader, process.clock.at(self.now)));
        if matches!(input, Input::Answered(..)) && self.setup.stragglers.is_some() && self.chance(0.2) {
            let delay = self.delay() * 4;
            self.schedule(delay, Event::Input(to, run, input));
        } else {
            self.feed(to, input);
        }
    }

    /// For [`Planted::LateAnswersPassForCurrent`](super::Planted): gives a late answer the validity of a current one.
    pub(super) fn backdate(&self, to: usize, input: &mut Input) {
        let process = self.machines[to].process.as_ref().expect("it is about to get the input");
        let Input::Answered(from, envelope, Answer::Keys { found, .. }) = input else { return };
        let now = process.clock.at(self.now);
        if let Input::Answered(_, _, Answer::Keys { found: current, .. }) =
            Input::received(*from, envelope.clone(), process.reader.as_deref(), now)
        {
            found.iter_mut().zip(current).for_each(|(late, current)| late.validity = current.validity);
        }
    }

    pub fn transmit(&mut self, from: usize, to: usize, envelope: Envelope) {
        if self.network.cuts.get(&(from, to)).is_some_and(|&cuts| cuts > 0) || self.chance(self.setup.loss) {
            return;
        }
        // A connection never repeats a message, and nobody sends a forwarded commit twice.
        if !matches!(envelope.message, Message::Forward { .. }) && self.chance(self.setup.duplication) {
            let delay = self.delay() * 20;
            self.schedule(delay, Event::Deliver { from, to, envelope: envelope.clone() });
        }
        let delay = self.delay();
        self.schedule(delay, Event::Deliver { from, to, envelope });
    }

    /// Draws a delay in microseconds. Each message gets its own, so messages overtake each other.
    pub(super) fn delay(&mut self) -> u64 {
        let mean = self.setup.latency.as_micros() as u64;
        let Some(share) = self.setup.stragglers else { return mean };
        let most = mean * if self.chance(share) { 40 } else { 2 };
        self.random.u64(..=most)
    }
}

//! Simulated cache members. They are numbered from [`FIRST_SUBSCRIBER`], and such a number can stand in for a node's
//! ordinal.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::channel::oneshot;
use gmu_engine::node::{EpochReader, NodeId, RequestId, Response, RunId, SubscriberId};
use gmu_engine::subscriber::{Input, Output, Subscriber, TICK};

use super::machine::Clock;
use super::{Event, World};

/// The number of the first subscriber.
pub const FIRST_SUBSCRIBER: usize = 1000;

pub struct CacheProcess {
    subscriber: Subscriber,
    pub clock: Clock,
    pub reader: Option<Arc<EpochReader>>,
    pub waiting: BTreeMap<RequestId, oneshot::Sender<Response>>,
    /// What the nodes know its present connections as.
    pub connection: SubscriberId,
}

impl World {
    pub(super) fn start_subscriber(&mut self) {
        let (clock, number) = (self.new_clock(), FIRST_SUBSCRIBER + self.subscribers.len());
        let subscriber =
            Subscriber::new(RunId(self.random.u64(..)), self.setup.cache.max_bytes, true, clock.at(self.now));
        let (reader, waiting, connection) = (None, BTreeMap::new(), SubscriberId(0));
        self.subscribers.push(CacheProcess { subscriber, clock, reader, waiting, connection });
        self.reconnect(number);
        self.schedule(0, Event::SubscriberTick(number));
    }

    pub fn subscriber(&mut self, number: usize) -> Option<&mut CacheProcess> {
        self.subscribers.get_mut(number.checked_sub(FIRST_SUBSCRIBER)?)
    }

    /// Replaces all of a subscriber's connections.
    pub fn reconnect(&mut self, number: usize) {
        self.note(|| format!("subscriber {number} connects"));
        self.subscribers[number - FIRST_SUBSCRIBER].connection = SubscriberId(self.unique());
        for node in (0..self.machines.len()).filter_map(NodeId::new) {
            self.feed_subscriber(number, Input::Disconnected(node));
            self.feed_subscriber(number, Input::Connected(node));
        }
    }

    pub(super) fn connect_subscribers_to(&mut self, node: NodeId) {
        for number in (FIRST_SUBSCRIBER..).take(self.subscribers.len()) {
            self.feed_subscriber(number, Input::Connected(node));
        }
    }

    pub(super) fn subscriber_of(&self, connection: SubscriberId) -> Option<usize> {
        Some(
            FIRST_SUBSCRIBER
                + self.subscribers.iter().position(|process| process.connection == connection)?,
        )
    }

    pub(super) fn tick_subscriber(&mut self, number: usize) {
        self.feed_subscriber(number, Input::Tick);
        self.schedule(TICK.as_micros() as u64, Event::SubscriberTick(number));
    }

    pub fn feed_subscriber(&mut self, number: usize, input: Input) {
        let process = &mut self.subscribers[number - FIRST_SUBSCRIBER];
        process.subscriber.handle(process.clock.at(self.now), input);
        for output in process.subscriber.drain().collect::<Vec<_>>() {
            let process = &mut self.subscribers[number - FIRST_SUBSCRIBER];
            match output {
                Output::Send(to, envelope) => self.send(number, to.index(), envelope),
                Output::Respond(id, response) => {
                    drop(process.waiting.remove(&id).expect("one response per request").send(response));
                }
                Output::Opened(reader) => process.reader = Some(reader),
            }
        }
    }
}

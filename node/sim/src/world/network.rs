//! The simulated network.

use std::collections::BTreeMap;

use gmu_engine::message::{Envelope, Message, Traffic};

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

/// Sees each message with its sender and receiver, and may change it.
pub type Rule = Box<dyn FnMut(usize, usize, &mut Message) -> Fate>;

#[derive(Default)]
pub struct Network {
    /// How many faults cut each direction between two nodes.
    pub cuts: BTreeMap<(usize, usize), usize>,
    pub rule: Option<Rule>,
    pub held: Vec<(usize, usize, Envelope)>,
    /// Those who wait for a commit to be under way.
    pub watchers: Vec<futures::channel::oneshot::Sender<()>>,
}

impl World {
    pub(super) fn send(&mut self, from: usize, to: usize, mut envelope: Envelope) {
        if envelope.message.traffic() == Traffic::Commit {
            self.network.watchers.clear();
        }
        match self.network.rule.as_mut().map_or(Fate::Deliver, |rule| rule(from, to, &mut envelope.message)) {
            Fate::Deliver => self.transmit(from, to, envelope),
            Fate::Hold => self.network.held.push((from, to, envelope)),
            Fate::Lose => {}
        }
    }

    pub fn transmit(&mut self, from: usize, to: usize, envelope: Envelope) {
        if self.network.cuts.get(&(from, to)).is_some_and(|&cuts| cuts > 0) || self.chance(self.setup.loss) {
            return;
        }
        if self.chance(self.setup.duplication) {
            let delay = self.delay() * 20;
            self.schedule(delay, Event::Deliver { from, to, envelope: envelope.clone() });
        }
        let delay = self.delay();
        self.schedule(delay, Event::Deliver { from, to, envelope });
    }

    /// Each message draws its own, so messages overtake each other.
    pub(super) fn delay(&mut self) -> u64 {
        let mean = self.setup.latency.as_micros() as u64;
        let Some(share) = self.setup.stragglers else { return mean };
        let most = mean * if self.chance(share) { 40 } else { 2 };
        self.random.u64(..=most)
    }
}

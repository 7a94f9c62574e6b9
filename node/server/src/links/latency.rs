//! A network delay for benchmarks. It has a thread of its own, since tokio's timers count whole milliseconds.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use gmu_engine::message::Envelope;

use super::outbound::Lane;

/// Holds each message back on its way into a link. Clones share the thread, which ends with the last.
#[derive(Clone)]
pub struct Latency {
    one_way: Duration,
    held: mpsc::Sender<(Instant, Arc<Lane>, Envelope)>,
}

impl Latency {
    /// A delay that adds this much to each round trip.
    pub fn new(round_trip: Duration) -> Self {
        let (held, waiting) = mpsc::channel::<(Instant, Arc<Lane>, Envelope)>();
        std::thread::spawn(move || {
            for (due, lane, envelope) in waiting {
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                lane.push(envelope);
            }
        });
        Self { one_way: round_trip / 2, held }
    }

    pub(crate) fn round_trip(&self) -> Duration {
        self.one_way * 2
    }

    pub(super) fn delay(&self, lane: &Arc<Lane>, envelope: Envelope) {
        let sent = self.held.send((Instant::now() + self.one_way, lane.clone(), envelope));
        sent.expect("the thread outlives every sender");
    }
}

//! A network delay for benchmarks. It has a thread of its own, since tokio's timers count whole milliseconds.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use gmu_engine::message::Envelope;

use super::outbound::Link;

/// Holds each message back on its way into a link. Clones share the thread, which ends with the last.
#[derive(Clone)]
pub struct Latency {
    one_way: Duration,
    held: mpsc::Sender<(Instant, Arc<Link>, Envelope)>,
}

impl Latency {
    /// A delay that adds this much to each round trip.
    pub fn new(round_trip: Duration) -> Self {
        let (held, waiting) = mpsc::channel::<(Instant, Arc<Link>, Envelope)>();
        std::thread::spawn(move || {
            for (due, link, envelope) in waiting {
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                link.push(envelope);
            }
        });
        Self { one_way: round_trip / 2, held }
    }

    pub(crate) fn round_trip(&self) -> Duration {
        self.one_way * 2
    }

    pub(super) fn delay(&self, link: &Arc<Link>, envelope: Envelope) {
        let sent = self.held.send((Instant::now() + self.one_way, link.clone(), envelope));
        sent.expect("the thread outlives every sender");
    }
}

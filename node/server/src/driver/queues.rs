//! What waits to go to each subscriber.
//!
//! A stream is read only while its queue is empty, so a slow subscriber stops its own requests. What it did
//! not ask for is dropped, and it then sees a gap.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::HashMap;
use gmu_engine::message::{Envelope, Message};
use gmu_engine::node::SubscriberId;
use parking_lot::Mutex;
use tokio::sync::Notify;

const MAX_UNASKED: usize = 256;

#[derive(Default)]
pub struct Queues {
    queues: Mutex<HashMap<SubscriberId, Arc<Queue>>>,
    next_id: AtomicU64,
}

#[derive(Default)]
pub struct Queue {
    waiting: Mutex<Waiting>,
    pub filled: Notify,
}

#[derive(Default)]
struct Waiting {
    envelopes: VecDeque<Envelope>,
    unasked: usize,
}

impl Queues {
    pub fn open(&self) -> (SubscriberId, Arc<Queue>) {
        let id = SubscriberId(self.next_id.fetch_add(1, Relaxed));
        (id, self.queues.lock().entry(id).or_default().clone())
    }

    pub fn close(&self, id: SubscriberId) {
        self.queues.lock().remove(&id);
    }

    pub fn send(&self, to: SubscriberId, envelope: Envelope) {
        let queues = self.queues.lock();
        let Some(queue) = queues.get(&to) else { return };
        let mut waiting = queue.waiting.lock();
        let is_unasked =
            matches!(envelope.message, Message::Invalidate(_) | Message::Notice(_) | Message::Welcome { .. });
        waiting.unasked += usize::from(is_unasked);
        if !is_unasked || waiting.unasked <= MAX_UNASKED {
            waiting.envelopes.push_back(envelope);
            queue.filled.notify_one();
        }
    }
}

impl Queue {
    pub fn take(&self) -> VecDeque<Envelope> {
        std::mem::take(&mut *self.waiting.lock()).envelopes
    }
}

#[cfg(test)]
mod tests {
    use gmu_engine::message::{Invalidation, Refusal, Series};
    use gmu_engine::node::{Epoch, RunId, Time};

    use super::*;

    #[test]
    fn a_subscriber_that_takes_nothing_keeps_its_answers_and_few_invalidations() {
        let (version, newest) = Default::default();
        let envelope = |message| Envelope {
            cluster: None,
            epoch: Epoch(1),
            run: RunId(1),
            message,
            invalidation: None,
            position: Default::default(),
            version,
            newest,
        };
        let invalidation =
            Invalidation { series: Series(1), from: 0, to: 1, keys: Vec::new(), current_at: Time(0) };
        let queues = Queues::default();
        let (id, queue) = queues.open();
        (0..10_000).for_each(|_| queues.send(id, envelope(Message::Invalidate(invalidation.clone()))));
        queues.send(id, envelope(Message::Outcome { id: 0, outcome: Err(Refusal::Repeated) }));
        assert_eq!(queue.take().len(), MAX_UNASKED + 1);
    }
}

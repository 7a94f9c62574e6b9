//! The leader's queue. All the updates that arrive while one batch is broadcast go into the next.
//!
//! Reservations are granted between batches, so that their holders read what every earlier update wrote.

use std::sync::Arc;
use std::time::Duration;

use gmu_engine::Error;
use gmu_engine::dur::{Turns, Update, Verdict};
use gmu_engine::limits::{MAX_IN_FLIGHT, REQUEST_TIMEOUT};
use gmu_runtime::clock;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::types::{Command, Raft};
use crate::calls::{Lead, Ruling};
use crate::key_cache::KeyCache;
use crate::outside::bound;

/// The size past which a batch ends.
const BATCH_BYTES: usize = bound(1 << 20);
/// How often those who wait look whether a reservation has run out.
const LOOK_EVERY: Duration = Duration::from_millis(10);

type Reply = oneshot::Sender<Result<Ruling, Error>>;

pub struct Sequencer(mpsc::Sender<(Lead, Reply)>);

struct Queue {
    raft: Raft,
    key_cache: Arc<KeyCache>,
    turns: Turns,
    waiting: Vec<(Lead, Reply)>,
}

impl Sequencer {
    pub fn start(raft: Raft, key_cache: Arc<KeyCache>) -> Self {
        let (sender, requests) = mpsc::channel(MAX_IN_FLIGHT);
        tokio::spawn(Queue { raft, key_cache, turns: Turns::default(), waiting: Vec::new() }.run(requests));
        Self(sender)
    }

    pub async fn ask(&self, request: Lead) -> Result<Ruling, Error> {
        let (reply, answer) = oneshot::channel();
        self.0.try_send((request, reply)).map_err(|_| Error::Overloaded)?;
        answer.await.unwrap_or(Err(Error::Unknown))
    }
}

impl Queue {
    async fn run(mut self, mut requests: mpsc::Receiver<(Lead, Reply)>) {
        let mut was_busy = false;
        loop {
            let first = match (self.waiting.is_empty(), was_busy) {
                (true, _) => requests.recv().await,
                (false, true) => None,
                (false, false) => timeout(LOOK_EVERY, requests.recv()).await.ok().flatten(),
            };
            if requests.is_closed() {
                return;
            }
            for request in first.into_iter().chain(std::iter::from_fn(|| requests.try_recv().ok())) {
                self.admit(request);
            }
            let batch = self.take_batch();
            was_busy = !batch.is_empty();
            if was_busy {
                self.broadcast(batch).await;
            }
        }
    }

    fn admit(&mut self, (request, reply): (Lead, Reply)) {
        match &request {
            Lead::Reserve(it, keys) => self.turns.reserve(it.age, keys, clock::now() + REQUEST_TIMEOUT),
            Lead::Release(age) => self.turns.release(*age),
            _ => {}
        }
        self.waiting.push((request, reply));
    }

    fn take_batch(&mut self) -> Vec<(Arc<Update>, Reply)> {
        let (mut batch, mut bytes, now) = (Vec::new(), 0, clock::now());
        self.turns.expire(now);
        for (request, reply) in std::mem::take(&mut self.waiting) {
            let is_held = match &request {
                Lead::Commit(update) => {
                    bytes >= BATCH_BYTES
                        || update.writes.iter().any(|(key, _)| !self.turns.is_turn_of(update.age, key))
                }
                Lead::Reserve(it, keys) => keys.iter().any(|key| !self.turns.is_turn_of(it.age, key)),
                _ => false,
            };
            match request {
                _ if reply.is_closed() => {}
                _ if is_held => self.waiting.push((request, reply)),
                Lead::Commit(update) => {
                    bytes += update.bytes();
                    batch.push((update, reply));
                }
                request => {
                    if let Lead::Reserve(it, keys) = request {
                        self.turns.reserve(it.age, &keys, now + it.span);
                    }
                    drop(reply.send(Ok(Ruling::Count(self.key_cache.count()))));
                }
            }
        }
        batch
    }

    /// If it fails, the dropped replies say that the outcomes are unknown.
    async fn broadcast(&mut self, batch: Vec<(Arc<Update>, Reply)>) {
        let command = Command::Certify(batch.iter().map(|(update, _)| update.clone()).collect());
        let Ok(Ok(written)) = timeout(REQUEST_TIMEOUT, self.raft.client_write(command)).await else { return };
        for ((update, reply), verdict) in batch.into_iter().zip(written.data) {
            // After a conflict its retry needs the reservation.
            if !matches!(verdict, Verdict::Beaten(_)) {
                self.turns.release(update.age);
            }
            drop(reply.send(Ok(Ruling::Verdict(verdict))));
        }
    }
}

//! The task of one queue. It decides when the requests that have gathered go, and where.

use std::collections::VecDeque;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use futures::StreamExt;
use futures::channel::mpsc;
use futures::future::{join_all, poll_fn};
use futures::stream::FuturesUnordered;

use super::entry::Entry;
use super::round::{self, Conclusion};
use super::{RoundHost, Work, bundle};
use crate::key::Key;
use crate::limits::LARGE_BYTES;
use crate::reader::Home;

const MOST_IN_A_ROUND: usize = 256;
/// A queue has at most this many bundles under way, or sets of rounds on keys that are not hot. Fewer make for larger
/// rounds, which cost less, and more for shorter waits.
const MOST_UNDER_WAY: usize = 2;
/// If rounds of keys that are not hot are held up for a whole tick, say by a locked key, one more may begin.
const TICK: Duration = Duration::from_millis(10);
/// A queue ends after this many ticks with nothing to do.
const MOST_IDLE_TICKS: u32 = 10;
/// A key is no longer hot when this many rounds in a row had only one request.
const MOST_LONE_ROUNDS: u32 = 64;

/// Which requests a queue takes.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Queue {
    /// Those that begin with this key.
    Hot(Key),
    /// Simple ones on any other key.
    Others,
}

/// Works one queue until it is no longer needed.
pub struct Worker {
    pub(super) queue: Queue,
    pub(super) entries: mpsc::UnboundedReceiver<Entry>,
}

enum Wake {
    Came,
    Ended(Conclusion),
    Tick,
}

impl Worker {
    /// The requests that are left when it ends run alone.
    pub async fn run<H: RoundHost>(mut self, host: H) {
        let queue = self.queue;
        let (mut waiting, mut under_way) = (VecDeque::new(), FuturesUnordered::new());
        let (mut tick, mut idle_ticks, mut lone_rounds) = (pin!(host.sleep(TICK)), 0, 0);
        while let Some((home, most_under_way)) = queue.route(&host, idle_ticks) {
            let has_room = under_way.len() < most_under_way;
            if has_room && !waiting.is_empty() {
                host.let_others_run().await;
                waiting.extend(std::iter::from_fn(|| self.entries.try_recv().ok()));
                under_way.push(queue.dispatch(&host, home, take_round(&mut waiting)));
                idle_ticks = 0;
                continue;
            }
            let wake = poll_fn(|context| {
                if let Poll::Ready(Some(conclusion)) = under_way.poll_next_unpin(context) {
                    Poll::Ready(Wake::Ended(conclusion))
                } else if has_room && let Poll::Ready(Some(entry)) = self.entries.poll_next_unpin(context) {
                    waiting.push_back(entry);
                    Poll::Ready(Wake::Came)
                } else {
                    tick.as_mut().poll(context).map(|()| Wake::Tick)
                }
            });
            match wake.await {
                Wake::Came => {}
                Wake::Ended(Conclusion::Committed { is_shared, left }) => {
                    left.into_iter().rev().for_each(|entry| waiting.push_front(entry));
                    (idle_ticks, lone_rounds) =
                        (0, if is_shared { 0 } else { MOST_LONE_ROUNDS.min(lone_rounds + 1) });
                }
                Wake::Ended(Conclusion::Failed) => lone_rounds = MOST_LONE_ROUNDS,
                Wake::Tick => {
                    tick.set(host.sleep(TICK));
                    idle_ticks += 1;
                }
            }
            let has_cooled = matches!(queue, Queue::Hot(_)) && lone_rounds >= MOST_LONE_ROUNDS;
            if has_cooled || idle_ticks >= MOST_IDLE_TICKS && under_way.is_empty() && waiting.is_empty() {
                break;
            }
        }
        host.rounds().queues.lock().remove(&queue);
        drop((waiting, self.entries));
        while under_way.next().await.is_some() {}
    }
}

impl Queue {
    /// Where its next round runs, and how many may be under way.
    fn route<H: RoundHost>(&self, host: &H, idle_ticks: u32) -> Option<(Home, usize)> {
        match self {
            Self::Hot(key) => {
                host.home(key).map(|home| (home, if home == Home::Here { 1 } else { MOST_UNDER_WAY }))
            }
            // The first tick may come at once.
            Self::Others => Some((Home::Here, if idle_ticks > 1 { usize::MAX } else { MOST_UNDER_WAY })),
        }
    }

    async fn dispatch<H: RoundHost>(&self, host: &H, home: Home, entries: Vec<Entry>) -> Conclusion {
        match (self, home) {
            (Self::Hot(key), Home::There(node)) => Box::pin(bundle::send(host, key, node, entries)).await,
            (Self::Hot(_), Home::Here) => round::run(host, entries, true).await,
            (Self::Others, _) => {
                let rounds = by_replicas(entries).map(|entries| round::run(host, entries, false));
                join_all(rounds).await.into_iter().reduce(Conclusion::and).unwrap_or(Conclusion::Failed)
            }
        }
    }
}

/// So that no request needs a node that it would not need alone.
fn by_replicas(entries: Vec<Entry>) -> impl Iterator<Item = Vec<Entry>> {
    let mut rounds: Vec<Vec<Entry>> = Vec::new();
    for entry in entries {
        match rounds.iter_mut().find(|round| round[0].replicas == entry.replicas) {
            Some(round) => round.push(entry),
            None => rounds.push(vec![entry]),
        }
    }
    rounds.into_iter()
}

fn take_round(waiting: &mut VecDeque<Entry>) -> Vec<Entry> {
    let (mut requests, mut bytes) = (0, 0);
    let has_room = |entry: &&Entry| {
        let had_room = requests < MOST_IN_A_ROUND && bytes < LARGE_BYTES;
        requests += entry.works.len();
        bytes += entry.works.iter().flatten().map(Work::bytes).sum::<usize>();
        had_room
    };
    let count = waiting.iter().take_while(has_room).count();
    waiting.drain(..count).collect()
}

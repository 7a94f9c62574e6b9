//! Clients on all nodes increment one key, through the queues that let them share transactions.

use std::cell::RefCell;
use std::sync::Arc;

use futures::StreamExt;
use futures::channel::mpsc;
use futures::future::{LocalBoxFuture, join, join_all};
use gmu_engine::{Ending, HotKeys, Retry, RoundEnd, Transaction};
use gmu_intent::{Protocol, Rules};
use gmu_sim::SimHost;

use super::*;

const PROTOCOLS: [Protocol; 4] = [Protocol::Gmu, Protocol::Score, Protocol::Tom, Protocol::TwoPhase];

/// The queues of each node, and what all clients have seen.
struct Counter<'a> {
    sim: &'a Sim,
    hot_keys: [Arc<HotKeys<SimHost>>; 3],
    spawn: mpsc::UnboundedSender<LocalBoxFuture<'static, ()>>,
    /// When each increment began and ended, and its result. Those that failed for certain are left out.
    history: RefCell<Vec<(Duration, Duration, Option<u64>)>>,
}

async fn add_one(transaction: &mut Transaction<SimHost>) -> Result<u64, Error> {
    let stored = transaction.get(&key("counter")).await?;
    let next = stored.map_or(0, |it| str::from_utf8(&it.value.bytes).unwrap().parse().unwrap()) + 1;
    transaction.put(key("counter"), next.to_string().into()).map(|()| next)
}

impl Counter<'_> {
    /// As a front end does it: in a round if the key is hot, and otherwise alone.
    async fn increment(&self, node: usize) -> Result<u64, Error> {
        let (host, hot_keys) = (self.sim.host(node).ok_or(Error::NotServing)?, &self.hot_keys[node]);
        let mut retry = Retry::new(&host, Freshness::Fresh);
        loop {
            if let Some((mut transaction, turn)) =
                hot_keys.await_turn(&key("counter"), Session::default()).await
                && let Ok(next) = add_one(&mut transaction).await
            {
                match turn.finish(transaction).await {
                    RoundEnd::Committed(_) => return Ok(next),
                    RoundEnd::Unknown => return Err(Error::Unknown),
                    RoundEnd::Again => continue,
                    RoundEnd::Alone => {}
                }
            }
            let mut transaction = retry.begin(&Session::default()).await?;
            let alone = async {
                let next = add_one(&mut transaction).await?;
                transaction.commit(None).await.map(|_| next)
            };
            match alone.await {
                Ok(next) => return Ok(next),
                Err(error) => retry.after(error).await?,
            }
            self.heat(node);
        }
    }

    fn heat(&self, node: usize) {
        if let Some(queue) =
            self.sim.host(node).and_then(|host| self.hot_keys[node].heat(&host, &key("counter")))
        {
            self.spawn.unbounded_send(Box::pin(queue)).unwrap();
        }
    }

    async fn drive(&self, node: usize, times: usize, pause: Duration) {
        for _ in 0..times {
            let (began, result) = (self.sim.now(), self.increment(node).await);
            if matches!(result, Ok(_) | Err(Error::Unknown)) {
                self.history.borrow_mut().push((began, self.sim.now(), result.ok()));
            }
            self.sim.sleep(pause).await;
        }
    }

    /// Whether the results are those of one increment after another, in an order that fits their times.
    async fn is_exact(&self) -> bool {
        self.sim.settled().await.unwrap();
        self.drive(0, 1, Duration::ZERO).await;
        let history = self.history.borrow();
        let mut known =
            Vec::from_iter(history.iter().filter_map(|&(began, ended, it)| Some((it?, began, ended))));
        let last = history.last().unwrap().2.unwrap();
        known.sort();
        known.is_sorted_by(|a, b| a.0 < b.0 && a.1 <= b.2)
            && known.last().unwrap().0 == last
            && last <= history.len() as u64
    }
}

fn with_counter(setup: Setup, script: impl AsyncFnOnce(&Counter)) {
    unchecked(setup, async |sim| {
        let (spawn, spawned) = mpsc::unbounded();
        let counter = Counter { sim, hot_keys: Default::default(), spawn, history: RefCell::default() };
        // It ends only if every queue has ended once its key has cooled.
        join(async move { script(&counter).await }, spawned.for_each_concurrent(None, |queue| queue)).await;
    });
}

#[test]
fn fifty_clients_on_all_nodes_share_commits_and_seldom_abort() {
    for protocol in PROTOCOLS {
        let rules = Rules { lock_timeout: millis(200), ..Rules::of(protocol) };
        with_counter(Setup { rules, stragglers: Some(0.0), ..Setup::default() }, async |counter| {
            (0..3).for_each(|node| counter.heat(node));
            join_all((0..50).map(|client| counter.drive(client % 3, 40, Duration::ZERO))).await;
            let events = counter.sim.counted();
            let count = |is_wanted: fn(Ending) -> bool| {
                events
                    .iter()
                    .filter(|it| matches!(it, Event::Ended { update: true, ending } if is_wanted(*ending)))
                    .count()
            };
            let (commits, aborts) =
                (count(|it| it == Ending::Committed), count(|it| it != Ending::Committed));
            assert!(
                commits * 8 < 2000 && aborts * 50 <= commits,
                "{protocol}: {commits} commits, {aborts} aborts"
            );
            assert_eq!(counter.history.borrow().len(), 2000);
            assert!(counter.is_exact().await, "{protocol}");
        });
    }
}

/// One node dies at a moment that the seed picks, and comes back. Messages are lost all the while.
fn is_exact_through_a_failover(seed: u64, plant: fn(&mut Message)) -> bool {
    let rules = Rules { lock_timeout: millis(200), ..Rules::of(PROTOCOLS[seed as usize % 4]) };
    let mut is_exact = false;
    with_counter(Setup { seed, rules, loss: 0.01, ..Setup::default() }, async |counter| {
        let (sim, victim) = (counter.sim, (seed / 4 % 3) as usize);
        sim.rule(move |_, _, message| {
            plant(message);
            Fate::Deliver
        });
        let fault = async {
            sim.sleep(Duration::from_micros(seed * 997 % 60_000)).await;
            sim.kill(victim);
            sim.sleep(millis(seed % 7 * 500)).await;
            sim.start(victim);
        };
        join(fault, join_all((0..12).map(|client| counter.drive(client % 3, 25, millis(client as u64)))))
            .await;
        is_exact = counter.is_exact().await;
    });
    is_exact
}

#[test]
fn no_increment_is_lost_or_repeated_through_a_failover() {
    (0..240).for_each(|seed| assert!(is_exact_through_a_failover(seed, |_| {}), "seed {seed}"));
}

#[test]
fn a_round_whose_reads_are_not_checked_is_caught() {
    let unchecked_reads = |message: &mut Message| {
        if let Message::Prepare(prepare) = message {
            Arc::make_mut(prepare).reads.clear();
        }
    };
    assert!((0..240).any(|seed| !is_exact_through_a_failover(seed, unchecked_reads)));
}

/// Three requests are in a round. The second fails, stalls or loses its client after its write, which must then never
/// commit. The first is told to try again, and the third gets the next round.
#[test]
fn a_request_that_drops_out_takes_only_its_own_write_with_it() {
    for mishap in ["fails", "stalls", "is dropped"] {
        with_counter(Setup::default(), async |counter| {
            counter.heat(0);
            let dropout = async {
                let (mut transaction, turn) =
                    counter.hot_keys[0].await_turn(&key("counter"), Session::default()).await.unwrap();
                assert_eq!(add_one(&mut transaction).await, Ok(2));
                match mishap {
                    "stalls" => {
                        counter.sim.sleep(seconds(1)).await;
                        assert_eq!(counter.history.borrow().len(), 2);
                        assert_eq!(turn.finish(transaction).await, RoundEnd::Alone);
                    }
                    "is dropped" => assert!(futures::poll!(Box::pin(turn.finish(transaction))).is_pending()),
                    _ => {}
                }
            };
            futures::join!(counter.drive(0, 1, Duration::ZERO), dropout, counter.drive(0, 1, Duration::ZERO));
            assert_eq!(counter.increment(0).await, Ok(3), "{mishap}");
        });
    }
}

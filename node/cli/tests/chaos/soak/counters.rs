//! Hot counters. Clients on several nodes increment one key at the same moments, and never repeat a request.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::roaming::{Roaming, number};
use super::workers::{Run, Workers};
use crate::links::Addresses;

const INCREMENTS: &str = "increments of hot counters";
/// They take turns at being hot, so that faults strike the homes of some.
const KEYS: [&str; 4] = ["counter a", "counter b", "counter c", "counter d"];
const TICKS_PER_TURN: usize = 20;
const CLIENTS: usize = 6;
const PACE: Duration = Duration::from_millis(250);
const BURST: usize = 4;

#[derive(Default)]
pub struct Counters([Mutex<Counter>; KEYS.len()]);

#[derive(Default)]
struct Counter {
    replies: BTreeSet<u64>,
    unknown: u64,
}

impl Counter {
    fn highest(&self) -> u64 {
        self.replies.last().copied().unwrap_or(0)
    }
}

impl Counters {
    pub fn start(addresses: Addresses, workers: &mut Workers) -> Arc<Self> {
        let counters = Arc::new(Self::default());
        for _ in 0..CLIENTS {
            let counters = counters.clone();
            workers.spawn(&[INCREMENTS], move |run| counters.work(Roaming::new(addresses), run));
        }
        counters
    }

    fn work(&self, mut client: Roaming, run: &Run) {
        while let Some(tick) = run.next_tick(PACE) {
            let turn = tick / TICKS_PER_TURN % KEYS.len();
            let (key, counter) = (KEYS[turn], &self.0[turn]);
            for _ in 0..BURST {
                let (highest, unknown_before) = (counter.lock().unwrap().highest(), client.unknown);
                let reply = client.once(&["INCR", key]);
                let mut counter = counter.lock().unwrap();
                counter.unknown += client.unknown - unknown_before;
                if let Some(value) = reply.as_ref().map(number) {
                    assert!(counter.replies.insert(value), "{key} gave {value} twice");
                    assert!(value > highest, "{key} gave {value} after {highest}");
                    run.count(INCREMENTS, 1);
                }
            }
        }
    }

    pub fn check(&self, addresses: Addresses) -> String {
        let (mut client, mut totals) = (Roaming::new(addresses), [0; 3]);
        for (key, counter) in KEYS.into_iter().zip(&self.0) {
            let (value, counter) = (number(&client.until_answered(&["GET", key])), counter.lock().unwrap());
            let (acknowledged, highest, unknown) =
                (counter.replies.len() as u64, counter.highest(), counter.unknown);
            // The replies differ, so the highest is at least their number.
            assert!(
                (highest..=acknowledged + unknown).contains(&value),
                "{key} is {value}, after {acknowledged} replies up to {highest} and {unknown} unknown outcomes"
            );
            totals = [totals[0] + value, totals[1] + acknowledged, totals[2] + unknown];
        }
        let [value, acknowledged, unknown] = totals;
        format!(
            "counters: they sum to {value}, from {acknowledged} acknowledged and {unknown} unknown increments"
        )
    }
}

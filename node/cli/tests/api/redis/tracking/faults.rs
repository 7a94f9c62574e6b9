//! Clients' caches while writes race with reads, and while nodes fail.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use rustix::process::Signal;

use super::{Caching, EVERYTHING};
use crate::rig::resp::Resp;
use crate::rig::{Cluster, Node, until};

const KEYS: usize = 6;

/// A cache that keeps each reply until it is told to drop it, and knows of no read in progress.
struct ModelCache {
    client: Caching,
    options: &'static str,
    kept: BTreeMap<String, String>,
}

impl ModelCache {
    fn new(node: &Node, options: &'static str) -> Self {
        Self { client: Caching::on(node, options), options, kept: BTreeMap::new() }
    }

    fn ask(&mut self, line: &str) -> String {
        let reply = self.client.ask(line);
        for stale in self.client.stale.drain(..) {
            self.kept.retain(|key, _| *key != stale && stale != EVERYTHING);
        }
        reply
    }

    /// Reads the keys that it lacks, each in one of several ways.
    fn fill(&mut self, random: &mut fastrand::Rng) {
        self.ask("PING");
        for key in (0..KEYS).map(|number| format!("k{number}")) {
            if self.kept.contains_key(&key) {
                continue;
            } else if self.options == "OPTIN" {
                self.ask("CLIENT CACHING YES");
            }
            let value = match random.u8(..3) {
                0 => self.ask(&format!("GET {key}")),
                1 => self.ask(&format!("EVAL_RO return(redis.call('GET','{key}')) 0")),
                _ => {
                    ["MULTI", &format!("GET {key}"), "EXEC"].map(|it| self.ask(it))[2].replace(['[', ']'], "")
                }
            };
            if !value.starts_with("TRYAGAIN") {
                self.kept.insert(key, value);
            }
        }
    }
}

/// It stops when its node has died.
fn write_some(writer: &mut Resp, random: &mut fastrand::Rng, written: &AtomicUsize) {
    for _ in 0..4 {
        let [one, other] = [(); 2].map(|()| format!("k{}", random.usize(..KEYS)));
        let command = match random.u8(..4) {
            0 => format!("MSET {one} {} {other} {}", random.u32(..), random.u32(..)),
            1 => format!("DEL {one}"),
            _ => format!("INCR {one}"),
        };
        if writer.try_call(&Vec::from_iter(command.split(' '))).is_err() {
            return;
        }
        written.fetch_add(1, Relaxed);
    }
}

/// In each round, writers on all nodes race with the caches. Then each cache must come to hold only true values.
/// In the last round a node is killed while it commits, and nobody announces what it had in progress.
///
/// Each key's last write in a round is a chance for a lost or early invalidation to show.
fn caches_converge(rounds: usize, flags: &[&str]) {
    let seed = std::env::var("GMU_TRACKING_SEED").map_or(0, |seed| seed.parse().unwrap());
    let (cluster, mut random) = (Cluster::start(flags), fastrand::Rng::with_seed(seed));
    let nodes = cluster.nodes();
    let places = [(0, ""), (2, "OPTIN"), (3, ""), (3, "BCAST PREFIX k")];
    let mut caches = places.map(|(node, options)| ModelCache::new(&nodes[node], options));
    let (mut judge, mut writers) = (nodes[0].resp(), [0, 1, 1, 1, 2, 3].map(|node| nodes[node].resp()));
    let mut compared = 0;
    for round in 1..=rounds {
        let (written, is_over) = (&AtomicUsize::new(0), &AtomicBool::new(false));
        thread::scope(|scope| {
            for (cache, mut random) in caches.iter_mut().map(|cache| (cache, random.fork())) {
                scope.spawn(move || {
                    while !is_over.load(Relaxed) {
                        cache.fill(&mut random);
                    }
                });
            }
            let writing = Vec::from_iter(writers.iter_mut().map(|writer| {
                let mut random = random.fork();
                scope.spawn(move || write_some(writer, &mut random, written))
            }));
            if round == rounds {
                while written.load(Relaxed) < 6 && !writing.iter().all(|writer| writer.is_finished()) {
                    thread::yield_now();
                }
                nodes[1].signal(Signal::KILL);
            }
            let outcomes = Vec::from_iter(writing.into_iter().map(|writer| writer.join()));
            is_over.store(true, Relaxed);
            assert!(outcomes.iter().all(Result::is_ok));
        });
        for (place, cache) in caches.iter_mut().enumerate() {
            until(&format!("cache {place} is right after round {round} of seed {seed}"), || {
                cache.ask("PING");
                cache.kept.iter().all(|(key, value)| judge.ask(&format!("GET {key}")) == *value)
            });
            compared += cache.kept.len();
        }
    }
    assert!(compared > KEYS, "the caches kept only {compared} values");
}

#[test]
fn caches_converge_under_racing_writes_and_a_kill() {
    caches_converge(12, &["--cache-nodes", "1", "--restart-delay", "never"]);
}

#[test]
fn caches_converge_under_racing_writes_and_a_kill_in_ram_dur() {
    caches_converge(3, &["--protocol", "ram-dur", "--cache-nodes", "1", "--restart-delay", "never"]);
}

/// The member could have committed something just before, and no view changes for it.
#[test]
fn clients_drop_everything_again_and_again_while_a_cache_member_is_silent() {
    let cluster = Cluster::start(&["--nodes", "1", "--cache-nodes", "1"]);
    let (hub, member) = (cluster.node(0), cluster.node(1));
    let (mut client, mut writer) = (Caching::on(&hub, ""), member.resp());
    assert_eq!(client.stale_after("GET a", || drop(writer.ask("INCR a"))), "a");
    assert_eq!(client.ask("GET b"), "nil");
    member.signal(Signal::STOP);
    assert_eq!(client.next_stale(), EVERYTHING);
    // The key is also named, for the clients that heed only names.
    while client.next_stale() != "b" {}
    assert_eq!(client.next_stale(), EVERYTHING);
    assert_eq!(hub.http.metric("gmu_bus_links", ""), 1.0, "the link had ended before anybody was told");
    member.signal(Signal::CONT);
    assert_eq!(client.stale_after("GET a", || drop(writer.ask("INCR a"))), "a");
}

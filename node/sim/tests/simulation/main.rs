//! The engine in the simulator: scripted races, field cases, random seeds and planted faults.

mod adaptive;
mod cache;
mod commits;
mod copies;
mod databases;
mod eviction;
mod expiry;
mod failover;
mod feed;
mod grey;
mod hot_keys;
mod leases;
mod limits;
mod membership;
mod placement;
mod planted;
mod protocols;
mod schedules;
mod seeds;
mod subscribers;
mod versions;

use std::time::Duration;

use gmu_engine::message::Message;
use gmu_engine::{Conditional, Error, Event, Executed, Freshness, Key, Operation, Session, Source};
use gmu_intent::{CacheSettings, Strategy};
use gmu_sim::{Fate, Setup, Sim};

const CACHING: [Strategy; 4] = [Strategy::Eager, Strategy::Batch, Strategy::Lazy, Strategy::Adaptive];

fn setup(replication_factor: usize, strategy: Strategy) -> Setup {
    Setup {
        replication_factor,
        cache: CacheSettings { strategy, ..CacheSettings::default() },
        ..Setup::default()
    }
}

/// Runs a script on a cluster that has formed, and then every check of the simulator.
fn scenario(setup: Setup, script: impl AsyncFnOnce(&Sim)) {
    unchecked(setup, async |sim| {
        script(sim).await;
        sim.verify().await.unwrap();
    });
}

/// The same, for a script that writes values which the checker does not know, or that loses data on purpose.
fn unchecked(setup: Setup, script: impl AsyncFnOnce(&Sim)) {
    let sim = Sim::new(setup);
    sim.run(async {
        sim.settled().await.unwrap();
        // Until every member has a lease and a first invalidation from every other.
        sim.sleep(millis(600)).await;
        script(&sim).await;
    });
}

fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Long enough for every message on its way to arrive, and too short for any to be sent again.
async fn quiet(sim: &Sim) {
    sim.sleep(millis(10)).await;
}

/// Gives the messages of one kind to these nodes a fate, and delivers all others.
fn treat(sim: &Sim, fate: Fate, to_nodes: &'static [usize], kind: fn(&Message) -> bool) {
    sim.rule(
        move |_, to, message| if to_nodes.contains(&to) && kind(message) { fate } else { Fate::Deliver },
    );
}

fn is_decide(message: &Message) -> bool {
    matches!(message, Message::Decide { .. })
}

fn is_invalidation(message: &Message) -> bool {
    matches!(message, Message::Invalidate(_))
}

/// The keys read from a source since the last look.
fn reads(events: &[Event], from: Source) -> u64 {
    events
        .iter()
        .map(
            |event| {
                if let &Event::Reads(source, keys) = event { keys * u64::from(source == from) } else { 0 }
            },
        )
        .sum()
}

fn key(name: &str) -> Key {
    Key::new(name.as_bytes()).unwrap()
}

fn put(name: &str, value: impl Into<gmu_engine::Value>) -> Operation {
    Operation::Put(key(name), value.into())
}

async fn one_shot(sim: &Sim, node: usize, then: Vec<Operation>) -> Result<Executed, Error> {
    let request = Conditional { then, ..Conditional::default() };
    request.run(&sim.host(node).unwrap(), Freshness::Fresh, &mut Session::default(), None).await
}

/// Stores `row 0` and so on.
async fn fill(sim: &Sim, rows: usize) {
    let puts: Vec<_> = (0..rows).map(|row| put(&format!("row {row}"), format!("value {row}"))).collect();
    for batch in puts.chunks(1000) {
        one_shot(sim, 0, batch.to_vec()).await.unwrap();
    }
}

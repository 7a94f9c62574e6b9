//! Flushes at a barrier, and the counts of databases.

use std::cell::Cell;
use std::sync::Arc;

use gmu_engine::message::Message;
use gmu_engine::{
    Bounds, Database, Databases, Error, Filter, Follower, Freshness, Host, Key, Operation, Scan, Session,
    census, flush,
};
use gmu_intent::{Protocol, Rules, Strategy};
use gmu_sim::{Fate, Setup, Sim};

use crate::{is_decide, millis, one_shot, seconds, setup, treat, unchecked};

const ROWS: usize = 60;

fn database(number: u8) -> Database {
    number.try_into().unwrap()
}

fn put_in(number: u8, name: &str) -> Operation {
    Operation::Put(Key::in_database(database(number), name.as_bytes()).unwrap(), "v".into())
}

fn rows_in(number: u8) -> Vec<Operation> {
    (0..ROWS).map(|row| put_in(number, &format!("row {row}"))).collect()
}

async fn flush_at(sim: &Sim, node: usize, number: u8) -> Result<(), Error> {
    let host = sim.host(node).ok_or(Error::NotServing)?;
    host.inside(flush(&host, Databases::only(database(number)), &mut Session::default())).await
}

/// How many keys one snapshot has.
async fn scanned(sim: &Sim, node: usize, number: u8) -> Result<usize, Error> {
    let host = sim.host(node).ok_or(Error::NotServing)?;
    let count = async {
        let bounds = Bounds { database: database(number), ..Bounds::default() };
        let (mut scan, mut count) =
            (Scan::begin_within(host.clone(), bounds, Freshness::Fresh, Session::default()).await?, 0);
        while let Some(page) = scan.next_page().await? {
            count += page.len();
        }
        Ok(count)
    };
    host.inside(count).await
}

/// Flushes database 1 while a node dies at some moment and a reader looks on. Then every node starts again.
///
/// It gives what is wrong: a snapshot with some of the rows, rows after the flush, or a loss in another database.
fn flush_under_faults(seed: u64, plant: fn(usize, &mut Message)) -> Result<(), String> {
    let mut random = fastrand::Rng::with_seed(seed);
    let rules =
        Rules::of([Protocol::Gmu, Protocol::Score, Protocol::Tom, Protocol::TwoPhase][seed as usize % 4]);
    let (sim, is_done) = (Sim::new(Setup { seed, rules, ..setup(2, Strategy::Adaptive) }), Cell::new(false));
    let (asker, victim, delay) = (random.usize(..3), random.usize(..4), millis(random.u64(..80)));
    sim.run(async {
        sim.settled().await.unwrap();
        sim.sleep(millis(600)).await;
        one_shot(&sim, 0, (0..3).flat_map(rows_in).collect()).await.unwrap();
        sim.rule(move |_, to, message| {
            plant(to, message);
            Fate::Deliver
        });
        let flushing = async {
            let outcome = flush_at(&sim, asker, 1).await;
            is_done.set(true);
            outcome
        };
        let dying = async {
            sim.sleep(delay).await;
            (victim < 3).then(|| sim.cut_power(victim));
        };
        let looking = async {
            let mut counts = Vec::new();
            while !is_done.get() {
                counts.extend(scanned(&sim, random.usize(..3), 1).await);
                sim.sleep(millis(2)).await;
            }
            counts
        };
        let (outcome, (), mut counts) = futures::join!(flushing, dying, looking);
        let during = counts.len();
        for restarts in [false, true] {
            (0..3).filter(|_| restarts).for_each(|node| sim.kill(node));
            (0..3).for_each(|node| sim.start(node));
            sim.settled().await.map_err(|failure| failure.to_string())?;
            sim.sleep(seconds(2)).await;
            for node in 0..3 {
                let mut found = [0; 3];
                for number in 0..3 {
                    found[usize::from(number)] =
                        scanned(&sim, node, number).await.map_err(|it| it.to_string())?;
                }
                let counted =
                    census(&sim.host(node).unwrap(), &mut Session::default()).await.unwrap().unwrap();
                if [found[0], found[2]] != [ROWS; 2] || found != [0, 1, 2].map(|it| counted[it].keys as usize)
                {
                    return Err(format!("node {node} finds {found:?} and counts {counted:?}"));
                }
                counts.push(found[1]);
            }
        }
        let is_atomic =
            counts.iter().all(|count| [0, ROWS].contains(count)) && counts.is_sorted_by(|a, b| a >= b);
        let is_as_told = match outcome {
            Ok(()) => counts[during] == 0,
            Err(Error::Unknown) => true,
            Err(_) => counts.last() == Some(&ROWS),
        };
        if is_atomic && is_as_told { Ok(()) } else { Err(format!("{outcome:?}, and scans found {counts:?}")) }
    })
}

#[test]
fn a_flush_is_atomic_and_durable_and_spares_the_other_databases() {
    let seeds = std::env::var("GMU_FLUSH_SEEDS").map_or(48, |seeds| seeds.parse().unwrap());
    (0..seeds).for_each(|seed| assert_eq!(flush_under_faults(seed, |_, _| {}), Ok(()), "seed {seed}"));
}

#[test]
fn a_node_that_misses_a_flush_is_caught() {
    let plant = |to, message: &mut Message| {
        if let (2, Message::View(view)) = (to, message) {
            Arc::make_mut(view).flushed_at.clear();
        }
    };
    assert!((0..20).any(|seed| flush_under_faults(seed, plant).is_err()));
}

/// Both replicas have voted, and neither hears the decision. The barrier commits it, after the keys have been dropped.
#[test]
fn a_commit_that_the_flush_overtakes_keeps_only_its_writes_elsewhere() {
    unchecked(setup(2, Strategy::None), async |sim| {
        let name = sim.key_on("k", &[1, 2], 0);
        let writing = async {
            sim.sleep(millis(5)).await;
            one_shot(sim, 0, vec![put_in(1, &name), put_in(2, &name)]).await
        };
        // The flush has counted the keys by the time of the write, and its view is held up until after that.
        sim.cut_view_store(&[0], true);
        treat(sim, Fate::Lose, &[1, 2], is_decide);
        let mending = async {
            sim.sleep(millis(200)).await;
            sim.cut_view_store(&[0], false);
        };
        let (flushed, written, ()) = futures::join!(flush_at(sim, 0, 1), writing, mending);
        assert!(flushed.is_ok() && written.is_ok());
        sim.release();
        assert_eq!([scanned(sim, 1, 1).await, scanned(sim, 1, 2).await], [Ok(0), Ok(1)]);
    });
}

#[test]
fn a_flush_that_the_view_store_has_held_up_does_not_come_later() {
    unchecked(setup(2, Strategy::None), async |sim| {
        one_shot(sim, 0, rows_in(1)).await.unwrap();
        sim.cut_view_store(&[0, 1, 2], true);
        assert_eq!(flush_at(sim, 1, 1).await, Err(Error::Unknown));
        sim.sleep(seconds(5)).await;
        sim.cut_view_store(&[0, 1, 2], false);
        sim.sleep(seconds(5)).await;
        assert_eq!(scanned(sim, 0, 1).await, Ok(ROWS));
    });
}

#[test]
fn the_feed_has_a_flush_between_the_commits_before_and_after_it() {
    unchecked(setup(2, Strategy::None), async |sim| {
        let mut follower = Follower::from_now(sim.host(2).unwrap(), Filter::Everything).await.unwrap();
        for name in ["a", "b"] {
            one_shot(sim, 0, vec![put_in(3, name)]).await.unwrap();
            flush_at(sim, 1, 3).await.unwrap();
        }
        one_shot(sim, 0, vec![put_in(3, "c")]).await.unwrap();
        let mut story = String::new();
        while !story.ends_with('c') {
            for step in follower.next(millis(1)).await.unwrap().steps {
                story.extend(step.edits.iter().map(|edit| char::from(edit.key.as_bytes()[0])));
                story.extend(step.flushed.iter().map(|database| database.to_string()));
            }
        }
        assert_eq!(story, "a3b3c");
    });
}

#[test]
fn a_census_has_a_commit_that_is_acknowledged_and_not_yet_applied() {
    unchecked(setup(2, Strategy::None), async |sim| {
        let (name, host) = (sim.key_on("k", &[1, 2], 0), sim.host(0).unwrap());
        treat(sim, Fate::Hold, &[1, 2], is_decide);
        one_shot(sim, 0, vec![put_in(5, &name)]).await.unwrap();
        let releasing = async {
            host.sleep(millis(100)).await;
            sim.release();
        };
        let session = &mut Session::default();
        let (counted, ()) = futures::join!(census(&host, session), releasing);
        assert_eq!(counted.unwrap().unwrap()[5].keys, 1);
    });
}

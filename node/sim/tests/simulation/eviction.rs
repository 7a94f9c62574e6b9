//! Nodes that make room by themselves.

use std::cell::Cell;

use gmu_engine::message::Message;
use gmu_engine::{Deadline, Error, Evictor, Freshness, Operation, Session, Source, Value, read_once};
use gmu_intent::{Eviction, Strategy};
use gmu_sim::{Fate, Setup, Sim};

use crate::{key, millis, one_shot, put, reads, seconds, setup, treat, unchecked};

const LIMIT_BYTES: u64 = 300_000;
/// About so many of the rows fit in three nodes with two copies.
const CAPACITY: usize = 1000;

/// Runs a script beside each node's evictor.
fn evicting(eviction: Eviction, script: impl AsyncFnOnce(&Sim)) {
    unchecked(Setup { data_limit_bytes: LIMIT_BYTES, ..setup(2, Strategy::Adaptive) }, async |sim| {
        sim.intend(|intent| intent.goal.eviction = eviction);
        sim.settled().await.unwrap();
        sim.sleep(millis(600)).await;
        let is_done = &Cell::new(false);
        let evictors = futures::future::join_all((0..3).map(async |node| {
            let (mut evictor, host) = (Evictor::new(LIMIT_BYTES, 85 * node as u8), sim.host(node).unwrap());
            while !is_done.get() {
                drop(evictor.make_room(&host).await);
                sim.sleep(millis(20)).await;
            }
        }));
        futures::join!(evictors, async {
            script(sim).await;
            is_done.set(true);
        });
    });
}

fn row() -> Value {
    vec![0; 180].into()
}

fn batch(first: usize, value: &Value) -> Vec<Operation> {
    (first..first + 20).map(|number| put(&format!("cold {number}"), value.clone())).collect()
}

/// Writes ten times what fits, while node 2 reads a tenth of what fits from its cache. Says how many of those stay.
async fn hot_keys_left(sim: &Sim) -> usize {
    let names =
        Vec::from_iter((0..CAPACITY / 10).map(|number| sim.key_on(&format!("hot {number} "), &[0, 1], 2)));
    one_shot(sim, 0, names.iter().map(|name| put(name, row())).collect()).await.unwrap();
    let (keys, mut left) = (Vec::from_iter(names.iter().map(|name| key(name))), 0);
    for first in (0..10 * CAPACITY).step_by(20) {
        one_shot(sim, first % 3, batch(first, &row())).await.unwrap();
        let found = read_once(sim.host(2).unwrap(), &keys, Freshness::Cached, &mut Session::default()).await;
        left = found.unwrap().iter().flatten().count();
        sim.sleep(millis(30)).await;
    }
    left
}

#[test]
fn ten_times_the_memory_is_written_and_the_keys_that_hit_in_another_cache_stay() {
    evicting(Eviction::All, async |sim| {
        assert_eq!(hot_keys_left(sim).await, CAPACITY / 10);
        assert!(reads(&sim.counted(), Source::Cache) > 40_000);
        // A node that starts compares its copies with the others'.
        sim.sleep(seconds(1)).await;
        (0..3).for_each(|node| sim.kill(node));
        (0..3).for_each(|node| sim.start(node));
        sim.settled().await.unwrap();
        for health in (0..3).filter_map(|node| sim.health(node)) {
            assert!(
                health.differing.is_empty()
                    && (LIMIT_BYTES / 2..LIMIT_BYTES).contains(&health.usage.data_bytes)
            );
        }
    });
}

#[test]
fn hits_that_are_not_reported_are_caught() {
    evicting(Eviction::All, async |sim| {
        treat(sim, Fate::Lose, &[0, 1], |message| matches!(message, Message::Used(_)));
        assert!(hot_keys_left(sim).await < CAPACITY / 20);
    });
}

#[test]
fn recent_keys_stay_when_their_partition_moves_to_a_node_that_is_full() {
    evicting(Eviction::All, async |sim| {
        for first in (0..CAPACITY * 7 / 10).step_by(20) {
            one_shot(sim, 0, batch(first, &row())).await.unwrap();
        }
        sim.sleep(seconds(5)).await;
        let names = Vec::from_iter((0..40).map(|number| sim.key_on(&format!("hot {number} "), &[0, 1], 2)));
        one_shot(sim, 0, names.iter().map(|name| put(name, row())).collect()).await.unwrap();
        sim.intend(|intent| intent.goal.nodes[0].draining = true);
        sim.sleep(seconds(20)).await;
        assert_eq!(sim.health(0).unwrap().usage.keys, 0);
        for first in (CAPACITY..CAPACITY + 120).step_by(20) {
            one_shot(sim, 1, batch(first, &row())).await.unwrap();
            sim.sleep(millis(100)).await;
        }

        let gets = names.iter().map(|name| Operation::Get(key(name))).collect();
        assert_eq!(one_shot(sim, 1, gets).await.unwrap().reads.iter().flatten().count(), 40);
    });
}

#[test]
fn a_write_that_outruns_the_evictor_waits_for_room() {
    evicting(Eviction::All, async |sim| {
        let large = Value::from(vec![0; LIMIT_BYTES as usize / 3]);
        for first in (0..2 * CAPACITY).step_by(20) {
            one_shot(sim, 0, batch(first, &row())).await.unwrap();
        }
        one_shot(sim, 0, vec![put("large", large)]).await.unwrap();
        let hopeless = put("hopeless", vec![0; LIMIT_BYTES as usize]);
        assert_eq!(one_shot(sim, 0, vec![hopeless]).await, Err(Error::MemoryFull));
    });
}

#[test]
fn volatile_takes_only_keys_with_a_deadline_and_then_refuses() {
    evicting(Eviction::Volatile, async |sim| {
        let expiring = Value { deadline: Some(Deadline::at(u64::MAX)), ..row() };
        for first in (10_000..10_000 + 3 * CAPACITY).step_by(20) {
            one_shot(sim, 0, batch(first, &expiring)).await.unwrap();
        }
        let mut lasting = 0;
        let refusal = loop {
            match one_shot(sim, 0, batch(lasting, &row())).await {
                Ok(_) => lasting += 20,
                Err(refusal) => break refusal,
            }
        };
        assert!(refusal == Error::MemoryFull && lasting > CAPACITY * 3 / 4, "{refusal} after {lasting}");
        let gets = (0..lasting).map(|number| Operation::Get(key(&format!("cold {number}"))));
        assert!(one_shot(sim, 1, gets.collect()).await.unwrap().reads.iter().all(Option::is_some));
    });
}

//! Growing, shrinking and catching up.

use std::cell::Cell;
use std::rc::Rc;

use gmu_engine::Freshness::Fresh;
use gmu_engine::message::Message;
use gmu_engine::{Attempt, Error, Operation};
use gmu_sim::{Client, Fate, Setup, Sim};

use crate::{fill, is_decide, key, millis, one_shot, put, scenario, seconds, treat, unchecked};

/// Counts the rows that are copied from now on.
fn count_copied_rows(sim: &Sim) -> Rc<Cell<usize>> {
    let copied = Rc::new(Cell::new(0));
    let counter = copied.clone();
    sim.rule(move |_, _, message| {
        if let Message::Difference(difference) = message {
            counter.set(counter.get() + difference.rows.len());
        }
        Fate::Deliver
    });
    copied
}

fn keys_per_node(sim: &Sim, nodes: usize) -> Vec<u64> {
    (0..nodes).map(|node| sim.health(node).unwrap().usage.keys).collect()
}

#[test]
fn three_to_six_to_three_moves_half_of_the_copies_each_way_and_stays_balanced() {
    unchecked(Setup { zones: 3, ..Setup::default() }, async |sim| {
        fill(sim, 12_000).await;
        for nodes in [6, 3] {
            let copied = count_copied_rows(sim);
            sim.scale(nodes);
            sim.verify().await.unwrap();
            assert!((11_400..12_600).contains(&copied.get()), "{} rows for {nodes} nodes", copied.get());
            let keys = keys_per_node(sim, 6);
            assert_eq!(keys[..nodes].iter().sum::<u64>(), 24_000);
            assert!(keys.iter().all(|&held| held * nodes as u64 * 100 < 24_000 * 110), "{keys:?}");
        }
    });
}

#[test]
fn a_replica_that_was_away_copies_only_what_changed() {
    unchecked(Setup { replication_factor: 3, ..Setup::default() }, async |sim| {
        // One tag, so that its partition takes several pages.
        let name = |row: usize| format!("{{all}}{row}");
        one_shot(sim, 0, (0..9000).map(|row| put(&name(row), "old")).collect()).await.unwrap();
        sim.sleep(millis(100)).await;
        sim.stop(2).await;
        let change = |row: usize| {
            [put(&name(row), "new"), Operation::Delete(key(&name(row + 1))), put(&name(row + 9000), "new")]
        };
        one_shot(sim, 0, (0..9000).step_by(300).flat_map(change).collect()).await.unwrap();
        let copied = count_copied_rows(sim);
        sim.start(2);
        sim.verify().await.unwrap();
        assert_eq!((copied.get(), keys_per_node(sim, 3)), (60, vec![9000; 3]));
    });
}

#[test]
fn copying_is_throttled() {
    unchecked(Setup { nodes: 1, ..Setup::default() }, async |sim| {
        let mebibyte = bytes::Bytes::from(vec![0; 1 << 20]);
        for row in 0..96 {
            one_shot(sim, 0, vec![put(&format!("row {row}"), mebibyte.clone())]).await.unwrap();
        }
        let began = sim.now();
        sim.scale(2);
        sim.settled().await.unwrap();
        assert!((millis(2500)..millis(4000)).contains(&(sim.now() - began)), "{:?}", sim.now() - began);
    });
}

#[test]
fn a_node_that_stays_away_is_replaced_and_gets_its_share_back() {
    unchecked(Setup { replace_after: seconds(20), ..Setup::default() }, async |sim| {
        fill(sim, 1000).await;
        sim.kill(2);
        sim.sleep(seconds(19)).await;
        assert!(sim.view().unwrap().summary().under_replicated > 0);
        sim.settled().await.unwrap();
        assert_eq!(keys_per_node(sim, 2), [1000, 1000]);
        sim.start(2);
        sim.verify().await.unwrap();
        assert!(keys_per_node(sim, 3).iter().all(|keys| (600..740).contains(keys)));
    });
}

#[test]
fn the_replication_factor_goes_up_and_down() {
    unchecked(Setup::default(), async |sim| {
        fill(sim, 1000).await;
        for factor in [3, 1] {
            sim.intend(|intent| intent.goal.replication_factor = factor);
            sim.verify().await.unwrap();
            assert_eq!(keys_per_node(sim, 3).iter().sum::<u64>(), 1000 * factor as u64);
        }
    });
}

#[test]
fn o3_a_drain_reverses_midway() {
    unchecked(Setup { nodes: 5, ..Setup::default() }, async |sim| {
        fill(sim, 1000).await;
        treat(sim, Fate::Lose, &[0], |message| matches!(message, Message::Difference(_)));
        sim.scale(3);
        sim.sleep(seconds(15)).await;
        assert!((1..100).contains(&sim.view().unwrap().summary().moving));
        sim.scale(5);
        sim.release();
        sim.verify().await.unwrap();
        assert!(
            keys_per_node(sim, 5).iter().all(|keys| (330..470).contains(keys)),
            "{:?}",
            keys_per_node(sim, 5)
        );
    });
}

#[test]
fn o4_nothing_old_returns_from_a_kept_disk() {
    scenario(Setup { nodes: 4, ..Setup::default() }, async |sim| {
        let names: Vec<String> = (0..100).map(|number| format!("key {number}")).collect();
        let keys: Vec<&str> = names.iter().map(String::as_str).collect();
        let mut client = Client::new(sim);
        client.update(0, &[], &keys).await.unwrap();
        sim.sleep(millis(100)).await;
        let put_back = sim.back_up(3);
        sim.scale(3);
        sim.settled().await.unwrap();
        sim.stop(3).await;
        let mut change = client.begin(0, Fresh, Attempt::default()).await.unwrap();
        keys[..50].iter().try_for_each(|key| change.put(key)).unwrap();
        keys[50..].iter().try_for_each(|key| change.delete(key)).unwrap();
        change.commit(None).await.unwrap();
        put_back();
        sim.scale(4);
        sim.start(3);
        sim.settled().await.unwrap();
        assert_eq!(Client::new(sim).scan(3, Fresh, &keys).await.unwrap().len(), 50);
    });
}

#[test]
fn s7_open_and_prepared_transactions_hold_up_no_join_or_drain() {
    scenario(Setup::default(), async |sim| {
        for nodes in [4, 2] {
            let (mut client, began) = (Client::new(sim), sim.now());
            let mut open = client.begin(0, Fresh, Attempt::default()).await.unwrap();
            open.get(&["open"]).await.and(open.put("open")).unwrap();
            treat(sim, Fate::Lose, &[0, 1, 2, 3], is_decide);
            let prepared = Client::new(sim).update(1, &[], &["a", "b", "c", "d"]).await.ok();
            sim.scale(nodes);
            sim.settled().await.unwrap();
            assert!(sim.now() - began < seconds(2));
            sim.release();
            assert_eq!(open.commit(None).await, Err(Error::ViewChanged));
            assert_eq!(Client::new(sim).read(0, Fresh, &["a", "d"]).await.unwrap(), [prepared, prepared]);
        }
    });
}

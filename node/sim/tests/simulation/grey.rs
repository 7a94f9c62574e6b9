//! Failures that are not clean: broken links, limping nodes and forged sessions.

use std::cell::Cell;
use std::pin::pin;

use futures::future::{join_all, select};
use gmu_sim::Client;

use super::*;

fn members(sim: &Sim) -> Vec<usize> {
    sim.view().unwrap().members.keys().map(|node| node.index()).collect()
}

/// How many writes clients at these nodes commit in a while.
async fn count_writes(sim: &Sim, nodes: &[usize], span: Duration) -> u64 {
    let (count, end) = (Cell::new(0), sim.now() + span);
    let write = async |&node: &usize| {
        while sim.now() < end {
            let done =
                one_shot(sim, node, vec![put(&format!("{node} {}", sim.now().as_micros()), "value")]).await;
            count.set(count.get() + u64::from(done.is_ok() && sim.now() < end));
            sim.sleep(millis(5)).await;
        }
    };
    join_all(nodes.iter().map(write)).await;
    count.get()
}

#[test]
fn d4_links_that_stay_cut_lead_to_a_view_that_works() {
    unchecked(Setup { nodes: 5, replication_factor: 3, ..Setup::default() }, async |sim| {
        fill(sim, 100).await;
        for (a, b) in [(1, 2), (2, 1), (3, 4), (4, 3)] {
            sim.cut(&[a], &[b], true);
        }
        sim.sleep(seconds(12)).await;
        let group = members(sim);
        assert_eq!(group.len(), 3);
        for node in 0..5 {
            assert_eq!(sim.health(node).unwrap().ready, group.contains(&node), "node {node}");
        }
        for &node in &group {
            let gets = (0..100).map(|row| Operation::Get(key(&format!("row {row}"))));
            assert!(one_shot(sim, node, gets.collect()).await.unwrap().reads.iter().all(Option::is_some));
        }
        sim.kill(group[1]);
        sim.within(seconds(10), "the dead node is left out", || !members(sim).contains(&group[1]))
            .await
            .unwrap();
    });
}

#[test]
fn a_node_with_all_the_data_takes_over_from_one_that_cannot_hear_it() {
    unchecked(Setup { nodes: 2, ..setup(1, Strategy::None) }, async |sim| {
        sim.scale(1);
        sim.settled().await.unwrap();
        sim.cut(&[0], &[1], true);
        sim.sleep(seconds(15)).await;
        assert_eq!(members(sim), [0]);
        one_shot(sim, 0, vec![put("key", "value")]).await.unwrap();
    });
}

#[test]
fn d5_the_others_go_on_without_a_limping_node() {
    unchecked(Setup { nodes: 5, ..Setup::default() }, async |sim| {
        let others = [0, 1, 2, 3];
        let before = count_writes(sim, &others, seconds(3)).await;
        let watch = async {
            sim.sleep(seconds(7)).await;
            for _ in 0..10 {
                let now = count_writes(sim, &others, seconds(3)).await;
                assert!(now * 10 >= before * 8, "{now} of {before}");
            }
        };
        select(pin!(watch), pin!(sim.limp(4))).await;
        sim.resume(4);
        sim.settled().await.unwrap();
    });
}

#[test]
fn a_node_that_keeps_failing_waits_longer_each_time() {
    unchecked(Setup::default(), async |sim| {
        let mut waits = Vec::new();
        for _ in 0..6 {
            sim.kill(2);
            sim.until("it is left out", || members(sim) == [0, 1]).await.unwrap();
            let began = sim.now();
            sim.start(2);
            sim.settled().await.unwrap();
            waits.push(sim.now() - began);
        }
        assert!(waits[0] < seconds(3) && waits[2..].is_sorted() && waits[5] > seconds(15), "{waits:?}");
    });
}

#[test]
fn failover_after_sets_the_pace() {
    for (failover, least, most) in [(800, 700, 1000), (5000, 4700, 5500)] {
        unchecked(Setup { failover_after: Some(millis(failover)), ..Setup::default() }, async |sim| {
            let (name, began) = (sim.key_on("key", &[0, 1], 0), sim.now());
            sim.kill(1);
            while one_shot(sim, 0, vec![put(&name, "value")]).await.is_err() {}
            assert!((millis(least)..millis(most)).contains(&(sim.now() - began)), "{:?}", sim.now() - began);
        });
    }
}

#[test]
fn d6_a_forged_session_is_refused_and_harms_no_other() {
    for commits in [1 << 40, u64::MAX] {
        scenario(Setup::default(), async |sim| {
            let (near, far) = (sim.key_on("near", &[0, 1], 0), sim.key_on("far", &[1, 2], 1));
            assert_eq!(
                Client::forged(sim, 2, commits).update(0, &[], &[&near]).await,
                Err(Error::BadSession)
            );
            let mut client = Client::new(sim);
            client.read(0, Freshness::Fresh, &[&near]).await.unwrap();
            client.update(2, &[&far], &[&far]).await.unwrap();
        });
    }
}

#[test]
fn the_node_with_the_most_broken_links_stays_if_it_has_all_the_data() {
    unchecked(Setup { nodes: 4, ..setup(1, Strategy::None) }, async |sim| {
        sim.scale(1);
        sim.settled().await.unwrap();
        sim.cut(&[1], &[0], true);
        sim.cut(&[0], &[3], true);
        sim.sleep(seconds(15)).await;
        assert_eq!(members(sim), [0, 2]);
        one_shot(sim, 2, vec![put("key", "value")]).await.unwrap();
    });
}

#[test]
fn a_limping_node_stays_if_it_has_the_only_copies() {
    unchecked(setup(1, Strategy::None), async |sim| {
        let watch = async {
            for _ in 0..200 {
                sim.sleep(millis(100)).await;
                assert_eq!(members(sim), [0, 1, 2]);
            }
        };
        select(pin!(watch), pin!(sim.limp(2))).await;
    });
}

#[test]
fn a_node_whose_disk_hangs_is_left_out_until_it_answers() {
    unchecked(Setup::default(), async |sim| {
        let name = sim.key_on("key", &[0, 1], 0);
        sim.hang_disk(1, seconds(30));
        assert!(one_shot(sim, 0, vec![put(&name, "stuck")]).await.is_err());
        sim.within(seconds(10), "it is left out", || members(sim) == [0, 2]).await.unwrap();
        one_shot(sim, 0, vec![put(&name, "value")]).await.unwrap();
        sim.settled().await.unwrap();
    });
}

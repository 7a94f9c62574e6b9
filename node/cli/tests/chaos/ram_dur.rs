//! The same load and checker on RAM-DUR, at the level serializable.

use std::time::Duration;

use gmu_intent::{Durability, Protocol, Rules};
use rustix::process::Signal;
use tokio::time::sleep;

use crate::cluster::{Cluster, until};
use crate::links::VNODES;
use crate::load::Load;
use crate::report;

async fn start() -> Cluster {
    Cluster::start_under(Rules::of(Protocol::RamDur), Durability::Sync).await
}

/// The first node whose status has these words.
async fn find(cluster: &Cluster, words: &str) -> usize {
    let mut found = None;
    until(&format!("a node is {words}"), async || {
        for node in cluster.running() {
            found = found.or(cluster.status(node).await.filter(|it| it.state.ends_with(words)).map(|_| node));
        }
        found.is_some()
    })
    .await;
    found.unwrap()
}

async fn heal(cluster: &mut Cluster, load: &Load, nodes: &[usize]) {
    cluster.links.mend();
    for &node in nodes {
        cluster.signal(node, Signal::CONT);
        cluster.run(node);
    }
    cluster.whole().await;
    load.progress().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_leader_a_follower_and_vnodes_are_killed_paused_and_cut_off() {
    let mut cluster = start().await;
    let (load, all) = (Load::start(&cluster).await, cluster.running());
    for role in ["the leader", "serving", "an owner of keys", "a cache-only vnode"] {
        for fault in ["kill", "pause", "cut"] {
            let victim = find(&cluster, role).await;
            println!("{fault} node {victim}, {role}");
            match fault {
                "kill" => cluster.end(victim, Signal::KILL).await,
                "pause" => cluster.signal(victim, Signal::STOP),
                _ => [(&[victim][..], &all[..]), (&all, &[victim])]
                    .into_iter()
                    .for_each(|(a, b)| cluster.links.cut(a, b)),
            }
            // Long enough for an election, and for vnodes to move.
            sleep(Duration::from_millis(2500)).await;
            let others = Vec::from_iter(all.iter().copied().filter(|&node| node != victim));
            cluster.client(&others).await.put("meanwhile", fault).await.unwrap();
            heal(&mut cluster, &load, &[victim]).await;
        }
    }
    all.iter().for_each(|&node| cluster.signal(node, Signal::KILL));
    for &node in &all {
        cluster.end(node, Signal::KILL).await;
    }
    heal(&mut cluster, &load, &all).await;
    report(format!("RamDur: {}", load.check(&cluster).await));
}

#[tokio::test(flavor = "multi_thread")]
async fn cores_join_leave_and_lose_their_disks() {
    let mut cluster = start().await;
    let (load, client) = (Load::start(&cluster).await, cluster.client(&[0, 1, 2]).await);
    // More than the log keeps.
    let ballast = |number: u8| (format!("ballast {number}"), vec![number; 1 << 20]);
    for (key, value) in (0..12).map(ballast) {
        client.put(key, value).await.unwrap();
    }
    for flaw in [Cluster::wipe, Cluster::damage] {
        let leader = find(&cluster, "the leader").await;
        cluster.end(leader, Signal::KILL).await;
        flaw(&cluster, leader);
        heal(&mut cluster, &load, &[leader]).await;
        assert!(cluster.log(leader).contains("took a copy of the leader's data"));
    }
    for nodes in [5, 1, 3] {
        cluster.scale(nodes);
        heal(&mut cluster, &load, &[]).await;
    }
    for node in [0, 1, 2, VNODES[0]] {
        for (key, value) in (0..12).map(ballast) {
            assert!(cluster.client(&[node]).await.get(key).await.unwrap().unwrap().value == value);
        }
    }
    report(format!("RamDur's members: {}", load.check(&cluster).await));
}

#[tokio::test(flavor = "multi_thread")]
async fn cores_that_have_all_lost_their_disks_do_not_start_empty() {
    let mut cluster = start().await;
    for core in 0..3 {
        cluster.end(core, Signal::KILL).await;
    }
    (0..3).for_each(|core| cluster.wipe(core));
    (0..3).for_each(|core| cluster.run(core));
    until("the first core says why", async || cluster.log(0).contains("restore a backup")).await;
    assert!(!cluster.status(0).await.unwrap().ready);
}

#[tokio::test(flavor = "multi_thread")]
async fn d10_the_cores_that_are_left_become_a_cluster_again() {
    for (cores, lost) in [(2, &[0][..]), (5, &[0, 2, 3])] {
        let mut cluster = start().await;
        cluster.scale(cores);
        cluster.whole().await;
        cluster.client(&[0]).await.put("kept", "value").await.unwrap();
        // A fresh read shows that this core has the write.
        assert!(cluster.client(&[1]).await.get("kept").await.unwrap().is_some());
        for &core in lost {
            cluster.end(core, Signal::KILL).await;
        }
        for &core in lost {
            cluster.wipe(core);
            cluster.run(core);
        }
        until("a core says what to do", async || cluster.log(1).contains("set acceptDataLoss to")).await;
        cluster.intent.accept_data_loss = Some(cluster.summary().epoch);
        cluster.publish();
        cluster.whole().await;
        let client = cluster.client(&[0]).await;
        assert_eq!(client.get("kept").await.unwrap().unwrap().value, "value");
        client.put("new", "value").await.unwrap();
    }
}

//! Disks from the past, lost disks, limping nodes, and Redis clients that give up.

use std::net::Shutdown;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures::future::join_all;
use gmu_intent::Durability;
use rustix::process::Signal;
use tokio::time::sleep;

use crate::cluster::{Cluster, until};
use crate::report;
use crate::resp::{Resp, encode};

fn keys(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("key-{number}")).collect()
}

fn redis(cluster: &Cluster, node: usize) -> Resp {
    Resp::connect(cluster.links.addresses.resp(node))
}

fn set_all(cluster: &Cluster, node: usize, keys: &[String], value: &str) {
    let pairs = String::from_iter(keys.iter().map(|key| format!(" {key} {value}")));
    assert_eq!(redis(cluster, node).ask(&format!("MSET{pairs}")), "OK");
}

fn get_all(cluster: &Cluster, node: usize, keys: &[String]) -> Vec<String> {
    let values = redis(cluster, node).call(&[&["MGET".to_owned()], keys].concat());
    values.items().iter().map(ToString::to_string).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn d1_a_folder_from_the_past_is_never_served() {
    let (mut cluster, keys) = (Cluster::start(Durability::Sync).await, keys(60));
    set_all(&cluster, 0, &keys, "old");
    cluster.signal(0, Signal::STOP);
    let copied = Command::new("cp").arg("-a").arg(cluster.path(0, "")).arg(cluster.path(0, ".copy")).status();
    cluster.signal(0, Signal::CONT);
    assert!(copied.unwrap().success());
    set_all(&cluster, 0, &keys, "new");
    for node in 0..3 {
        cluster.end(node, Signal::INT).await;
    }
    cluster.wipe(0);
    std::fs::rename(cluster.path(0, ".copy"), cluster.path(0, "")).unwrap();
    (0..3).for_each(|node| cluster.run(node));
    cluster.whole().await;
    (0..3).for_each(|node| assert_eq!(get_all(&cluster, node, &keys), ["new"; 60]));
    until("node 0 says so", async || cluster.log(0).contains("a disk from the past")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn d2_accepting_a_loss_keeps_every_key_of_the_stale_copy() {
    let (mut cluster, keys) = (Cluster::start(Durability::Sync).await, keys(300));
    set_all(&cluster, 1, &keys, "old");
    cluster.end(1, Signal::TERM).await;
    set_all(&cluster, 0, &keys[..30], "new");
    cluster.end(0, Signal::KILL).await;
    cluster.wipe(0);
    (0..2).for_each(|node| cluster.run(node));
    until("partitions are lost", async || cluster.summary().lost > 0).await;
    cluster.intent.accept_data_loss = Some(cluster.summary().epoch);
    cluster.publish();
    cluster.whole().await;
    assert_eq!(get_all(&cluster, 2, &keys[30..]), ["old"; 270]);
    assert!(!get_all(&cluster, 2, &keys[..30]).contains(&"nil".to_owned()));
}

/// The simulator asserts the rate. This reports it for real processes.
#[tokio::test(flavor = "multi_thread")]
async fn d5_a_limping_node_is_left_out() {
    let mut cluster = Cluster::start(Durability::Sync).await;
    cluster.scale(5);
    cluster.whole().await;
    let (clients, written) =
        (join_all([[0], [1], [2], [3]].iter().map(|node| cluster.client(node))).await, AtomicU64::new(0));
    let write = join_all(clients.iter().enumerate().map(async |(node, client)| {
        for number in 0_u64.. {
            written.fetch_add(
                client.put(format!("{node} {}", number % 500), "value").await.is_ok().into(),
                Relaxed,
            );
        }
    }));
    let count = async || {
        let before = written.load(Relaxed);
        sleep(Duration::from_secs(2)).await;
        written.load(Relaxed) - before
    };
    let limp = async {
        loop {
            cluster.signal(4, Signal::STOP);
            sleep(Duration::from_millis(1500)).await;
            cluster.signal(4, Signal::CONT);
            sleep(Duration::from_millis(100)).await;
        }
    };
    let watch = async {
        let (before, began) = (count().await, Instant::now());
        let measure = async {
            until("the limping node is left out", async || cluster.serving() == [0, 1, 2, 3]).await;
            let after = began.elapsed();
            sleep(Duration::from_secs(8).saturating_sub(after)).await;
            let now = count().await;
            report(format!(
                "one of five limps: left out after {after:.1?}; {now} writes in seconds 8 to 10, from {before}"
            ));
        };
        tokio::select! { () = measure => {}, () = limp => {} }
    };
    tokio::select! { () = watch => {}, _ = write => {} }
    cluster.signal(4, Signal::CONT);
    cluster.whole().await;
}

/// The simulator asserts the time. This reports it for real processes.
#[tokio::test(flavor = "multi_thread")]
async fn a_short_failover_takes_effect_while_the_cluster_runs() {
    let (mut cluster, keys) = (Cluster::start(Durability::Sync).await, keys(60));
    cluster.intent.failover_after = Some(Duration::from_millis(800));
    cluster.publish();
    cluster.whole().await;
    set_all(&cluster, 0, &keys, "before");
    // Leases of the former length end first.
    sleep(Duration::from_secs(2)).await;
    let killed = Instant::now();
    cluster.end(1, Signal::KILL).await;
    set_all(&cluster, 0, &keys, "after");
    report(format!("failoverAfter 800ms: writes resumed after {:.0?}", killed.elapsed()));
    assert_eq!(get_all(&cluster, 2, &keys), ["after"; 60]);
}

/// With one copy of each key and node 1 down, writes to one key fail and writes to the other work.
async fn without_node_1() -> (Cluster, String, String) {
    let mut cluster = Cluster::start(Durability::Sync).await;
    cluster.intent.replication_factor = 1;
    cluster.publish();
    cluster.whole().await;
    cluster.end(1, Signal::TERM).await;
    let client = cluster.client(&[0]).await.with_timeout(Duration::from_secs(3));
    let keys = keys(40);
    let reads = join_all(keys.iter().map(|key| client.get(key))).await;
    let find = |works| keys[reads.iter().position(|read| read.is_ok() == works).unwrap()].clone();
    (cluster, find(false), find(true))
}

#[tokio::test(flavor = "multi_thread")]
async fn d11_nothing_of_a_pipeline_applies_after_a_tryagain() {
    let (cluster, away, here) = without_node_1().await;
    let mut client = redis(&cluster, 0);
    let lines = [&["INCR", &away][..], &["PING"], &["INCR", &here], &["MULTI"], &["INCR", &here], &["EXEC"]];
    let mut pipeline = lines.map(encode).concat();
    // More than one group, and more than is read ahead.
    pipeline.extend(encode(&["INCR", &here]).repeat(2000));
    client.send(&pipeline).unwrap();
    let replies = Vec::from_iter((0..2006).map(|_| client.read().unwrap().to_string()));
    let first_words = Vec::from_iter(replies.iter().map(|reply| reply.split(' ').next().unwrap()));
    assert_eq!(first_words[..6], ["TRYAGAIN", "PONG", "TRYAGAIN", "OK", "QUEUED", "TRYAGAIN"]);
    assert_eq!(first_words[6..], ["TRYAGAIN"; 2000]);
    assert_eq!(client.ask(&format!("INCR {here}")), "1");
}

#[tokio::test(flavor = "multi_thread")]
async fn d12_nothing_starts_to_commit_for_a_client_that_has_gone() {
    let (mut cluster, away, here) = without_node_1().await;
    let mut client = redis(&cluster, 0);
    client.send(&[&["INCR", &away][..], &["PING"], &["INCR", &here]].map(encode).concat()).unwrap();
    sleep(Duration::from_millis(600)).await;
    drop(client);
    cluster.run(1);
    cluster.whole().await;
    // A command that went on trying would have committed by now.
    sleep(Duration::from_millis(200)).await;
    assert_eq!(get_all(&cluster, 0, &[away, here.clone()]), ["nil"; 2]);

    let mut piped = redis(&cluster, 0);
    piped.send(&[encode(&["INCR", &here]), encode(&["PING"])].concat().repeat(20)).unwrap();
    piped.0.get_ref().shutdown(Shutdown::Write).unwrap();
    let replies = Vec::from_iter((0..40).map(|_| piped.read().unwrap().to_string()));
    assert_eq!(replies[38..], ["20", "PONG"]);
}

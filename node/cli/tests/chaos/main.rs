//! Real nodes, killed, paused, cut off and robbed of their disks, under the simulator's checker.
//!
//! `GMU_CHAOS_SEEDS=0..20 cargo test --test chaos seeded` runs more. A seed fixes the faults, not the timing.

// Only Linux answers on all of 127.0.0.0/8, which the links need.
#![cfg(target_os = "linux")]

mod bad_days;
mod bus;
mod cluster;
mod faults;
mod links;
mod load;
mod overload;
mod ram_dur;
mod redis;
#[path = "../api/rig/resp.rs"]
mod resp;
mod soak;
mod upgrade;

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use gmu_client::ErrorKind;
use gmu_intent::{Durability, Protocol, Rules};
use rustix::process::Signal;

use self::cluster::{Cluster, until};
use self::load::Load;

/// Prints a measurement, also when the test passes.
fn report(text: String) {
    std::io::stderr().write_all(format!("    {text}\n").as_bytes()).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn seeded_faults_break_no_guarantee() {
    let seeds = std::env::var("GMU_CHAOS_SEEDS").unwrap_or("0..1".to_owned());
    let (first, end) = seeds.split_once("..").expect("GMU_CHAOS_SEEDS is a range, such as 0..20");
    for seed in first.parse::<u64>().unwrap()..end.parse().unwrap() {
        println!("replay: GMU_CHAOS_SEEDS={seed}..{} cargo test --test chaos seeded", seed + 1);
        let durability = if seed % 4 == 3 { Durability::Async } else { Durability::Sync };
        let mut cluster = Cluster::start(durability).await;
        let load = Load::start(&cluster).await;
        faults::inflict(&mut cluster, &load, seed).await;
        report(format!("seed {seed}: {}", load.check(&cluster).await));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_resume_while_a_killed_node_stays_down() {
    for protocol in [Protocol::Gmu, Protocol::Score, Protocol::Tom, Protocol::TwoPhase] {
        let rules = Rules { lock_timeout: Duration::from_millis(200), ..Rules::of(protocol) };
        let mut cluster = Cluster::start_under(rules, Durability::Sync).await;
        let load = Load::start(&cluster).await;
        cluster.end(1, Signal::KILL).await;
        load.progress().await;
        let summary = load.check(&cluster).await;
        assert_eq!(summary.failed, 0);
        report(format!("{protocol}, one node killed: {summary}"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn s1_a_stale_wiped_or_damaged_replica_serves_nothing_while_the_good_one_is_down() {
    let flaws: [fn(&Cluster, usize); 3] = [|_, _| {}, Cluster::wipe, Cluster::damage];
    let keys: Vec<String> = (0..50).map(|number| format!("key {number}")).collect();
    let mut cluster = Cluster::start(Durability::Sync).await;
    for (round, flaw) in flaws.into_iter().enumerate() {
        cluster.end(1, Signal::KILL).await;
        for key in &keys {
            cluster.client(&[2]).await.put(key, round.to_string()).await.unwrap();
        }
        cluster.end(0, Signal::KILL).await;
        flaw(&cluster, 1);
        cluster.run(1);
        until("node 1 is back in the view", async || cluster.serving() == [1, 2]).await;

        let client = cluster.client(&[1]).await.with_timeout(Duration::from_secs(1));
        assert_eq!(client.get_many(&keys).await.unwrap_err().kind(), ErrorKind::Unavailable);
        cluster.run(0);
        cluster.whole().await;
        for stored in cluster.client(&[1]).await.get_many(&keys).await.unwrap() {
            assert_eq!(stored.unwrap().value, round.to_string());
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn s2_a_node_paused_past_its_failover_gives_no_stale_read() {
    let keys: Vec<String> = (0..20).map(|number| format!("key {number}")).collect();
    let mut cluster = Cluster::start(Durability::Sync).await;
    let (paused, other) = (cluster.client(&[0]).await, cluster.client(&[1]).await);
    cluster.signal(0, Signal::STOP);
    for key in &keys {
        other.put(key, "new").await.unwrap();
    }
    // It must find out by its own clock, since no peer reaches it.
    cluster.links.cut(&[1, 2], &[0]);
    cluster.signal(0, Signal::CONT);
    let hasty = paused.with_timeout(Duration::from_secs(1));
    for read in futures::future::join_all(keys.iter().map(|key| hasty.get(key))).await {
        assert_eq!(read.unwrap_err().kind(), ErrorKind::Unavailable);
    }
    cluster.links.mend();
    cluster.whole().await;
    assert!(paused.get_many(&keys).await.unwrap().iter().all(Option::is_some));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_redis_protocol_breaks_no_guarantee_while_a_node_is_killed() {
    let (mut cluster, load) = (Cluster::start(Durability::Sync).await, Arc::new(redis::Load::new()));
    let (addresses, lag) = (cluster.links.addresses, cluster.intent.cache.max_staleness);
    let workers = Vec::from_iter((0..6).map(|worker| {
        let (load, staleness) = (load.clone(), if worker < 3 { Duration::ZERO } else { lag });
        std::thread::spawn(move || load.work(addresses.resp(worker % 3), staleness))
    }));
    let progress = async || {
        let goal = load.updates.load(Relaxed) + 150;
        until("updates commit", async || load.updates.load(Relaxed) >= goal).await;
    };
    progress().await;
    cluster.end(1, Signal::KILL).await;
    progress().await;
    cluster.run(1);
    cluster.whole().await;
    progress().await;
    load.is_stopping.store(true, Relaxed);
    workers.into_iter().for_each(|worker| worker.join().unwrap());

    let history = load.history(resp::Resp::connect(addresses.resp(1)));
    assert_eq!(gmu_sim::checker::check(&history), Ok(()));
    report(format!(
        "Redis protocol: {} transactions checked, {} error replies",
        history.len(),
        load.errors.load(Relaxed)
    ));
}

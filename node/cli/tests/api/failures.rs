//! The Rust client when connections and nodes fail.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicI64, Ordering::SeqCst},
    },
    time::Duration,
};

use futures::future::try_join_all;
use gmu_client::{Client, Condition, Conditional, Error, ErrorKind, Operation, Outcome};
use rustix::process::Signal;
use tokio::task::JoinHandle;

use crate::{
    client::{add, total},
    rig::{Cluster, PATIENCE, Proxy, until},
};

async fn behind_a_proxy(cluster: &Cluster) -> (Proxy, Client) {
    let proxy = Proxy::to(&cluster.node(0).grpc).await;
    let client = Client::connect([&proxy.address]).await.unwrap().with_timeout(PATIENCE);
    client.status().await.unwrap();
    (proxy, client)
}

/// Adds one, with `fault` just before the first commit. Says how often the closure got that far.
async fn increment(client: &Client, fault: impl Fn()) -> (Result<(), Error>, i64) {
    let (runs, fault) = (&AtomicI64::new(0), &fault);
    let result = client.transact(|tx| async move {
        add(&tx, "counter", 1).await?;
        if runs.fetch_add(1, SeqCst) == 0 {
            fault();
        }
        Ok(())
    });
    (result.await, runs.load(SeqCst))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_whose_reply_or_request_is_lost_applies_once() {
    let cluster = Cluster::single();
    let (proxy, client) = behind_a_proxy(&cluster).await;
    assert!(matches!(increment(&client, || proxy.lose_replies()).await, (Ok(()), 1)));
    assert!(matches!(increment(&client, || proxy.lose_requests()).await, (Ok(()), 2)));
    assert_eq!(total(&client, &["counter"]).await, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_one_shot_whose_reply_is_lost_reports_its_first_outcome() {
    let cluster = Cluster::single();
    let (proxy, client) = behind_a_proxy(&cluster).await;
    client.put("large", vec![0; 100_000]).await.unwrap();
    for (lock, read, is_lost) in [("a", "a", false), ("b", "large", true)] {
        proxy.lose_replies();
        let take = Conditional::new()
            .when([Condition::absent(lock)])
            .then([Operation::put(lock, "mine"), Operation::get(read)]);
        let taken = client.run(take).await.unwrap();
        assert!(taken.succeeded && taken.replayed);
        assert_eq!((taken.reads_lost, taken.reads.is_empty()), (is_lost, is_lost));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_outcome_that_cannot_be_found_stays_unknown_and_can_be_looked_up() {
    let cluster = Cluster::single();
    let short = Duration::from_secs(4);
    let (proxy, client) = behind_a_proxy(&cluster).await;
    let (other_proxy, other_client) = behind_a_proxy(&cluster).await;
    let cut = |proxy: &Proxy| {
        proxy.lose_replies();
        proxy.close_new_connections();
    };
    cut(&other_proxy);
    let (client, other_client) = (client.with_timeout(short), other_client.with_timeout(short));
    let ((closure, _), one_shot) =
        tokio::join!(increment(&client, || cut(&proxy)), other_client.put("k", "v"));

    let direct = cluster.client().await;
    for error in [closure.unwrap_err(), one_shot.unwrap_err()] {
        assert_eq!(error.kind(), ErrorKind::Unknown, "{error}");
        assert!(matches!(direct.look_up(error.transaction_id().unwrap()).await, Ok(Outcome::Committed(_))));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_reached_no_node_is_not_unknown() {
    let mut cluster = Cluster::single();
    let client = cluster.client().await.with_timeout(Duration::from_millis(500));
    cluster.stop(Signal::INT);
    // This finds the old connection dead, which could leave a write in doubt.
    assert_eq!(client.get("k").await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(client.put("k", "v").await.unwrap_err().code(), "unreachable");
}

/// Closures and one-shots, none of which may fail.
struct Load {
    acknowledged: Arc<AtomicI64>,
    stopping: Arc<AtomicBool>,
    tasks: Vec<JoinHandle<()>>,
}

const COUNTERS: [&str; 4] = ["a", "b", "c", "d"];

impl Load {
    fn start(client: &Client) -> Self {
        let (acknowledged, stopping) = (Arc::<AtomicI64>::default(), Arc::<AtomicBool>::default());
        let tasks = COUNTERS.map(|counter| {
            let (client, acknowledged, stopping) = (client.clone(), acknowledged.clone(), stopping.clone());
            tokio::spawn(async move {
                let key = format!("latest/{counter}");
                while !stopping.load(SeqCst) {
                    client.transact(|tx| async move { add(&tx, counter, 1).await }).await.unwrap();
                    let version = client.put(&key, "v").await.unwrap();
                    assert_eq!(client.get(&key).await.unwrap().unwrap().version, version);
                    acknowledged.fetch_add(1, SeqCst);
                }
            })
        });
        Self { acknowledged, stopping, tasks: tasks.into() }
    }

    fn wait_for_progress(&self) {
        let goal = self.acknowledged.load(SeqCst) + 20;
        until("the load goes on", || {
            assert!(!self.tasks.iter().any(JoinHandle::is_finished), "a request failed");
            self.acknowledged.load(SeqCst) >= goal
        });
    }

    async fn assert_each_counted_once(self, client: &Client) {
        self.stopping.store(true, SeqCst);
        try_join_all(self.tasks).await.unwrap();
        assert_eq!(total(client, &COUNTERS).await, self.acknowledged.load(SeqCst));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_request_fails_while_nodes_are_paused_killed_and_restarted() {
    let cluster = Cluster::start(&[]);
    let client = cluster.client().await;
    let load = Load::start(&client);
    for signal in [Signal::STOP, Signal::KILL, Signal::TERM] {
        load.wait_for_progress();
        let in_use = client.status().await.unwrap().name;
        let node = cluster.nodes().into_iter().find(|node| node.name == in_use).unwrap();
        node.signal(signal);
        load.wait_for_progress();
        if signal == Signal::STOP {
            node.signal(Signal::CONT);
        } else {
            until("the node is replaced", || cluster.nodes().iter().all(|other| other.pid != node.pid));
        }
        cluster.wait_until_whole();
    }
    load.assert_each_counted_once(&client).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn no_request_fails_while_the_node_in_use_is_drained() {
    let cluster = Cluster::start(&[]);
    let client = Client::connect([2, 0].map(|ordinal| cluster.node(ordinal).grpc))
        .await
        .unwrap()
        .with_timeout(PATIENCE);
    let load = Load::start(&client);
    load.wait_for_progress();
    cluster.dev(&["scale", "2"]).text();
    load.wait_for_progress();
    load.assert_each_counted_once(&client).await;
}

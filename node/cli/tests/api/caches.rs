//! The cache in the client, and cache members.

use std::time::Duration;

use gmu_client::{Client, Error, Freshness, Transaction};
use rustix::process::Signal;
use serde_json::json;

use crate::client::{add, total};
use crate::rig::{Cluster, PATIENCE, until};

const ACCOUNTS: [&str; 6] = ["a", "b", "c", "d", "e", "f"];

fn caching(client: &Client, nodes: usize) -> Client {
    let client = client.with_cache(16 << 20).with_freshness(Freshness::Cached);
    let status = || client.cache_status().unwrap();
    until("the cache is connected", || {
        status().ready && status().direct_nodes + status().relayed_nodes == nodes
    });
    client
}

async fn transfer(client: &Client, turn: usize) {
    let transfer = |tx: Transaction| async move {
        add(&tx, ACCOUNTS[turn % 6], -7).await?;
        add(&tx, ACCOUNTS[turn * 5 % 4], 7).await
    };
    client.transact(transfer).await.unwrap();
}

/// Until a read of every account asks no node.
async fn warm(client: &Client) {
    let misses = || client.cache_status().unwrap().misses;
    let warm = async {
        loop {
            let (before, hits) = (misses(), client.cache_status().unwrap().hits);
            assert_eq!(total(client, &ACCOUNTS).await, 0);
            if misses() == before && client.cache_status().unwrap().hits == hits + 6 {
                return;
            }
        }
    };
    tokio::time::timeout(PATIENCE, warm).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_caching_client_keeps_every_guarantee_through_a_failover() {
    let cluster = Cluster::start(&[]);
    let (reader, writer) = (caching(&cluster.client().await, 3), cluster.client().await);
    assert_eq!(reader.cache_status().unwrap().direct_nodes, 3);
    for turn in 0..60 {
        if turn == 30 {
            cluster.node(1).signal(Signal::KILL);
        }
        let ((), sum) = tokio::join!(transfer(&writer, turn), total(&reader, &ACCOUNTS));
        assert_eq!(sum, 0);

        let version = reader.put("own", turn.to_string()).await.unwrap();
        assert_eq!(reader.get("own").await.unwrap().unwrap().version, version);
        let version = writer.put("other", turn.to_string()).await.unwrap();
        assert_eq!(
            reader.with_freshness(Freshness::Fresh).get("other").await.unwrap().unwrap().version,
            version
        );
    }
    cluster.wait_until_whole();
    warm(&reader).await;
    let write = reader.read_only(|tx| async move { tx.put("k", "v") }).await;
    assert_eq!(write.map_err(|error: Error| error.code().to_owned()), Err("read_only".to_owned()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_caching_client_that_reaches_only_one_address_goes_through_it() {
    let cluster = Cluster::start(&["--cache-nodes", "1"]);
    // With `gmu dev` stopped, the intent stays as the test writes it.
    cluster.signal(Signal::STOP);
    let mut intent = cluster.file("intent.json");
    for member in intent["members"].as_array_mut().unwrap() {
        member["clientAddress"] = json!(cluster.node(3).http.0);
    }
    intent["cache"]["batchInterval"] = json!("7ms");
    std::fs::write(cluster.folder().join("next.json"), intent.to_string()).unwrap();
    std::fs::rename(cluster.folder().join("next.json"), cluster.folder().join("intent.json")).unwrap();
    until("the node has the intent", || {
        cluster.node(0).http.get("/v1/status").json()["cache"]["batchInterval"] == "7ms"
    });
    let client = caching(&cluster.node(0).client().await, 3);
    cluster.signal(Signal::CONT);

    assert_eq!(client.cache_status().unwrap().relayed_nodes, 3);
    transfer(&client, 1).await;
    warm(&client).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cache_member_serves_every_call_and_holds_no_key() {
    let cluster = Cluster::start(&["--cache-nodes", "2"]);
    assert_eq!(cluster.file("cluster.json")["nodes"][3]["role"], "cache");
    let (member, other) = (cluster.node(3), cluster.node(4));
    member.http.put("/v1/kv/k", "v").text();
    assert_eq!(other.http.get("/v1/kv/k").text(), "v");
    until("a hit", || {
        other.http.get("/v1/kv/k?consistency=cached").text();
        other.http.metric("gmu_reads_total", "cache") > 0.0
    });
    assert_eq!(member.gmu(&["scan"]).text(), "k\tv\n");
    let status = member.http.get("/v1/status").json();
    assert_eq!(
        (&status["role"], &status["keys"], &status["view"]["epoch"]),
        (&json!("cache"), &json!(0), &json!(1))
    );

    let (storage, client) = (cluster.node(0), member.client().await);
    until("both subscribe", || storage.http.metric("gmu_subscribers", "") == 2.0);
    other.signal(Signal::STOP);
    for turn in 0..20 {
        transfer(&client, turn).await;
    }
    until("the paused one is forgotten", || storage.http.metric("gmu_subscribers", "") == 1.0);
    other.signal(Signal::CONT);
    warm(&caching(&other.client().await, 3)).await;
    assert_eq!(storage.http.metric("gmu_view_epoch", ""), 1.0);
}

#[test]
fn no_write_through_a_cache_member_fails_while_storage_nodes_hand_over() {
    let cluster = Cluster::start(&["--cache-nodes", "1", "--restart-delay", "100ms"]);
    let (member, is_over) = (cluster.node(3), std::sync::atomic::AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for turn in (0..100_000).take_while(|_| !is_over.load(std::sync::atomic::Ordering::Relaxed)) {
                member.http.put(&format!("/v1/kv/{}", turn % 50), "v").text();
                std::thread::sleep(Duration::from_millis(2));
            }
        });
        for ordinal in 0..2 {
            let node = cluster.node(ordinal);
            node.signal(Signal::TERM);
            until("the node is replaced", || cluster.node(ordinal).pid != node.pid);
            cluster.wait_until_whole();
        }
        is_over.store(true, std::sync::atomic::Ordering::Relaxed);
    });
}

#[test]
fn status_and_metrics_show_what_each_link_chose() {
    let cluster = Cluster::start(&["--nodes", "2", "--replication-factor", "1"]);
    let (owner, reader) = (cluster.node(0), cluster.node(1));
    let link = || owner.http.get("/v1/status").json()["links"][0].take();
    assert_eq!(link(), json!({"peer": "node-1", "mode": "quiet", "interval": null}));
    until("the link is in use", || {
        reader.gmu(&["get", "a", "b", "c", "d", "e", "f", "--consistency", "cached"]);
        link()["mode"] == "targeted"
            && owner.http.metric("gmu_link_mode", r#"mode="targeted""#) == 1.0
            && owner.http.metric("gmu_link_interval_seconds", "node-1") > 0.0
            && owner.gmu(&["status"]).text().contains("targeted")
    });
}

//! Deadlines and hashes, through every front end.

use std::time::Duration;

use gmu_client::{Attributes, Error, Freshness};
use rustix::process::Signal;
use serde_json::json;

use crate::rig::{Cluster, run, until};

#[tokio::test(flavor = "multi_thread")]
async fn every_front_end_sets_a_deadline_that_the_others_see_after_a_restart() {
    let mut cluster = Cluster::start(&[]);
    let (node, client, hour) =
        (cluster.node(0), cluster.client().await, Attributes::ttl(Duration::from_secs(3600)));
    node.http.put("/v1/kv/http?ttl=1h", "v").text();
    node.http.txn(&json!({"then": [{"op": "put", "key": "txn", "value": "v", "ttl": "60m"}]})).text();
    node.gmu(&["put", "cli", "v", "--ttl", "1h"]).text();
    node.resp().ask("SETEX resp 3600 v");
    client.put_with("client", "v", hour).await.unwrap();
    client.transact(|tx| async move { tx.put_with("closure", "v", hour) }).await.unwrap();
    cluster.stop(Signal::INT);
    cluster.resume(&[]);

    let node = cluster.node(2);
    for key in ["http", "txn", "cli", "resp", "client", "closure"] {
        assert!((3000..=3600).contains(&node.resp().ask(&format!("TTL {key}")).parse().unwrap()), "{key}");
        let millis = node.resp().ask(&format!("PEXPIRETIME {key}"));
        assert_eq!(
            node.http.get(&format!("/v1/kv/{key}")).header("gmu-expires-unix-millis"),
            Some(&millis[..])
        );
        assert_eq!(node.gmu(&["get", key, "--json"]).json()["expires_unix_millis"].to_string(), millis);
    }
    node.http.put("/v1/kv/http", "v").text();
    assert_eq!(node.resp().ask("TTL http"), "-1");
    for query in ["ttl=0s", "ttl=5", "ttl=-1s", "ttl"] {
        node.http.put(&format!("/v1/kv/http?{query}"), "v").assert_refused(400, "bad_request");
    }
    node.http.get("/v1/kv/http?ttl=1s").assert_refused(400, "bad_request");
    node.gmu(&["put", "cli", "v", "--ttl", "soon"]).assert_failed(2, "such as 30s");
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_expire_unread_and_in_a_clients_own_cache() {
    let cluster = Cluster::start(&[]);
    let client = cluster.client().await.with_cache(1 << 20).with_freshness(Freshness::Cached);
    until("the cache is connected", || client.cache_status().unwrap().ready);
    let brief = Attributes::ttl(Duration::from_millis(300));
    client.put_with("unread", "v", brief).await.unwrap();
    client.put_with("cached", "v", brief).await.unwrap();
    while let Some(stored) = client.get("cached").await.unwrap() {
        assert!(stored.expires_unix_millis.is_some());
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    assert_eq!(client.read_only(|tx| async move { tx.get("cached").await }).await.unwrap(), None);
    until("no copy is left", || cluster.nodes().iter().all(|node| node.http.metric("gmu_keys", "") == 0.0));
}

#[tokio::test]
async fn an_export_keeps_hashes_and_deadlines() {
    let cluster = Cluster::single();
    let (node, mut resp) = (cluster.node(0), cluster.node(0).resp());
    assert_eq!([resp.ask("HSET city name Lisboa"), resp.ask("PEXPIREAT city 9000000000000")], ["1", "1"]);
    let read = node.http.get("/v1/kv/city");
    assert_eq!((read.text(), read.header("gmu-type")), ("4:name,6:Lisboa,", Some("hash")));

    let export = node.gmu(&["export"]).stdout;
    assert_eq!(resp.ask("FLUSHDB"), "OK");
    run(&mut node.command(&["import", "-"]), &export).text();
    assert_eq!([resp.ask("HGETALL city"), resp.ask("PEXPIRETIME city")], ["[name Lisboa]", "9000000000000"]);

    let refusal: Error =
        node.client().await.put_with("city", "4:name", Attributes::default().hash(true)).await.unwrap_err();
    assert_eq!(refusal.code(), "bad_request");
}

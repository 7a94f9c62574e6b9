//! The numbered databases, through every front end and in backups.

use std::path::Path;

use gmu_client::{Conditional, Operation, TransactionId};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::continuous::{covered_now, follow};
use crate::redis::fill;
use crate::rig::resp::Resp;
use crate::rig::{Cluster, Node, until};

fn selected(node: &Node, database: u8) -> Resp {
    let mut client = node.resp();
    assert_eq!(client.ask(&format!("SELECT {database}")), "OK");
    client
}

#[tokio::test]
async fn r11_a_key_has_its_own_value_in_each_database_through_every_front_end() {
    for protocol in ["gmu", "ram-dur"] {
        let cluster = Cluster::start(&["--protocol", protocol, "--cache-nodes", "1"]);
        let (node, first) = (cluster.node(0), cluster.client().await);
        let (second, mut third) = (first.with_database(2).await.unwrap(), selected(&cluster.node(1), 3));
        first.put("k", "zero").await.unwrap();
        node.http.put("/v1/kv/k?database=1", "one").text();
        second.transact(|tx| async move { tx.put("k", "two") }).await.unwrap();
        first.transact(|tx| async move { tx.put("other", "zero") }).await.unwrap();
        assert_eq!([third.ask("SET k three"), third.ask("INCR n"), third.ask("KEYS k*")], ["OK", "1", "[k]"]);
        for (database, value) in (0..).zip(["zero", "one", "two", "three"]) {
            assert_eq!(selected(&node, database).ask("GET k"), value);
            assert_eq!(node.http.get(&format!("/v1/kv/k?database={database}")).text(), value);
            assert_eq!(node.gmu(&["get", "k", "--database", &database.to_string()]).text().trim(), value);
        }
        assert_eq!(node.http.get("/v1/kv?database=2").json()["entries"].as_array().unwrap().len(), 1);
        node.http.get("/v1/kv/k?database=16").assert_refused(400, "bad_request");

        // An id of another database is another id, or its receipt would tell what was read there.
        let request =
            Conditional::new().then([Operation::put("once", "v")]).with_id(TransactionId::new("id"));
        for client in [&first, &second] {
            assert!(!client.run(request.clone()).await.unwrap().replayed);
        }

        let moves = ["MOVE n 4", "COPY k k DB 4", "MOVE k 4", "FLUSHDB", "DBSIZE"].map(|it| third.ask(it));
        assert_eq!(moves, ["1", "1", "0", "OK", "0"]);
        assert_eq!(
            [third.eval("redis.call('SELECT', 4) return redis.call('DBSIZE')"), third.ask("DBSIZE")],
            ["2", "0"]
        );
        assert_eq!(
            ["MULTI", "SELECT 1", "APPEND k !", "EXEC", "GET k"].map(|it| third.ask(it))[3..],
            ["[OK 4]", "one!"]
        );
        assert_eq!([third.ask("FLUSHALL"), third.ask("DBSIZE"), node.resp().ask("DBSIZE")], ["OK", "0", "0"]);
    }
}

#[test]
fn a_waiter_is_woken_only_in_its_own_database() {
    let cluster = Cluster::start(&[]);
    let mut waiter = selected(&cluster.node(0), 5);
    waiter.tell("BLPOP jobs 0");
    until("it waits", || cluster.node(0).http.metric("gmu_blocked_clients", "") == 1.0);
    assert_eq!(cluster.node(1).resp().ask("RPUSH jobs other"), "1");
    assert_eq!(selected(&cluster.node(1), 5).ask("RPUSH jobs own"), "1");
    assert_eq!(waiter.hear(), "[jobs own]");
}

#[tokio::test]
async fn a_large_flush_takes_one_view_and_shows_in_watches_backups_and_restarts() {
    let (mut cluster, folder) = (Cluster::start(&[]), TempDir::new().unwrap());
    let (node, place) = (cluster.node(0), folder.path().to_str().unwrap());
    let (mut flushed, mut spared) = (selected(&cluster.node(1), 1), selected(&cluster.node(2), 2));
    fill(&mut flushed, "early", 6000);
    for client in [&mut flushed, &mut spared] {
        client.ask(&format!("RPUSH list{}", " element".repeat(3000)));
    }
    let _backup = follow(&node, place, &[]);
    covered_now(place);
    fill(&mut flushed, "late", 6000);
    let before = covered_now(place);
    let client = cluster.client().await;
    let mut flushed_watch = client.with_database(1).await.unwrap().watch("", None).await.unwrap();
    let mut spared_watch = client.with_database(2).await.unwrap().watch("", None).await.unwrap();

    let commits = || cluster.node(1).http.metric("gmu_transactions_total", "update");
    let commits_before = commits();
    assert_eq!(["DBSIZE", "FLUSHDB", "DBSIZE"].map(|it| flushed.ask(it)), ["12001", "OK", "0"]);
    assert_eq!(commits(), commits_before, "no key is deleted by itself");
    assert_eq!([flushed.ask("SET early7 again"), spared.ask("SET after v")], ["OK", "OK"]);
    let failure = loop {
        match flushed_watch.next_event().await {
            Ok(event) => assert!(event.changes.is_empty()),
            Err(failure) => break failure,
        }
    };
    assert_eq!(failure.code(), "too_old");
    while spared_watch.next_event().await.unwrap().changes.is_empty() {}
    until("the pages are swept", || {
        cluster.nodes().iter().any(|it| it.http.metric("gmu_swept_collections_total", "") > 0.0)
    });

    let after = covered_now(place);
    let sizes = |node: &Node| [1, 2].map(|database| selected(node, database).ask("DBSIZE"));
    for (at, expected) in [(before, ["12001", "1"]), (after, ["1", "2"])] {
        let restored = Cluster::single();
        restored.node(0).gmu(&["restore", place, "--at", &at]).text();
        assert_eq!(sizes(&restored.node(0)), expected);
        assert_eq!(selected(&restored.node(0), 2).ask("LINDEX list 1500"), "element");
        restored.node(0).gmu(&["restore", place]).assert_failed(2, "keys");
    }
    node.gmu(&["backup", &format!("{place}-first"), "--first-format"])
        .assert_failed(2, "database 1 has keys");
    cluster.stop(Signal::INT);
    cluster.resume(&[]);
    assert_eq!(sizes(&cluster.node(2)), ["1", "2"]);
}

#[tokio::test]
async fn the_other_databases_wait_for_the_clusters_version() {
    let archive =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1-large-value/gmu.tar.gz");
    let cluster = Cluster::unpack(&archive, &["--hold-version"]);
    assert!(cluster.node(0).resp().ask("SELECT 1").contains("waits for cluster version 2"));
    cluster.node(0).http.put("/v1/kv/k?database=1", "v").assert_refused(400, "awaits_version");
    assert_eq!(cluster.client().await.with_database(1).await.unwrap_err().code(), "awaits_version");
    assert_eq!(
        ["SELECT 0", "FLUSHALL", "DBSIZE"].map(|it| cluster.node(0).resp().ask(it)),
        ["OK", "OK", "0"]
    );
}

#[test]
fn r6_values_count_against_no_limit_of_del_and_exists() {
    let cluster = Cluster::start(&["--durability", "none"]);
    let mut client = cluster.node(0).resp();
    (0..300).for_each(|key| drop(client.ask(&format!("SETRANGE {key} 200000 x"))));
    let keys = String::from_iter((0..300).map(|key| format!(" {key}")));
    assert_eq!(
        ["EXISTS", "UNLINK", "DEL"].map(|name| client.ask(&format!("{name}{keys}"))),
        ["300", "300", "0"]
    );
}

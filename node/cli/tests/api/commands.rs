//! `gmu get`, `put`, `del`, `txn`, `scan` and `status`.

use std::{io, net::TcpListener};

use gmu_engine::limits::MAX_VALUE_BYTES;
use serde_json::json;

use crate::rig::{Cluster, gmu, run};

#[test]
fn keys_are_put_read_listed_and_deleted() {
    let cluster = Cluster::single();
    let node = cluster.node(0);
    assert_eq!(node.gmu(&["put", "città/1", "Köln"]).text(), "");
    let version = node.gmu(&["put", "città/2", "-5", "--json"]).json()["version"].take();
    run(&mut node.command(&["put", "raw"]), b"a\n\xff").text();

    assert_eq!(node.gmu(&["get", "raw", "--consistency", "cached"]).stdout, b"a\n\xff");
    assert_eq!(node.gmu(&["get", "raw", "città/1"]).text(), "raw\ta\\n\\xff\ncittà/1\tKöln\n");
    assert_eq!(
        node.gmu(&["get", "città/2", "--json"]).json(),
        json!({"key": "città/2", "value": "-5", "version": version})
    );
    assert_eq!(node.gmu(&["scan", "città/"]).text(), "città/1\tKöln\ncittà/2\t-5\n");
    assert_eq!(node.gmu(&["scan", "--limit", "1", "--json"]).json()["key"], "città/1");

    node.gmu(&["del", "città/1", "città/2", "never"]).text();
    node.gmu(&["get", "città/1"]).assert_failed(1, "\"città/1\" does not exist");
    assert_eq!(run(gmu().args(["scan", "città"]).env("GMU_ENDPOINT", &node.grpc), b"").text(), "");
}

#[test]
fn txn_exits_by_its_conditions_and_applies_an_id_once() {
    let cluster = Cluster::single();
    let node = cluster.node(0);
    let take = r#"{"if": [{"key": "lock", "exists": false}],
        "then": [{"op": "put", "key": "lock", "value": "mine"}], "else": [{"op": "get", "key": "lock"}]}"#;
    node.gmu(&["txn", take, "--id", "first"]).text();
    let again = node.gmu(&["txn", take, "--id", "first", "--json"]);
    assert_eq!((again.code, &again.json()["replayed"]), (Some(0), &json!(true)));

    let refused = run(&mut node.command(&["txn"]), take.as_bytes());
    assert_eq!((refused.code, &refused.stdout[..]), (Some(1), &b"lock\tmine\n"[..]));
    assert_eq!(
        node.gmu(&["txn", take, "--json"]).json(),
        node.http.send("POST", "/v1/txn", &[], take.as_bytes()).json()
    );
    node.gmu(&["txn", r#"{"than": []}"#]).assert_failed(2, "unknown field `than`");
}

#[test]
fn status_lists_the_members() {
    let cluster = Cluster::start(&[]);
    let node = cluster.node(1);
    let status = node.gmu(&["status"]);
    assert!(["node-0", "node-1", "node-2"].iter().all(|name| status.text().contains(name)), "{status:?}");
    assert_eq!(node.gmu(&["status", "--json"]).json()["name"], "node-1");
}

#[test]
fn failures_have_their_own_exit_codes() {
    run(gmu().args(["get", "k", "--endpoint=127.0.0.1:1", "-n", "shop"]), b"")
        .assert_failed(2, "either --endpoint");
    run(gmu().args(["-n", "shop", "bench", "ycsb-c", "--nodes=5"]), b"").assert_failed(2, "of its own");
    let cluster = Cluster::single();
    let node = cluster.node(0);
    run(&mut node.command(&["put", "k"]), &vec![0; MAX_VALUE_BYTES + 1]).assert_failed(2, "over the limit");
    node.gmu(&["put", "", "v", "--json"]).assert_failed(2, r#"{"code":"empty_key","#);
    run(gmu().args(["get", "k", "--endpoint", "no-port"]), b"").assert_failed(2, "is not HOST:PORT");

    // Bound and never listening, so connections are refused and nobody else can take the port.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let closed = closed.local_addr().unwrap().to_string();
    run(gmu().args(["put", "k", "v", "--endpoint", &closed]), b"").assert_failed(3, "cannot connect");
    run(gmu().args(["put", "k", "v", "--endpoint", &format!("{closed},{}", node.grpc)]), b"").text();

    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let silent = silent.local_addr().unwrap().to_string();
    run(gmu().args(["put", "k", "v", "--timeout", "1s", "--endpoint", &silent]), b"")
        .assert_failed(4, "may or may not");
}

#[test]
fn a_closed_pipe_is_not_an_error() {
    let cluster = Cluster::single();
    let node = cluster.node(0);
    node.gmu(&["put", "k", "v"]).text();
    for args in [&["get", "k"][..], &["scan"], &["export"], &["status"]] {
        let (reader, writer) = io::pipe().unwrap();
        drop(reader);
        let output = node.command(args).stdout(writer).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{args:?}: {output:?}");
    }
}

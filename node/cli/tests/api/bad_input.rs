//! Requests that pass a limit or make no sense get a clear refusal, and the node goes on.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpStream},
};

use gmu_client::{Client, Conditional, Operation};
use gmu_engine::limits::{MAX_KEY_BYTES, MAX_TRANSACTION_KEYS, MAX_VALUE_BYTES};
use gmu_proto::{MAX_REQUEST_BYTES, v1};
use serde_json::json;
use tonic::Code;

use crate::{
    grpc::{cause, put},
    rig::{Cluster, Http},
};

#[test]
fn http_takes_the_largest_key_and_value_and_no_more() {
    let cluster = Cluster::start(&[]);
    let http = cluster.node(0).http;
    let (path, value) = (format!("/v1/kv/{}", "%FF".repeat(MAX_KEY_BYTES)), vec![7; MAX_VALUE_BYTES]);
    http.put(&path, &value).text();
    assert!(cluster.nodes().iter().all(|node| node.http.get(&path).body == value));

    http.put(&format!("{path}x"), &value).assert_refused(400, "key_too_large");
    http.put("/v1/kv/", "v").assert_refused(400, "empty_key");
    http.put("/v1/kv/k", vec![7; MAX_VALUE_BYTES + 1]).assert_refused(413, "value_too_large");
    let gets: Vec<_> =
        (0..=MAX_TRANSACTION_KEYS).map(|n| json!({"op": "get", "key": n.to_string()})).collect();
    http.txn(&json!({"then": gets})).assert_refused(413, "transaction_too_large");
}

#[test]
fn http_refuses_a_large_body_however_it_is_announced() {
    let cluster = Cluster::single();
    let http = cluster.node(0).http;
    let start = "PUT /v1/kv/k HTTP/1.1\r\nHost: localhost\r\n";
    let chunk = "x".repeat(MAX_VALUE_BYTES + 1);
    for rest in [
        "Content-Length: 99999999999\r\n\r\n".to_owned(),
        "Content-Length: 99999999\r\nExpect: 100-continue\r\n\r\n".to_owned(),
        format!("Transfer-Encoding: chunked\r\n\r\n{:x}\r\n{chunk}\r\n0\r\n\r\n", chunk.len()),
    ] {
        http.raw(format!("{start}{rest}").as_bytes()).unwrap().assert_refused(413, "value_too_large");
    }
    assert_eq!(http.get("/v1/kv/k").status, 404);
}

#[test]
fn http_names_each_mistake() {
    let cluster = Cluster::single();
    let node = cluster.node(0);
    let http = node.http;
    for path in ["/v1/kv/k?consistency=stale", "/v1/kv/what?now", "/v1/kv/100%", "/v1/kv/%zz"] {
        http.get(path).assert_refused(400, "bad_request");
    }
    for document in [&b""[..], b"{", b"\xff", br#"{"then": [{"op": "add", "key": "k"}]}"#, &[b'['; 100_000]] {
        http.send("POST", "/v1/txn", &[], document).assert_refused(400, "bad_request");
    }
    for token in ["!", "AAAA"] {
        http.send("GET", "/v1/kv/k", &[("Gmu-Session", token)], b"").assert_refused(400, "bad_session");
    }
    http.send("PUT", "/v1/kv/k", &[("Idempotency-Key", &"x".repeat(129))], b"").assert_refused(400, "bad_id");
    http.send("POST", "/v1/kv/k", &[], b"v").assert_refused(405, "wrong_method");
    http.get("/v2").assert_refused(404, "no_route");
    Http(node.grpc).get("/v1/kv/k").assert_refused(421, "wrong_endpoint");
}

#[tokio::test]
async fn grpc_names_each_mistake() {
    let cluster = Cluster::single();
    let mut stub = cluster.node(0).stub().await;
    for (request, expected) in [
        (put("", "v"), (Code::InvalidArgument, "empty_key")),
        (put(&"k".repeat(MAX_KEY_BYTES + 1), "v"), (Code::InvalidArgument, "key_too_large")),
        (put("k", vec![0; MAX_VALUE_BYTES + 1]), (Code::OutOfRange, "value_too_large")),
        (put("k", vec![0; MAX_REQUEST_BYTES]), (Code::OutOfRange, "")),
        (v1::PutRequest { session: vec![1], ..put("k", "v") }, (Code::InvalidArgument, "bad_session")),
        (v1::PutRequest { id: Some(Default::default()), ..put("k", "v") }, (Code::InvalidArgument, "bad_id")),
    ] {
        assert_eq!(cause(&stub.put(request).await.unwrap_err()), expected);
    }
    let empty = v1::TxnRequest::default;
    for (request, expected) in [
        (v1::TxnRequest { freshness: 9, ..empty() }, (Code::InvalidArgument, "bad_request")),
        (
            v1::TxnRequest { conditions: vec![Default::default()], ..empty() },
            (Code::InvalidArgument, "bad_request"),
        ),
        (
            v1::TxnRequest { then: vec![Default::default()], ..empty() },
            (Code::InvalidArgument, "bad_request"),
        ),
        (v1::TxnRequest { then: vec![Default::default(); 100_000], ..empty() }, (Code::OutOfRange, "")),
    ] {
        assert_eq!(cause(&stub.txn(request).await.unwrap_err()), expected);
    }
    stub.put(put("k", "v")).await.unwrap();
}

#[tokio::test]
async fn the_client_reports_limits_and_wrong_ports_without_retrying() {
    let cluster = Cluster::single();
    let client = cluster.client().await;
    let value = vec![0; MAX_VALUE_BYTES];
    client.put("large", &value).await.unwrap();
    assert_eq!(client.get_many(["large"; 2]).await.unwrap().len(), 2);
    assert_eq!(client.get_many(["large"; 1000]).await.unwrap_err().code(), "transaction_too_large");
    for count in [3, 5] {
        let puts = Conditional::new().then((0..count).map(|n| Operation::put([n], &value)));
        assert_eq!(client.run(puts).await.unwrap_err().code(), "transaction_too_large");
    }
    let mistaken = Client::connect([&cluster.node(0).http.0]).await.unwrap();
    assert_eq!(mistaken.put("k", "v").await.unwrap_err().code(), "wrong_endpoint");
}

#[test]
fn noise_and_cut_off_requests_change_nothing() {
    let cluster = Cluster::single();
    let node = cluster.node(0);
    let mut random = fastrand::Rng::with_seed(1);
    let starts: [&[u8]; 4] = [
        b"",
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
        b"PUT /v1/kv/k HTTP/1.1\r\nContent-Length: 5000\r\n\r\n",
        b"PUT /v1/kv/k HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n",
    ];
    for (address, start) in
        [&node.grpc, &node.http.0].into_iter().flat_map(|address| starts.map(|start| (address, start)))
    {
        for _ in 0..20 {
            let noise: Vec<_> = (0..random.usize(..2000)).map(|_| random.u8(..)).collect();
            let mut socket = TcpStream::connect(address).unwrap();
            // The node may hang up at any point.
            let _ = socket.write_all(&[start, &noise].concat());
            let _ = socket.shutdown(Shutdown::Write);
            let _ = socket.read_to_end(&mut Vec::new());
        }
    }
    assert_eq!(node.gmu(&["export"]).text(), "");
    assert_eq!(cluster.node(0).pid, node.pid);
}

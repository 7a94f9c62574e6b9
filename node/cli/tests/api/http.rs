//! The HTTP API.

use serde_json::json;

use crate::rig::Cluster;

#[test]
fn a_key_written_on_one_node_is_read_and_deleted_on_the_others() {
    let cluster = Cluster::start(&[]);
    let [a, b, c] = [0, 1, 2].map(|ordinal| cluster.node(ordinal).http);
    a.get("/v1/kv/greeting").assert_refused(404, "not_found");

    let put = a.put("/v1/kv/greeting", b"\0\xffhello");
    assert_eq!(put.status, 204);
    for node in [&a, &b, &c] {
        let got = node.get("/v1/kv/greeting");
        assert_eq!(
            (got.status, &got.body[..], got.header("etag")),
            (200, &b"\0\xffhello"[..], put.header("etag"))
        );
    }
    let head = b.send("HEAD", "/v1/kv/greeting", &[], b"");
    assert_eq!((head.header("content-length"), head.body.len()), (Some("7"), 0));

    assert_eq!(b.send("DELETE", "/v1/kv/greeting", &[], b"").status, 204);
    assert_eq!(b.send("DELETE", "/v1/kv/greeting", &[], b"").status, 204);
    c.get("/v1/kv/greeting?consistency=fresh").assert_refused(404, "not_found");
}

#[test]
fn keys_are_percent_decoded_bytes_and_a_value_may_be_empty() {
    let cluster = Cluster::single();
    let node = cluster.node(0);
    for path in ["a/b//c/", "caf%C3%A9+%20", "%FF%00", "/", "{tag}x", "a/../b"] {
        node.http.put(&format!("/v1/kv/{path}"), path).text();
        assert_eq!(node.http.get(&format!("/v1/kv/{path}")).text(), path);
    }
    assert_eq!(node.http.get("/v1/kv/a%2Fb%2f%2Fc%2F").text(), "a/b//c/");
    assert_eq!(node.gmu(&["get", "café+ "]).text(), "caf%C3%A9+%20");
    node.http.put("/v1/kv/empty", "").text();
    assert_eq!(node.http.get("/v1/kv/empty").text(), "");
}

#[test]
fn preconditions_guard_writes_and_reads() {
    let cluster = Cluster::single();
    let http = cluster.node(0).http;
    let send = |method, header, tags: &str, body: &str| {
        http.send(method, "/v1/kv/k", &[(header, tags)], body.as_bytes())
    };
    let not_met = |method, header, tags: &str| {
        send(method, header, tags, "").assert_refused(412, "precondition_failed")
    };

    not_met("PUT", "If-Match", "*");
    let first = send("PUT", "If-None-Match", "*", "1").header("etag").unwrap().to_owned();
    not_met("PUT", "If-None-Match", "*");
    not_met("PUT", "If-None-Match", &first);
    not_met("PUT", "If-Match", "\"nonsense\"");
    not_met("PUT", "If-Match", &format!("W/{first}"));
    assert_eq!(send("GET", "If-None-Match", &format!("W/{first}"), "").status, 304);

    let second =
        send("PUT", "If-Match", &format!("\"other\", {first}"), "2").header("etag").unwrap().to_owned();
    for method in ["PUT", "DELETE", "GET"] {
        not_met(method, "If-Match", &first);
    }
    assert_eq!(send("GET", "If-None-Match", &first, "").text(), "2");
    assert_eq!(send("DELETE", "If-Match", &second, "").status, 204);
    not_met("DELETE", "If-Match", &second);
}

#[test]
fn a_transaction_runs_one_branch() {
    let cluster = Cluster::start(&[]);
    let http = cluster.node(1).http;
    let take_lock = json!({
        "if": [{"key": "lock", "exists": false}],
        "then": [
            {"op": "put", "key": "lock", "value": "Zoë"},
            {"op": "put", "key_base64": "/w==", "value_base64": "/g=="},
            {"op": "get", "key_base64": "/w=="},
        ],
        "else": [{"op": "get", "key": "lock"}, {"op": "get", "key": "nothing"}],
    });
    let taken = http.txn(&take_lock).json();
    let version = &taken["version"];
    assert_eq!(taken["succeeded"], true);
    assert_eq!(taken["reads"], json!([{"key_base64": "/w==", "value_base64": "/g==", "version": version}]));

    let reads = json!([{"key": "lock", "value": "Zoë", "version": version}, {"key": "nothing", "value": null, "version": null}]);
    assert_eq!(
        http.txn(&take_lock).json(),
        json!({"succeeded": false, "version": null, "replayed": false, "reads": reads})
    );

    let release = json!({
        "if": [{"key": "lock", "version": version}, {"key": "lock", "value": "Zoë"}],
        "then": [{"op": "delete", "key": "lock"}],
    });
    assert_eq!(http.txn(&release).json()["succeeded"], true);
    assert_eq!(http.get("/v1/kv/lock").status, 404);
}

#[test]
fn an_idempotency_key_applies_once_and_its_lookup_is_final() {
    let cluster = Cluster::start(&[]);
    let [a, b] = [0, 1].map(|ordinal| cluster.node(ordinal).http);
    let first = a.send("PUT", "/v1/kv/k", &[("Idempotency-Key", "order/1")], b"first");
    a.put("/v1/kv/k", "later").text();

    let again = b.send("PUT", "/v1/kv/k", &[("Idempotency-Key", "order/1")], b"first");
    assert_eq!((again.header("etag"), again.header("gmu-replayed")), (first.header("etag"), Some("true")));
    let version = first.header("etag").unwrap().trim_matches('"');
    assert_eq!(b.get("/v1/txn/order/1").json(), json!({"outcome": "committed", "version": version}));

    assert_eq!(b.get("/v1/txn/order/2").json(), json!({"outcome": "not_committed"}));
    a.send("PUT", "/v1/kv/k", &[("Idempotency-Key", "order/2")], b"late").assert_refused(400, "id_retired");
    assert_eq!(a.get("/v1/kv/k").text(), "later");
}

#[test]
fn a_session_sees_its_own_writes_through_any_cache() {
    let cluster = Cluster::start(&["--strategy", "lazy", "--max-staleness", "30s"]);
    let nodes = cluster.nodes();
    for round in 0..12 {
        let put = nodes[round % 3].http.put("/v1/kv/k", round.to_string());
        let session = [("Gmu-Session", put.header("gmu-session").unwrap())];
        for node in &nodes {
            assert_eq!(
                node.http.send("GET", "/v1/kv/k?consistency=cached", &session, b"").text(),
                round.to_string()
            );
        }
    }
}

#[test]
fn probes_and_status_describe_the_node() {
    let cluster = Cluster::single();
    let http = cluster.node(0).http;
    assert_eq!((http.get("/livez").status, http.get("/readyz").status), (200, 200));
    let status = http.get("/v1/status").json();
    assert_eq!((&status["name"], &status["replicationFactor"]), (&json!("node-0"), &json!(1)));
}

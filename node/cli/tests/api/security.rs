//! Every door, with a missing, a wrong and a too weak credential.

use std::time::Duration;

use gmu_client::{Access, Client, Conditional, Error, Freshness, Operation, TransactionId};
use gmu_proto::peer::{LocateRequest, subscriptions_client::SubscriptionsClient};
use gmu_transport::{Dialer, Identity, Pem};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tonic::{Code, transport::Endpoint};

use crate::rig::guarded::{Guarded, MEMBER, authority, token};
use crate::rig::{Cluster, PATIENCE, gmu, run, until};

/// The tokens from the weakest on. The first is none at all.
fn tokens() -> [String; 5] {
    [String::new(), "wrong".to_owned(), token("read-only"), token("read-write"), token("admin")]
}

fn access(token: &str) -> Access {
    if token.is_empty() { Access::default() } else { Access::default().token(token) }
}

fn code<T>(result: Result<T, Error>) -> String {
    result.map_or_else(|error| error.code().to_owned(), |_| "ok".to_owned())
}

async fn locate(dialer: &Dialer, address: &str) -> Result<(), Code> {
    let channel = dialer
        .channel(&Endpoint::from_shared(format!("http://{address}")).unwrap())
        .await
        .map_err(|_| Code::Unavailable)?;
    SubscriptionsClient::new(channel).locate(LocateRequest {}).await.map(drop).map_err(|status| status.code())
}

#[test]
fn http_needs_a_token_for_all_but_probes_and_metrics() {
    let cluster = Guarded::start(&[]);
    let (read, write) =
        (r#"{"then": [{"op": "get", "key": "k"}]}"#, r#"{"else": [{"op": "delete", "key": "k"}]}"#);
    let doors = [
        ("PUT", "/v1/kv/private-key", "private-value", [401, 401, 403, 204, 204]),
        ("GET", "/v1/kv/private-key", "", [401, 401, 200, 200, 200]),
        ("DELETE", "/v1/kv/k", "", [401, 401, 403, 204, 204]),
        ("POST", "/v1/txn", read, [401, 401, 200, 200, 200]),
        ("POST", "/v1/txn", write, [401, 401, 403, 200, 200]),
        ("GET", "/v1/txn/some-id", "", [401, 401, 403, 200, 200]),
        ("GET", "/v1/kv", "", [401, 401, 200, 200, 200]),
        ("GET", "/v1/watch?from=x", "", [401, 401, 400, 400, 400]),
        ("GET", "/v1/status", "", [401, 401, 200, 200, 200]),
        ("GET", "/", "", [401, 401, 200, 200, 200]),
        ("GET", "/metrics/../v1/status", "", [401, 401, 404, 404, 404]),
        ("GET", "/livez", "", [200; 5]),
        ("GET", "/readyz", "", [200; 5]),
        ("GET", "/metrics", "", [200; 5]),
    ];
    for http in [cluster.http(0), cluster.http(2)] {
        for (method, path, body, expected) in doors {
            let ask = |token: String| {
                let header = [("Authorization", &format!("Bearer {token}")[..])];
                http.send(method, path, &header[..usize::from(!token.is_empty())], body.as_bytes()).status
            };
            assert_eq!(tokens().map(ask), expected, "{method} {path}");
        }
        assert!(!http.get("/metrics").text().contains("private"));
        // This is "anyone:secret-of-read-only".
        http.send("GET", "/", &[("Authorization", "Basic YW55b25lOnNlY3JldC1vZi1yZWFkLW9ubHk=")], b"").text();
    }
    assert!(["secret-of", "private", "PRIVATE KEY"].iter().all(|secret| !cluster.log().contains(secret)));
}

#[tokio::test(flavor = "multi_thread")]
async fn grpc_and_the_command_need_a_token() {
    let cluster = Guarded::start(&[]);
    let verdicts =
        [["unauthenticated"; 2], ["unauthenticated"; 2], ["ok", "forbidden"], ["ok"; 2], ["ok"; 2]];
    for (token, [to_read, to_write]) in tokens().iter().zip(verdicts) {
        let client = cluster.client(2, access(token)).await;
        let rows = gmu_client::backup::Rows(client.clone());
        assert_eq!([code(client.watch("", None).await), code(rows.position().await)], [to_read; 2]);
        assert_eq!(code(rows.load(Vec::new(), 0).await), to_write);
        let reads = [
            code(client.get("k").await),
            code(client.scan("").await),
            code(client.status().await),
            code(client.transact(|tx| async move { tx.get("k").await }).await),
        ];
        assert_eq!(reads, [to_read; 4], "{token}");
        let writes = [
            code(client.put("k", "v").await),
            code(client.run(Conditional::new().otherwise([Operation::delete("k")])).await),
            code(client.transact(|tx| async move { tx.delete("k") }).await),
            code(client.look_up(&TransactionId::new("some-id")).await),
        ];
        assert_eq!(writes, [to_write; 4], "{token}");
        let put = run(
            gmu().env("GMU_TOKEN", token).args(["put", "k", "v", "--endpoint", &cluster.address(0, 0)]),
            b"",
        );
        assert_eq!(put.code, Some(if to_write == "ok" { 0 } else { 2 }));
    }
    assert_eq!(locate(&Dialer::default(), &cluster.address(0, 0)).await, Err(Code::Unauthenticated));
    let caching = cluster
        .client(0, access(&token("read-only")))
        .await
        .with_cache(1 << 20)
        .with_freshness(Freshness::Cached);
    until("the cache has subscribed", || caching.cache_status().unwrap().ready);
    let mut watch = caching.watch("", None).await.unwrap();
    cluster.write("tokens/read-only", "replaced");
    until("its streams have ended", || !caching.cache_status().unwrap().ready);
    assert_eq!(code(caching.get("k").await), "unauthenticated");
    let ended = async {
        loop {
            if let Err(error) = watch.next_event().await {
                break error;
            }
        }
    };
    assert_eq!(tokio::time::timeout(PATIENCE, ended).await.unwrap().code(), "unauthenticated");
    caching.set_token("replaced").unwrap();
    assert_eq!(code(caching.get("k").await), "ok");
}

#[test]
fn the_redis_protocol_needs_a_token_also_in_pipelines_blocks_and_scripts() {
    let cluster = Guarded::start(&[]);
    let (none, weak) = ("NOAUTH", "NOPERM");
    let doors = [
        ("PING", [none, none, "PONG", "PONG", "PONG"]),
        ("GET absent", [none, none, "nil", "nil", "nil"]),
        ("SET k v", [none, none, weak, "OK", "OK"]),
        ("EVAL return(redis.call('SET','k','v')) 0", [none, none, weak, "OK", "OK"]),
        ("EVAL return(redis.call('FLUSHALL')) 0", [none, none, weak, weak, "OK"]),
        ("FLUSHDB", [none, none, weak, weak, "OK"]),
        ("SCRIPT LOAD return", [none, none, weak, "63143b6f", "63143b6f"]),
        ("SCRIPT FLUSH", [none, none, weak, weak, "OK"]),
        ("HELLO 2", [none, none, "[server", "[server", "[server"]),
    ];
    let mut clients = tokens().map(|token| (cluster.resp(0), token)).map(|(mut client, token)| {
        assert_eq!(
            client.ask(&format!("AUTH {token}")).starts_with("WRONGPASS"),
            !token.starts_with("secret")
        );
        client
    });
    for (command, expected) in doors {
        let replies = clients.each_mut().map(|client| client.ask(command));
        assert!(
            replies.iter().zip(expected).all(|(reply, start)| reply.starts_with(start)),
            "{command}: {replies:?}"
        );
    }
    let [stranger, _, reader, writer, _] = &mut clients;
    reader.send(b"GET k\r\nDEL k\r\nMULTI\r\nDEL k\r\nEXEC\r\n").unwrap();
    let replies = [(); 5].map(|()| reader.read().unwrap().to_string().split(' ').next().unwrap().to_owned());
    assert_eq!(replies, ["nil", weak, "OK", weak, "EXECABORT"]);
    stranger.send(&[b"*1\r\n$8000000\r\n", &[0; 100_000][..]].concat()).unwrap();
    assert!(stranger.read().unwrap().to_string().starts_with(none) && stranger.read().is_err());

    cluster.write("tokens/read-write.previous", token("read-write"));
    cluster.write("tokens/read-write", "renewed");
    until("the new token works", || {
        cluster.resp(0).ask("HELLO 3 AUTH default renewed").starts_with("[server")
    });
    assert_eq!(writer.ask("SET k v"), "OK");
    cluster.write("tokens/read-write.previous", "");
    until("the old token has ended", || writer.ask("PING").starts_with(none));
}

#[tokio::test(flavor = "multi_thread")]
async fn only_this_clusters_certificate_opens_the_peer_port_and_it_is_replaced_in_place() {
    let (cluster, other) = (Guarded::start(&[]), authority());
    let (ours, both) = (cluster.authority.pem(), cluster.authority.pem() + &other.pem());
    let peer = cluster.address(0, 3);
    let member = |authority, name| {
        cluster.issue("caller", authority, name, &both);
        Dialer::member(Some(
            Identity::new(Pem::read(&cluster.path("caller")).unwrap(), "127.0.0.1").unwrap().into(),
        ))
    };
    let (fellow, neighbour, outsider) = (
        member(&cluster.authority, MEMBER),
        member(&cluster.authority, "other-peers.test"),
        member(&other, MEMBER),
    );
    assert_eq!(locate(&fellow, &peer).await, Ok(()));
    for stranger in [&Dialer::default(), &Dialer::trusting(ours.as_bytes()).unwrap(), &neighbour, &outsider] {
        assert!(locate(stranger, &peer).await.is_err());
    }

    cluster.issue("unfit", &other, MEMBER, &ours);
    assert!(Identity::new(Pem::read(&cluster.path("unfit")).unwrap(), MEMBER).is_err());
    cluster.write("tls/tls.crt", "damaged");
    until("the damage is noticed", || cluster.log().contains("tls.crt is not usable"));
    assert_eq!(locate(&fellow, &peer).await, Ok(()));
    cluster.issue("tls", &other, MEMBER, &other.pem());
    until("every node has the new files", || cluster.log().matches("the certificate changed").count() >= 3);
    assert!(locate(&outsider, &peer).await.is_ok() && locate(&fellow, &peer).await.is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn client_tls_shuts_out_plain_clients_but_not_probes() {
    let (cluster, admin) = (Guarded::start(&["--client-tls"]), token("admin"));
    assert_eq!(code(cluster.client(0, access(&admin)).await.get("k").await), "tls_required");
    cluster
        .http(0)
        .send("GET", "/v1/status", &[("Authorization", &format!("Bearer {admin}"))], b"")
        .assert_refused(403, "tls_required");
    assert!(cluster.resp(0).ask(&format!("AUTH {admin}")).contains("TLS only"));
    cluster.http(0).get("/metrics").text();
    let mistrusting =
        Client::connect_with([cluster.address(0, 0)], &access(&admin).tls(authority().pem())).await;
    assert!(mistrusting.unwrap_err().to_string().contains("certificate"));

    let value = "v".repeat(8 << 20);
    cluster.client(2, access(&admin).tls(cluster.authority.pem())).await.put("k", &value).await.unwrap();
    let mut get = gmu();
    get.env("GMU_TOKEN", &admin).env("GMU_CA", cluster.path("tls/ca.crt"));
    assert!(run(get.args(["get", "k", "--endpoint", &cluster.address(0, 0)]), b"").text() == value);

    let mut redis = Dialer::trusting(cluster.authority.pem().as_bytes())
        .unwrap()
        .dial(&cluster.address(1, 2))
        .await
        .unwrap();
    redis.write_all(format!("AUTH {admin}\r\nGET k\r\n").as_bytes()).await.unwrap();
    let expected = format!("+OK\r\n$8388608\r\n{value}\r\n");
    let mut replies = vec![0; expected.len()];
    tokio::time::timeout(Duration::from_secs(120), redis.read_exact(&mut replies)).await.unwrap().unwrap();
    assert!(replies == expected.as_bytes());
}

#[test]
fn an_open_node_keeps_web_pages_out() {
    let cluster = Cluster::single();
    let (node, write) = (cluster.node(0), br#"{"then": [{"op": "put", "key": "k", "value": "v"}]}"#);
    for header in [
        ("Origin", "https://example.org"),
        ("Origin", "null"),
        ("Origin", "http://localhost:1"),
        ("Sec-Fetch-Site", "cross-site"),
        ("Sec-Fetch-Site", "same-site"),
    ] {
        node.http.send("POST", "/v1/txn", &[header], write).assert_refused(403, "cross_origin");
        node.http.send("GET", "/v1/kv/k", &[header], b"").assert_refused(403, "cross_origin");
        crate::rig::Http(node.grpc.clone())
            .send("POST", "/gmu.v1.Store/Put", &[header], b"")
            .assert_refused(403, "cross_origin");
    }
    node.http
        .raw(b"GET /v1/kv/k HTTP/1.1\r\nHost: rebound.example.org\r\n\r\n")
        .unwrap()
        .assert_refused(403, "cross_origin");
    node.http
        .send("GET", "/v1/kv/k", &[("Origin", "http://localhost")], b"")
        .assert_refused(404, "not_found");
    node.http
        .send("GET", "/", &[("Sec-Fetch-Site", "cross-site"), ("Sec-Fetch-Dest", "document")], b"")
        .text();
}

#[test]
fn a_node_without_credentials_does_not_listen_beyond_loopback_unasked() {
    let node = ["node", "--name=a", "--intent=none", "--data-dir=none", "--view-file=none"];
    let on_loopback = ["--grpc=127.0.0.1:0", "--http=127.0.0.1:0", "--resp=127.0.0.1:0"];
    run(gmu().args(node), b"").assert_failed(2, "could read and write every key");
    run(gmu().args(node).args(on_loopback), b"").assert_failed(2, "could act as a member");
    run(gmu().args(["cache-node", "--name=a", "--join=127.0.0.1:1"]), b"").assert_failed(2, "--insecure");
    // It gets as far as its intent, which it reads before it listens.
    run(gmu().args(node).arg("--insecure"), b"").assert_failed(2, "intent");
}

#[test]
fn the_storage_libraries_do_not_trace_since_they_would_log_keys() {
    let mut dev = crate::rig::gmu();
    dev.env("RUST_LOG", "trace");
    let cluster = crate::rig::Cluster::start_as(dev, &["--nodes", "1"]);
    assert_eq!(cluster.node(0).resp().ask("SET key value"), "OK");
    let log = std::fs::read_to_string(cluster.folder().join("node-0.log")).unwrap();
    let has = |level| {
        log.lines().any(|line| line.contains(level) && (line.contains("fjall") || line.contains("lsm_tree")))
    };
    assert!(has(r#""level":"DEBUG""#) && !has(r#""level":"TRACE""#));
}

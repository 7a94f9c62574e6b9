//! Watches over the client, gRPC, HTTP and the command. The simulator has the feed's own tests.

use std::collections::BTreeMap;
use std::time::Duration;

use gmu_client::{Attributes, Change, Client, Conditional, Cursor, Effect, Kind, Operation, Watch};
use gmu_proto::v1;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::rig::{Cluster, PATIENCE, Running, until};

pub async fn next_changes(watch: &mut Watch) -> Vec<Change> {
    loop {
        let changes = watch.next_event().await.unwrap().changes;
        if !changes.is_empty() {
            return changes;
        }
    }
}

/// Each commit sets two keys to the next number.
async fn count(client: &Client, numbers: std::ops::Range<u32>) {
    for number in numbers.map(|number| number.to_string()) {
        let puts = ["w/a", "w/b", "other"].map(|key| Operation::put(key, &number));
        client.run(Conditional::new().then(puts)).await.unwrap();
    }
}

/// Each number must come once, in order, and with all the watched keys of its commit.
async fn expect_count(watch: &mut Watch, keys: &[&str], numbers: std::ops::Range<u32>) {
    let mut expected = numbers.peekable();
    while expected.peek().is_some() {
        for commit in next_changes(watch).await.chunks(keys.len()) {
            let text = |change: &Change| match &change.effect {
                Effect::Put(stored) => {
                    format!("{}={}", change.key.escape_ascii(), stored.value.escape_ascii())
                }
                other => panic!("{other:?}"),
            };
            let number = expected.next().unwrap();
            assert_eq!(
                Vec::from_iter(commit.iter().map(text)),
                Vec::from_iter(keys.iter().map(|key| format!("{key}={number}")))
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_misses_and_repeats_nothing_through_a_crash_and_a_scale_out() {
    for protocol in ["gmu", "ram-dur"] {
        let cluster = Cluster::start(&["--protocol", protocol]);
        let client = cluster.client().await;
        let (mut both, mut one) =
            (client.watch("w/", None).await.unwrap(), client.watch_key("w/b", None).await.unwrap());
        let start = both.cursor();
        let write = async {
            count(&client, 0..100).await;
            cluster.node(0).signal(Signal::KILL);
            count(&client, 100..200).await;
            tokio::task::block_in_place(|| {
                cluster.wait_until_whole();
                cluster.dev(&["scale", "4"]).text();
            });
            count(&client, 200..300).await;
        };
        tokio::join!(
            write,
            expect_count(&mut both, &["w/a", "w/b"], 0..300),
            expect_count(&mut one, &["w/b"], 0..300)
        );

        // Neither the node that has restarted nor the new one has the first commits itself.
        for node in [0, 3] {
            let mut again = cluster.node(node).client().await.watch("w/a", Some(&start)).await.unwrap();
            expect_count(&mut again, &["w/a"], 0..300).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn watches_that_begin_under_load_list_and_then_follow_to_the_same_state() {
    let cluster = Cluster::start(&["--cache-nodes", "1"]);
    let (client, cache) = (cluster.client().await, cluster.node(3).client().await);
    let write = async {
        for number in 0..1500 {
            let key = |offset: u32| format!("{}/{}", number % 4, (number + offset) % 23);
            client
                .run(
                    Conditional::new()
                        .then([Operation::put(key(0), number.to_string()), Operation::delete(key(7))]),
                )
                .await
                .unwrap();
        }
        client
            .run(Conditional::new().then((0..4).map(|prefix| Operation::put(format!("{prefix}/end"), ""))))
            .await
            .unwrap();
    };
    let list = async |prefix: &str| {
        let (mut scan, mut copy) = (cache.scan(prefix).await.unwrap(), BTreeMap::new());
        while let Some(page) = scan.next_page().await.unwrap() {
            copy.extend(page);
        }
        copy
    };
    let follow = async |turn: u64| {
        tokio::time::sleep(Duration::from_millis(turn * 60)).await;
        let prefix = format!("{}/", turn % 4);
        let mut watch = cache.watch(&prefix, None).await.unwrap();
        let mut copy = list(&prefix).await;
        while !copy.contains_key(format!("{prefix}end").as_bytes()) {
            for Change { key, effect, .. } in next_changes(&mut watch).await {
                drop(if let Effect::Put(stored) = effect {
                    copy.insert(key, stored)
                } else {
                    copy.remove(&key)
                });
            }
        }
        assert_eq!(copy, list(&prefix).await);
    };
    tokio::join!(write, futures::future::join_all((0..12).map(follow)));
}

/// The journals of this cluster hold 3 MiB.
#[tokio::test(flavor = "multi_thread")]
async fn a_watcher_that_does_not_read_holds_nothing_up_and_is_told_that_it_is_too_old() {
    let cluster = Cluster::start(&["--nodes", "1", "--memory-limit", "160Mi", "--durability", "none"]);
    let (node, value) = (cluster.node(0), vec![b'x'; 100 << 10]);
    let mut slow = node.stub().await.watch(v1::WatchRequest::default()).await.unwrap().into_inner();
    let (start, client) = (slow.message().await.unwrap().unwrap().cursor, node.client().await);
    let mut quick = client.watch("k", None).await.unwrap();
    for round in 0..600 {
        client.put("k", &value).await.unwrap();
        for _ in 0..if round % 10 == 9 { 10 } else { 0 } {
            assert_eq!(next_changes(&mut quick).await.len(), 1);
        }
    }
    let mut given = 0;
    let status = loop {
        match slow.message().await {
            Ok(response) => given += response.unwrap().changes.len(),
            Err(status) => break status,
        }
    };
    assert!(status.metadata().get("gmu-code").unwrap() == "too_old" && given < 300, "{status} after {given}");
    node.http.get(&format!("/v1/watch?from={start}")).assert_refused(410, "too_old");
    node.gmu(&["watch", "--from", &start]).assert_failed(2, "list the keys again");
}

#[tokio::test]
async fn a_watch_tells_puts_deletes_expiries_and_collections_apart() {
    for protocol in ["gmu", "ram-dur"] {
        let cluster = Cluster::start(&["--nodes", "1", "--protocol", protocol]);
        let (node, client) = (cluster.node(0), cluster.client().await);
        let (mut watch, mut redis) = (client.watch("", None).await.unwrap(), node.resp());
        redis.ask(&format!("RPUSH list{}", " element".repeat(3000)));
        redis.ask("DEL list");
        redis.eval("return 1");
        let version = client.put_with("lease", "v", Attributes::ttl(Duration::from_secs(2))).await.unwrap();
        let mut changes = Vec::new();
        while changes.len() < 4 {
            changes.extend(next_changes(&mut watch).await);
        }
        let effects = Vec::from_iter(changes.iter().map(|change| &change.effect));
        assert!(
            matches!(
                effects[..],
                [Effect::Changed(Kind::List), Effect::Deleted, Effect::Put(_), Effect::Expired]
            ),
            "{changes:?}"
        );
        assert_eq!(changes[2].version, version);

        for cursor in ["", "x", "0-0-0", "0000000000000001-1-0", &format!("{}9999999999", watch.cursor())] {
            assert_eq!(
                client.watch("", Some(&Cursor::from(cursor))).await.unwrap_err().code(),
                "bad_cursor",
                "{cursor}"
            );
        }
    }
}

#[test]
fn http_sends_events_and_goes_on_from_the_last_id() {
    let cluster = Cluster::start(&[]);
    let (first, second) = (cluster.node(0).http, cluster.node(1).http);
    let changes = |event: &BTreeMap<String, String>| {
        serde_json::from_str::<Value>(&event["data"]).unwrap()["changes"].take()
    };
    let is_change = |event: &BTreeMap<String, String>| !event.contains_key("event");
    let mut events = first.events("/v1/watch?prefix=a%0A", &[]);
    let start = events.next().unwrap();
    assert_eq!((&start["event"][..], changes(&start)), ("progress", json!([])));

    let version = second.put("/v1/kv/a%0Ab", "one\n\ndata: two").header("etag").unwrap().replace('"', "");
    let put = events.find(is_change).unwrap();
    assert_eq!(
        changes(&put),
        json!([{"op": "put", "key": "a\nb", "value": "one\n\ndata: two", "version": version}])
    );
    second.put("/v1/kv/a%0Abc", "v").text();
    second.send("DELETE", "/v1/kv/a%0Ab", &[], b"").text();
    let path = format!("/v1/watch?key=a%0Ab&from={}", start["id"]);
    assert_eq!(changes(&second.events(&path, &[]).find(is_change).unwrap()), changes(&put));
    let next = second.events(&path, &[("Last-Event-ID", &put["id"])]).find(is_change).unwrap();
    assert_eq!(changes(&next)[0]["op"], "delete");

    for (query, code) in [("from=x", "bad_cursor"), ("key=", "empty_key"), ("key=a&prefix=a", "bad_request")]
    {
        first.get(&format!("/v1/watch?{query}")).assert_refused(400, code);
    }
    cluster.node(0).signal(Signal::TERM);
    assert!(events.last().unwrap()["data"].contains("not_serving"));
}

#[test]
fn the_command_lists_follows_and_says_where_to_go_on() {
    let cluster = Cluster::single();
    let (node, mut redis) = (cluster.node(0), cluster.node(0).resp());
    redis.ask("MSET p/old 1 q 2");
    let mut watch = Running::start(&mut node.command(&["watch", "p/", "--list"]));
    watch.wait_for("watching from");
    redis.ask("MSET p/new a\tb q 3");
    redis.ask("DEL p/old");
    let lines = watch.wait_for("delete\tp/old\n");
    assert!(
        lines.starts_with("put\tp/old\t1\n") && lines.ends_with("put\tp/new\ta\\tb\ndelete\tp/old\n"),
        "{lines}"
    );
    assert_eq!(watch.stop(Signal::INT), Some(0));

    redis.ask("SADD p/set member");
    let cursor = watch.wait_for("--from ").split_whitespace().last().unwrap().to_owned();
    let lines =
        Running::start(&mut node.command(&["watch", "p/", "--from", &cursor, "--json"])).wait_for("}]}\n");
    let events = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let [change] = &Vec::from_iter(events.flat_map(|event| event["changes"].as_array().unwrap().clone()))[..]
    else {
        panic!("{lines}")
    };
    assert_eq!(
        [&change["key"], &change["type"], &change["value"]],
        [&json!("p/set"), &json!("set"), &Value::Null]
    );
}

#[test]
fn the_feed_waits_for_the_clusters_version() {
    for protocol in ["gmu", "ram-dur"] {
        let archive = format!("{}/tests/fixtures/format-1/{protocol}.tar.gz", env!("CARGO_MANIFEST_DIR"));
        let (mut cluster, folder) =
            (Cluster::unpack(archive.as_ref(), &["--hold-version"]), tempfile::TempDir::new().unwrap());
        let (node, place) = (cluster.node(0), folder.path().to_str().unwrap());
        node.http.get("/v1/watch").assert_refused(400, "no_feed");
        node.gmu(&["backup", place, "--follow"]).assert_failed(2, "needs cluster version 2");
        node.gmu(&["backup", place]).text();
        assert!(
            std::fs::read_to_string(folder.path().join("manifest.json"))
                .unwrap()
                .starts_with(r#"{"format":1,"#)
        );
        assert!(
            node.resp().ask("CONFIG SET notify-keyspace-events Ex").contains("waits for cluster version 2")
        );

        cluster.stop(Signal::INT);
        cluster.resume(&["--hold-version=false"]);
        until("the version has risen", || {
            cluster.node(0).resp().ask("CONFIG SET notify-keyspace-events Ex") == "OK"
        });
        assert_eq!(cluster.node(0).http.events("/v1/watch", &[]).next().unwrap()["event"], "progress");
    }
}

/// Each new prefix changes what the node's shared follower fetches.
#[tokio::test(flavor = "multi_thread")]
async fn brief_watches_of_new_keys_miss_nothing_and_do_not_starve_a_lasting_one() {
    let cluster = Cluster::start(&["--durability", "none"]);
    let (client, is_done) = (cluster.client().await, std::cell::Cell::new(false));
    let mut lasting = client.watch("w/", None).await.unwrap();
    let brief = async |worker: u32| {
        for job in (0..).take_while(|_| !is_done.get()).map(|job| format!("job {worker} {job}")) {
            let mut watch = client.watch_key(&job, None).await.unwrap();
            client.put(&job, "done").await.unwrap();
            assert_eq!(next_changes(&mut watch).await[0].key, job.as_bytes());
        }
    };
    let follow = async {
        tokio::join!(count(&client, 0..100), expect_count(&mut lasting, &["w/a", "w/b"], 0..100));
        is_done.set(true);
    };
    let all = futures::future::join(follow, futures::future::join_all((0..8).map(brief)));
    tokio::time::timeout(PATIENCE, all).await.unwrap();
}

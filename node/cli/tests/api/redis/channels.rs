//! Publish and subscribe, between all kinds of nodes.

use std::path::Path;
use std::thread;

use rustix::process::Signal;

use crate::rig::guarded::{Guarded, token};
use crate::rig::resp::{Resp, encode};
use crate::rig::{Cluster, eventually, until};

fn subscribed(mut client: Resp, command: &str) -> Resp {
    assert_eq!(client.ask(command), format!("[{} 1]", command.to_lowercase()));
    client
}

/// No step waits for anything but the reply before it.
fn every_node_reaches_every_other(flags: &[&str]) {
    let cluster = Cluster::start(flags);
    let nodes = cluster.nodes();
    let (mut publishers, mut subscribers) =
        (Vec::from_iter(nodes.iter().map(|node| node.resp())), Vec::new());
    for node in &nodes {
        subscribers.push(subscribed(node.resp(), "SUBSCRIBE news"));
        for (place, publisher) in publishers.iter_mut().enumerate() {
            assert_eq!(publisher.ask(&format!("PUBLISH news {place}")), subscribers.len().to_string());
            assert!(subscribers.iter_mut().all(|it| it.hear() == format!("[message news {place}]")));
        }
    }
    let last = nodes.len() - 1;
    let mut by_pattern = subscribed(nodes[last].resp(), "PSUBSCRIBE n*");
    let mut by_shard = subscribed(nodes[last - 1].resp(), "SSUBSCRIBE news");
    for publisher in &mut publishers {
        let questions =
            ["CHANNELS", "CHANNELS x*", "NUMSUB news x", "NUMPAT", "SHARDCHANNELS", "SHARDNUMSUB news"];
        assert_eq!(
            questions.map(|question| publisher.ask(&format!("PUBSUB {question}"))),
            ["[news]", "[]", &format!("[news {} x 0]", nodes.len()), "1", "[news]", "[news 1]"]
        );
        assert_eq!([publisher.ask("SPUBLISH news s"), by_shard.hear()], ["1", "[smessage news s]"]);
        publisher
            .send(&Vec::from_iter((0..200).flat_map(|n| encode(&["PUBLISH", "news", &n.to_string()]))))
            .unwrap();
        for n in 0..200 {
            assert_eq!(publisher.hear(), (nodes.len() + 1).to_string());
            assert_eq!(by_pattern.hear(), format!("[pmessage n* news {n}]"));
            assert!(subscribers.iter_mut().all(|it| it.hear() == format!("[message news {n}]")));
        }
    }

    // With one subscriber left, on the first node, no other node hears of a message from there.
    assert_eq!(by_pattern.ask("PUNSUBSCRIBE"), "[punsubscribe n* 0]");
    assert!(subscribers[1..].iter_mut().all(|it| it.ask("UNSUBSCRIBE") == "[unsubscribe news 0]"));
    let received =
        || nodes.iter().map(|node| node.http.metric("gmu_channel_messages_total", "remote")).sum::<f64>();
    let before = received();
    assert_eq!([publishers[0].ask("PUBLISH news x"), subscribers[0].hear()], ["1", "[message news x]"]);
    // Its confirmations come behind that message on every link.
    assert_eq!(subscribers[0].ask("SUBSCRIBE other"), "[subscribe other 2]");
    assert_eq!(received(), before);
    drop(subscribers);
    until("a closed connection no longer counts", || publishers[last].ask("PUBSUB CHANNELS") == "[]");
}

#[test]
fn storage_nodes_and_cache_members_all_reach_each_other_in_order() {
    every_node_reaches_every_other(&["--cache-nodes", "2"]);
}

#[test]
fn cores_and_vnodes_all_reach_each_other_in_order() {
    every_node_reaches_every_other(&["--protocol", "ram-dur", "--cache-nodes", "2"]);
}

#[test]
fn a_subscribed_connection_only_listens_in_resp2_and_does_anything_in_resp3() {
    let cluster = Cluster::single();
    let (mut client, mut other) = (cluster.node(0).resp(), cluster.node(0).resp());
    assert_eq!(client.ask("UNSUBSCRIBE"), "[unsubscribe nil 0]");
    assert_eq!([client.ask("SUBSCRIBE a b"), client.hear()], ["[subscribe a 1]", "[subscribe b 2]"]);
    assert_eq!(
        [client.ask("PSUBSCRIBE a*"), client.ask("SSUBSCRIBE s")],
        ["[psubscribe a* 3]", "[ssubscribe s 1]"]
    );
    assert_eq!([client.ask("PING"), client.ask("PING x")], ["[pong ]", "[pong x]"]);
    assert!(["GET a", "MULTI"].iter().all(|command| client.ask(command).starts_with("ERR Can't execute '")));
    assert_eq!(other.ask("PUBLISH a 1"), "2");
    assert_eq!(
        [client.ask("UNSUBSCRIBE a"), client.hear(), client.hear()],
        ["[message a 1]", "[pmessage a* a 1]", "[unsubscribe a 2]"]
    );
    assert_eq!([client.ask("RESET"), client.ask("GET a"), other.ask("PUBLISH b 1")], ["RESET", "nil", "0"]);
    assert!(client.ask(&format!("SUBSCRIBE a {}", "c".repeat(4097))).contains("the limit is 4096"));
    assert_eq!(
        [client.ask("MULTI"), client.ask("SUBSCRIBE a")],
        ["OK", "ERR Command not allowed inside a transaction"]
    );
    assert!(client.ask("EXEC").starts_with("EXECABORT"));

    client.ask("HELLO 3");
    assert_eq!(format!("{:?}", client.call(&["SUBSCRIBE", "a"])), r#">[$"subscribe", $"a", :1]"#);
    assert_eq!([client.ask("INCR n"), client.ask("PING")], ["1", "PONG"]);
    // A reply does not land inside a message that takes many writes.
    let large = "m".repeat(3 << 20);
    assert_eq!(other.call(&["PUBLISH", "a", &large]).to_string(), "1");
    assert!(format!("{:?}", client.call(&["INCR", "n"])) == format!(r#">[$"message", $"a", $"{large}"]"#));
    assert_eq!(client.hear(), "2");
}

#[test]
fn a_subscriber_that_does_not_read_is_dropped_and_the_others_get_everything() {
    let cluster = Cluster::start(&["--nodes", "2"]);
    let (mut publisher, node, payload) = (cluster.node(0).resp(), cluster.node(1), "m".repeat(1 << 20));
    let [mut slow, mut quick] = [(); 2].map(|()| subscribed(node.resp(), "SUBSCRIBE a"));
    let mut sent = 0;
    while publisher.call(&["PUBLISH", "a", &payload]).to_string() == "2" {
        assert!(quick.hear() == format!("[message a {payload}]"));
        sent += 1;
        assert!(sent < 100, "the node holds all this for a subscriber");
    }
    assert!(sent >= 31 && quick.hear() == format!("[message a {payload}]"));
    assert_eq!(node.http.metric("gmu_dropped_channel_subscribers_total", ""), 1.0);
    assert!(std::iter::from_fn(|| slow.read().ok()).count() < sent);
}

/// Clients of all nodes meet on one key, so their blocks conflict, run again, and share rounds at the key's home.
#[test]
fn a_message_from_a_block_leaves_once_and_only_after_its_commit() {
    const SCRIPT: &str = "return redis.call('PUBLISH', 'counts', redis.call('INCR', KEYS[1]))";
    let cluster = Cluster::start(&["--cache-nodes", "1"]);
    let nodes = cluster.nodes();
    let (mut subscriber, mut reader) = (subscribed(nodes[3].resp(), "SUBSCRIBE counts"), nodes[1].resp());
    let mut heard = thread::scope(|scope| {
        for mut client in nodes.iter().cycle().take(12).map(|node| node.resp()) {
            scope.spawn(move || {
                for _ in 0..15 {
                    assert_eq!(client.call(&["EVAL", SCRIPT, "1", "n"]).to_string(), "1");
                    let replies =
                        ["MULTI", "INCRBY n 0", "PUBLISH counts 0", "EXEC"].map(|it| client.ask(it));
                    assert!(replies[3].ends_with(" 1]"), "{replies:?}");
                }
            });
        }
        Vec::from_iter((0..360).map(|_| {
            let count: u32 = subscriber.read().unwrap().items()[2].to_string().parse().unwrap();
            assert!(reader.ask("GET n").parse::<u32>().unwrap() >= count);
            count
        }))
    });
    heard.sort_unstable();
    assert_eq!(heard, [vec![0; 180], Vec::from_iter(1..=180)].concat());
    assert!(nodes.iter().any(|node| node.http.metric("gmu_aborts_total", "conflict") > 0.0));

    let mut client = nodes[0].resp();
    assert_eq!([client.ask("WATCH n"), reader.ask("INCR n")], ["OK", "181"]);
    assert_eq!(["MULTI", "PUBLISH counts lost", "EXEC"].map(|it| client.ask(it)), ["OK", "QUEUED", "nil"]);
    let too_large =
        "redis.call('PUBLISH', 'counts', 'lost') for n = 1, 3 do redis.call('SETRANGE', n, 6e6, n) end";
    assert!(client.eval(too_large).starts_with("ERR"));
    for node in &nodes {
        assert_eq!([node.resp().ask("PUBLISH counts end"), subscriber.hear()], ["1", "[message counts end]"]);
    }
}

#[test]
fn a_stopped_node_holds_nobody_up_and_a_cache_member_finds_another_way() {
    let cluster = Cluster::start(&["--cache-nodes", "1"]);
    let nodes = cluster.nodes();
    let mut listener = subscribed(nodes[3].resp(), "SUBSCRIBE a");
    let links = |node: usize| nodes[node].http.metric("gmu_bus_links", "");
    let hub = eventually("the cache member's hub is known", || (0..3).find(|&node| links(node) == 3.0));
    let (first, second) = (&nodes[(hub + 1) % 3], &nodes[(hub + 2) % 3]);
    nodes[hub].signal(Signal::STOP);
    let (mut subscriber, mut publisher) = (subscribed(first.resp(), "SUBSCRIBE b"), second.resp());
    assert_eq!([publisher.ask("PUBLISH b 1"), subscriber.hear()], ["1", "[message b 1]"]);
    until("the cache member has another hub", || nodes[3].resp().ask("PUBSUB NUMSUB b") == "[b 1]");
    assert_eq!(listener.ask("SUBSCRIBE c"), "[subscribe c 2]");
    assert_ne!(publisher.ask("PUBLISH a 2"), "0");
    assert_eq!(listener.hear(), "[message a 2]");
    nodes[hub].signal(Signal::CONT);
    until("the node is back, and all count alike", || {
        nodes.iter().all(|node| node.resp().ask("PUBSUB NUMSUB a b c") == "[a 1 b 1 c 1]")
    });
}

#[test]
fn links_and_channels_wait_for_the_clusters_version() {
    let archive =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1-large-value/gmu.tar.gz");
    let mut cluster = Cluster::unpack(&archive, &["--hold-version"]);
    for command in ["SUBSCRIBE a", "PUBLISH a 1", "PUBSUB NUMPAT", "CLIENT TRACKING ON"] {
        let refusal = cluster.node(0).resp().ask(command);
        assert!(refusal.contains("waits for cluster version 2"), "{refusal}");
    }
    assert!(cluster.nodes().iter().all(|node| node.http.metric("gmu_bus_links", "") == 0.0));
    cluster.stop(Signal::INT);
    cluster.resume(&["--hold-version=false"]);
    let nodes = cluster.nodes();
    until("the version has risen", || {
        nodes.iter().all(|node| node.http.metric("gmu_cluster_version", "") == 2.0)
    });
    let mut subscriber = subscribed(nodes[0].resp(), "SUBSCRIBE a");
    assert_eq!([nodes[1].resp().ask("PUBLISH a 1"), subscriber.hear()], ["1", "[message a 1]"]);
}

#[test]
fn messages_cross_links_with_tls_and_need_their_roles() {
    let cluster = Guarded::start(&["--max-clients", "3"]);
    let signed_in = |node, role| {
        let mut client = cluster.resp(node);
        assert_eq!(client.ask(&format!("AUTH {}", token(role))), "OK");
        client
    };
    let (mut stranger, mut reader, mut writer) =
        (cluster.resp(1), signed_in(1, "read-only"), signed_in(1, "read-write"));
    assert_eq!(cluster.resp(1).hear(), "ERR max number of clients reached");
    assert!(stranger.ask("SUBSCRIBE a").starts_with("NOAUTH"));
    assert!(["PUBLISH a 1", "CLIENT LIST"].iter().all(|command| reader.ask(command).starts_with("NOPERM")));
    assert!(reader.eval("return redis.call('PUBLISH', 'a', 1)").starts_with("NOPERM"));
    assert!(writer.ask("CLIENT UNBLOCK 1").starts_with("NOPERM"));
    let mut subscriber = subscribed(signed_in(2, "read-only"), "SUBSCRIBE a");
    assert_eq!([writer.ask("PUBLISH a 1"), subscriber.hear()], ["1", "[message a 1]"]);

    let mut probe = signed_in(2, "read-only");
    cluster.write("tokens/read-only", "");
    until("the token is withdrawn", || probe.ask("PING").starts_with("NOAUTH"));
    writer.ask("PUBLISH a secret");
    assert!(subscriber.hear().starts_with("NOAUTH") && subscriber.read().is_err());
}

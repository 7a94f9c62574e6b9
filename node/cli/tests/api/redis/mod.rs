//! What `e2e/redis` cannot compare with Redis 7.0: what gmu adds, and what that release lacks.

mod bad_input;
mod blocking;
mod bulk;
mod cached_user;
mod channels;
mod collections;
mod connections;
mod functions;
mod hot_keys;
mod inspection;
mod keyspace;
mod notifications;
mod scripts;
mod settings;
mod tracking;

use std::collections::BTreeSet;
use std::thread;

use rustix::process::Signal;

use crate::rig::resp::{Resp, encode};
use crate::rig::{Cluster, until};

pub fn fill(client: &mut Resp, prefix: &str, count: usize) {
    for numbers in Vec::from_iter(0..count).chunks(5000) {
        let pairs = numbers.iter().map(|number| format!(" {prefix}{number} v"));
        assert_eq!(client.ask(&format!("MSET{}", String::from_iter(pairs))), "OK");
    }
}

#[test]
fn fifty_connections_over_three_nodes_increment_one_key_exactly() {
    let cluster = Cluster::start(&[]);
    let nodes = cluster.nodes();
    let counts = thread::scope(|scope| {
        let count = |mut client: Resp| Vec::from_iter((0..20).map(|_| client.ask("INCR hits")));
        let workers =
            Vec::from_iter(nodes.iter().cycle().take(50).map(|node| scope.spawn(move || count(node.resp()))));
        BTreeSet::from_iter(workers.into_iter().flat_map(|worker| worker.join().unwrap()))
    });
    assert_eq!(counts, (1..=1000).map(|count| count.to_string()).collect());
}

#[test]
fn connections_that_set_at_once_each_read_their_own_write_from_the_cache() {
    let cluster = Cluster::start(&[]);
    let write_and_read = |number: usize, mut client: Resp| {
        assert_eq!(client.ask("READONLY"), "OK");
        for round in 0..20 {
            assert_eq!(client.ask(&format!("SET key-{number} {round}")), "OK");
            assert_eq!(client.ask(&format!("GET key-{number}")), round.to_string());
        }
    };
    thread::scope(|scope| {
        for (number, client) in (0..50).map(|_| cluster.node(0).resp()).enumerate() {
            scope.spawn(move || write_and_read(number, client));
        }
    });
}

#[test]
fn only_a_changed_watched_key_fails_an_exec() {
    let cluster = Cluster::start(&["--cache-nodes", "1"]);
    let (mut ours, mut theirs) = (cluster.node(3).resp(), cluster.node(1).resp());
    let changes: [(&[&str], bool); 6] = [
        (&["SET other 1", "DEL watched"], true),
        (&["SET watched 1", "DEL watched"], false),
        (&["INCR other"], true),
        (&["SET watched 1"], false),
        (&["SET watched 1"], false),
        (&["PEXPIREAT watched 1"], false),
    ];
    for (commands, commits) in changes {
        assert_eq!(
            [ours.ask("WATCH watched"), ours.ask("MULTI"), ours.ask("INCR other")],
            ["OK", "OK", "QUEUED"]
        );
        commands.iter().for_each(|command| drop(theirs.ask(command)));
        assert_eq!(ours.ask("EXEC") != "nil", commits, "{commands:?}");
    }
    assert!(ours.call(&["WATCH", &"k".repeat(4097)]).to_string().contains("the limit is 4096"));
    assert_eq!([ours.ask("MULTI"), ours.ask("INCR other"), ours.ask("EXEC")], ["OK", "QUEUED", "nil"]);
}

#[test]
fn a_readonly_connection_reads_from_the_cache_and_still_writes() {
    // With read leases, a fresh read could hit too.
    let cluster = Cluster::start(&["--cache-nodes", "1", "--max-staleness", "10s", "--leases=false"]);
    let (member, mut client) = (cluster.node(3), cluster.node(3).resp());
    let hits = || member.http.metric("gmu_reads_total", "source=\"cache\"");
    assert_eq!(
        [client.ask("SET price 1"), client.ask("GET price"), client.ask("GET price")],
        ["OK", "1", "1"]
    );
    assert_eq!(hits(), 0.0);
    assert_eq!(client.ask("READONLY"), "OK");
    until("a read hits", || client.ask("GET price") == "1" && hits() > 0.0);
    fill(&mut client, "row", 100);
    let sum = "local n = 0 for i = 0, 99 do n = n + #redis.call('GET', 'row' .. i) end return n";
    until("a script's reads hit", || {
        let before = hits();
        client.eval(sum) == "100" && hits() - before >= 100.0
    });
    assert_eq!(
        [client.ask("INCR price"), client.ask("GET price"), client.ask("READWRITE")],
        ["2", "2", "OK"]
    );
    assert_eq!(cluster.node(0).resp().ask("INCR price"), "3");
    assert_eq!(client.ask("GET price"), "3");
}

#[test]
fn scan_goes_on_through_any_node_and_flushdb_takes_any_size() {
    let cluster = Cluster::start(&["--durability", "none"]);
    let mut clients = Vec::from_iter(cluster.nodes().iter().map(|node| node.resp()));
    fill(&mut clients[0], "{crowded}", 11_000);
    fill(&mut clients[0], "spread", 1000);
    let (mut cursor, mut keys) = ("0".to_owned(), Vec::new());
    for turn in 0.. {
        let [next, page] =
            clients[turn % 3].call(&["SCAN", &cursor, "COUNT", "100"]).items().try_into().unwrap();
        keys.extend(page.items());
        cursor = next.to_string();
        if cursor == "0" {
            break;
        }
    }
    assert_eq!((keys.len(), BTreeSet::from_iter(keys).len()), (12_000, 12_000));

    let client = &mut clients[1];
    assert_eq!([client.ask("DBSIZE"), client.ask("FLUSHDB"), client.ask("DBSIZE")], ["12000", "OK", "0"]);
}

#[test]
fn a_pipeline_that_is_sent_whole_before_any_reply_is_read_gets_them_all() {
    let cluster = Cluster::single();
    let (mut client, value) = (cluster.node(0).resp(), "v".repeat(1 << 20));
    let round =
        [encode(&["SET", "large", &value]), encode(&["GET", "large"]), encode(&["INCR", "rounds"])].concat();
    client.send(&round.repeat(20)).unwrap();
    for round in 1..=20 {
        assert!([(); 3].map(|()| client.read().unwrap().to_string()) == ["OK", &value, &round.to_string()]);
    }
    // These replies are too large for one transaction, and each alone is not.
    client.send(&encode(&["GET", "large"]).repeat(60)).unwrap();
    assert!((0..60).all(|_| client.read().unwrap().to_string() == value));
}

#[test]
fn r2_a_connection_rides_through_a_failover_and_errors_keep_their_promise() {
    let cluster = Cluster::start(&["--restart-delay", "never"]);
    let mut client = cluster.node(0).resp();
    fill(&mut client, "key", 20);
    cluster.node(1).signal(Signal::KILL);
    for number in 0..20 {
        assert_eq!(client.ask(&format!("APPEND key{number} v")), "2");
    }
    cluster.node(2).signal(Signal::STOP);
    let all = String::from_iter((0..20).map(|number| format!(" key{number}")));
    let refusal = client.ask(&format!("DEL{all}"));
    assert!(refusal.starts_with("TRYAGAIN "), "{refusal}");
    assert_eq!(client.ask("PING"), "PONG");
    cluster.node(2).signal(Signal::CONT);
    until("every key is still there", || client.ask(&format!("EXISTS{all}")) == "20");
}

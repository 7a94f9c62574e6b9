//! What collections do beyond Redis's: transactions across nodes, the cache, and their limits.

use std::collections::BTreeSet;
use std::ops::Range;
use std::thread;

use crate::rig::resp::{Resp, encode};
use crate::rig::{Cluster, until};

/// Sends a command with some words for each number, in batches. `#` stands for the number.
fn add_all(client: &mut Resp, command: &str, words: &str, numbers: Range<usize>) {
    for batch in Vec::from_iter(numbers).chunks(1000) {
        let words = batch.iter().map(|number| format!(" {}", words.replace('#', &number.to_string())));
        let reply = client.ask(&format!("{command}{}", String::from_iter(words)));
        assert!(reply.parse::<usize>().is_ok(), "{reply}");
    }
}

fn reads(cluster: &Cluster) -> f64 {
    cluster.node(0).http.metric("gmu_reads_total", "")
}

#[test]
fn a_command_on_a_large_collection_reads_only_a_few_pages() {
    let cluster = Cluster::start(&["--nodes", "1", "--durability", "none"]);
    let mut client = cluster.node(0).resp();
    for (command, words) in
        [("RPUSH list", "e#"), ("SADD set", "e#"), ("HSET hash", "e# #"), ("ZADD zset", "# e#")]
    {
        add_all(&mut client, command, &format!("{words:-<24}"), 0..20_000);
    }
    assert_eq!(client.eval("for i = 1, 5000 do redis.call('XADD', 'stream', i, 'n', i) end return 1"), "1");
    let member = format!("{:-<24}", "e#").replace('#', "777");
    for (command, reply) in [
        ("LINDEX list 777", member.as_str()),
        ("LPUSH list first", "20001"),
        (&format!("SISMEMBER set {member}"), "1"),
        (&format!("SREM set {member}"), "1"),
        ("HEXISTS hash e777", "1"),
        ("HSET hash e777 new", "0"),
        ("ZCOUNT zset 100 (15000", "14900"),
        ("ZADD zset 777.5 new", "1"),
        ("XRANGE stream 777 + COUNT 1", "[[777-0 [n 777]]]"),
        ("XTRIM stream MAXLEN 10", "4990"),
        ("RENAME list other", "OK"),
        ("DEL other set hash zset stream", "5"),
    ] {
        let before = reads(&cluster);
        assert_eq!(client.ask(command), reply);
        let pages = reads(&cluster) - before;
        assert!((1.0..20.0).contains(&pages), "{command} made {pages} reads");
    }
}

#[test]
fn r7_a_multi_of_thousands_of_changes_to_one_hash_commits() {
    let cluster = Cluster::single();
    let mut client = cluster.node(0).resp();
    let changes = (0..4000).flat_map(|number| encode(&["HSET", "hash", &format!("field-{number}"), "value"]));
    client.send(&[encode(&["MULTI"]), changes.collect()].concat()).unwrap();
    assert!((0..4001).all(|_| matches!(client.read().unwrap().to_string().as_str(), "OK" | "QUEUED")));
    assert_eq!(client.call(&["EXEC"]).items().len(), 4000);
    let fields = Vec::from_iter(client.call(&["HKEYS", "hash"]).items().iter().map(ToString::to_string));
    assert!(fields == Vec::from_iter((0..4000).map(|number| format!("field-{number}"))));
}

#[test]
fn a_command_past_the_limits_is_refused_whole_and_says_why() {
    let cluster = Cluster::start(&["--nodes", "1", "--durability", "none"]);
    let (mut client, large) = (cluster.node(0).resp(), "x".repeat((8 << 20) - 16));
    for length in 1..=3 {
        assert_eq!(client.call(&["RPUSH", "list", &large]).to_string(), length.to_string());
    }
    for command in ["LRANGE list 0 -1", "LPOP list 3", "LREM list 0 absent", "COPY list other"] {
        assert_eq!([client.ask("MULTI"), client.ask("SADD set member")], ["OK", "QUEUED"]);
        assert_eq!(client.ask(command), "QUEUED");
        let refusal = client.ask("EXEC");
        assert!(refusal.contains("16 MiB, so nothing was written"), "{command}: {refusal:.200}");
    }
    let refusal = client.call(&["RPUSH", "list", "small", &"x".repeat(8 << 20)]).to_string();
    assert!(refusal.starts_with("ERR") && refusal.contains("limit"), "{refusal}");
    assert_eq!([client.ask("LLEN list"), client.ask("DBSIZE")], ["3", "1"]);
    assert!(client.ask("RPOP list") == large);
}

#[test]
fn a_queue_that_has_filled_the_memory_can_be_drained() {
    let cluster = Cluster::start(&["--nodes", "1", "--durability", "none", "--memory-limit", "128Mi"]);
    let (mut client, mut pushed) = (cluster.node(0).resp(), 0);
    for batch in [500, 20, 1] {
        let push = format!("RPUSH queue{}", format!(" {}", "j".repeat(600)).repeat(batch));
        while !client.ask(&push).starts_with("OOM") {
            pushed += batch;
            assert!(pushed < 200_000, "the node takes more than its memory");
        }
    }
    assert_eq!(client.ask("LLEN queue"), pushed.to_string());
    assert!((0..50).all(|_| client.ask("LPOP queue").len() == 600));
    assert_eq!(client.ask("RPUSH queue job"), (pushed - 49).to_string());
}

/// Elements go round from a list to a set, to a sorted set and back, through every node. The keys are on different
/// nodes, and a reader counts them from its cache meanwhile.
#[test]
fn every_snapshot_has_each_element_in_exactly_one_collection() {
    const MOVE: &str = "
        redis.call('SADD', 'set', redis.call('LPOP', 'list'))
        redis.call('ZADD', 'zset', math.random(), redis.call('SPOP', 'set'))
        return redis.call('RPUSH', 'list', redis.call('ZPOPMIN', 'zset')[1])";
    let cluster = Cluster::start(&["--cache-nodes", "1", "--durability", "none"]);
    let (mut reader, padding) = (cluster.node(3).resp(), "-".repeat(60));
    for (start, command, words) in
        [(0, "RPUSH list", "#"), (200, "SADD set", "#"), (400, "ZADD zset", "0.5 #")]
    {
        add_all(&mut reader, command, &format!("{words}{padding}"), start..start + 200);
    }
    let count = |reader: &mut Resp| {
        let queued =
            ["MULTI", "LRANGE list 0 -1", "SMEMBERS set", "ZRANGE zset 0 -1"].map(|it| reader.ask(it));
        assert_eq!(queued, ["OK", "QUEUED", "QUEUED", "QUEUED"]);
        let all = Vec::from_iter(reader.call(&["EXEC"]).items().into_iter().flat_map(|part| part.items()));
        assert_eq!((all.len(), BTreeSet::from_iter(all).len()), (600, 600));
    };
    assert_eq!(reader.ask("READONLY"), "OK");
    thread::scope(|scope| {
        let move_some = |mut client: Resp| (0..20).for_each(|_| assert_eq!(client.eval(MOVE), "200"));
        let clients = (0..8).map(|number| cluster.node(number % 4).resp());
        let movers = Vec::from_iter(clients.map(|client| scope.spawn(move || move_some(client))));
        while !movers.iter().all(|mover| mover.is_finished()) {
            count(&mut reader);
        }
    });
    let misses = || cluster.node(3).http.metric("gmu_reads_total", "source=\"remote\"");
    until("headers and pages all come from the cache", || {
        let before = misses();
        count(&mut reader);
        before > 0.0 && misses() == before
    });
}

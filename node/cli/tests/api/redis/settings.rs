//! CONFIG SET and CLIENT REPLY.

use crate::rig::Cluster;
use crate::rig::resp::encode;

#[test]
fn a_knob_is_accepted_and_a_guarantee_only_as_it_is() {
    let cluster = Cluster::start(&["--nodes", "1", "--durability", "sync"]);
    let mut client = cluster.node(0).resp();
    assert_eq!(client.ask("CONFIG SET slowlog-log-slower-than 0"), "OK");
    let limit = client.call(&["CONFIG", "GET", "maxmemory"]).items()[1].to_string();
    for accepted in [
        "hz 100 Hash-Max-Listpack-Value 1kb lazyfree-lazy-expire yes loglevel debug",
        "maxmemory-policy noeviction appendonly YES appendfsync always min-replicas-to-write 0",
        "save  requirepass ",
        &format!("maxmemory {limit}b"),
    ] {
        assert_eq!(client.ask(&format!("CONFIG SET {accepted}")), "OK", "{accepted}");
    }
    for (refused, cause) in [
        ("maxmemory 1mb", "spec.resources.limits.memory"),
        ("maxmemory-policy allkeys-lru", "the value in force is 'noeviction'; set spec.eviction"),
        ("appendfsync no", "spec.durability"),
        ("min-replicas-to-write 1", "spec.minCopies"),
        ("requirepass secret", "spec.users"),
        ("hz fast", "argument couldn't be parsed into an integer"),
        ("hz 1 HZ 2", "duplicate parameter"),
        ("hz 1 hz", "syntax error"),
        ("colour blue", "Unknown option"),
        ("slowlog-max-len 7 notify-keyspace-events Ex timeout 5", "gmu closes no idle connection"),
    ] {
        let reply = client.ask(&format!("CONFIG SET {refused}"));
        assert!(reply.starts_with("ERR") && reply.contains(cause), "{refused}: {reply}");
    }
    let log = client.ask("SLOWLOG GET 100");
    assert!(log.contains("colour blue") && !log.contains("secret"), "{log}");
    assert_eq!(
        client.ask("CONFIG GET slowlog-max-len notify*"),
        "[notify-keyspace-events AKE slowlog-max-len 128]"
    );
}

#[test]
fn muted_commands_run_and_get_no_reply() {
    let cluster = Cluster::single();
    let mut client = cluster.node(0).resp();
    for (pipeline, replies) in [
        ("CLIENT REPLY SKIP,INCR n,INCR n,INCR n", &["2", "3"][..]),
        (
            "CLIENT REPLY OFF,INCR n,NOSUCH,CLIENT REPLY SKIP,INCR n,INCR n,CLIENT REPLY ON,GET n",
            &["OK", "6"],
        ),
        ("CLIENT REPLY SKIP,BLPOP none 0.01,CLIENT REPLY loud", &["ERR syntax error"]),
        ("CLIENT REPLY OFF,MULTI,INCR n,EXEC,RESET,GET n", &["RESET", "7"]),
        ("MULTI,CLIENT REPLY OFF,DISCARD", &["OK", "ERR CLIENT REPLY inside MULTI is not allowed", "OK"]),
    ] {
        let commands = pipeline.split(',').flat_map(|line| encode(&Vec::from_iter(line.split(' '))));
        client.send(&Vec::from_iter(commands)).unwrap();
        replies.iter().for_each(|reply| assert_eq!(client.hear(), *reply, "{pipeline}"));
        assert_eq!(client.ask("PING"), "PONG", "{pipeline}");
    }
}

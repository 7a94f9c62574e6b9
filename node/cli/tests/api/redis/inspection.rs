//! What an operator sees of a cluster through Redis's commands, and through `gmu top`.

use super::fill;
use crate::rig::{Cluster, until};

fn field(info: &str, name: &str) -> f64 {
    let value = info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    value.unwrap_or_else(|| panic!("no {name} in {info}")).parse().unwrap()
}

#[test]
fn r8_info_has_the_clusters_keys_and_the_nodes_commands() {
    let cluster = Cluster::start(&["--durability", "none"]);
    let mut client = cluster.node(0).resp();
    fill(&mut client, "k", 3000);
    ["GET k1", "GET absent", "STRLEN k1", "SELECT 7", "SET brief v PX 1", "SET lasting v EX 1000"]
        .iter()
        .for_each(|it| drop(client.ask(it)));
    let expired = || {
        cluster.nodes().iter().map(|node| field(&node.resp().ask("INFO stats"), "expired_keys")).sum::<f64>()
    };
    let info = client.ask("INFO all");
    assert_eq!(
        ["keyspace_hits", "keyspace_misses", "total_commands_processed"].map(|it| field(&info, it)),
        [2.0, 1.0, 8.0]
    );
    assert!(info.contains("cmdstat_get:calls=2,") && !client.ask("INFO").contains("cmdstat_"));
    assert!(
        field(&info, "used_memory_rss") > field(&info, "used_memory")
            && field(&info, "total_net_input_bytes") > 3e4
    );
    until("a key has expired", || expired() == 1.0);
    let keyspace = "# Keyspace\r\ndb0:keys=3000,expires=0,avg_ttl=0\r\ndb7:keys=1,expires=1,avg_ttl=0\r\n";
    assert_eq!(cluster.node(2).resp().ask("INFO keyspace"), keyspace);
    assert_eq!(cluster.node(0).http.metric("gmu_redis_commands_total", "strlen"), 1.0);
}

#[test]
fn memory_usage_and_object_describe_strings_and_paged_collections() {
    let cluster = Cluster::single();
    let mut client = cluster.node(0).resp();
    client.ask("MSET short v number 12");
    client.ask("SETRANGE large 99999 x");
    client.ask(&format!("RPUSH list{}", format!(" {}", "e".repeat(100)).repeat(5000)));
    let keys = ["short", "number", "large", "list"];
    let usage: f64 = keys
        .iter()
        .map(|key| client.ask(&format!("MEMORY USAGE {key} SAMPLES 0")).parse::<f64>().unwrap())
        .sum();
    let used = field(&client.ask("INFO memory"), "used_memory");
    assert!((0.95..1.05).contains(&(usage / used)), "{usage} of {used}");
    assert_eq!(
        keys.map(|key| client.ask(&format!("OBJECT ENCODING {key}"))),
        ["embstr", "int", "raw", "quicklist"]
    );
    assert_eq!([client.ask("MEMORY USAGE absent"), client.ask("OBJECT REFCOUNT absent")], ["nil"; 2]);
}

#[test]
fn monitor_shows_every_nodes_commands_and_the_slow_log_this_nodes() {
    let cluster = Cluster::start(&["--durability", "none"]);
    let (mut monitor, mut client) = (cluster.node(0).resp(), cluster.node(1).resp());
    assert_eq!(
        [client.ask("CONFIG SET slowlog-log-slower-than 0"), client.ask("CLIENT SETNAME shop")],
        ["OK"; 2]
    );
    assert_eq!(monitor.ask("MONITOR"), "OK");
    client.ask("AUTH default password");
    client.ask("SELECT 3");
    client.call(&["SET", "line\r\n+OK", &"v".repeat(200)]);
    let lines = [(); 3].map(|()| monitor.hear());
    assert!(lines[0].ends_with("] \"AUTH\"") && lines[2].contains(" [3 127.0.0.1:"), "{lines:?}");
    assert!(lines[2].ends_with(&format!(r#""SET" "line\r\n+OK" "{}""#, "v".repeat(200))));

    let log = client.ask("SLOWLOG GET -1");
    assert!(
        log.contains("vv... (72 more bytes)] 127.0.0.1:")
            && log.contains(" shop]")
            && !log.contains("password"),
        "{log}"
    );
    assert_eq!(
        ["CONFIG SET slowlog-log-slower-than -1", "SLOWLOG RESET", "SLOWLOG LEN"].map(|it| client.ask(it)),
        ["OK", "OK", "0"]
    );
}

#[test]
fn client_kill_ends_the_connections_that_it_names() {
    let cluster = Cluster::single();
    let [mut admin, mut by_id, mut by_address, mut subscriber, mut spared] =
        [(); 5].map(|()| cluster.node(0).resp());
    subscriber.ask("SUBSCRIBE a");
    by_address.ask("PING");
    let (id, address) = (by_id.ask("CLIENT ID"), by_address.0.get_ref().local_addr().unwrap());
    let kills =
        [format!("ID {id}"), address.to_string(), "TYPE pubsub".into(), "ADDR 1.2.3.4:5".into(), "ID".into()];
    assert_eq!(
        kills.map(|it| admin.ask(&format!("CLIENT KILL {it}"))),
        ["1", "OK", "1", "0", "ERR No such client"]
    );
    assert!([by_id, by_address, subscriber].iter_mut().all(|client| client.read().is_err()));
    assert_eq!(spared.ask("PING"), "PONG");
}

#[test]
fn top_names_the_hottest_keys_of_all_nodes_and_no_metric_does() {
    let cluster = Cluster::start(&["--durability", "none"]);
    let nodes = cluster.nodes();
    std::thread::scope(|scope| {
        for node in nodes.iter().cycle().take(6) {
            scope.spawn(|| {
                let mut client = node.resp();
                client.ask("SELECT 2");
                for number in 0..100 {
                    ["INCR counter", "GET popular", "GET popular", "GET popular", &format!("SET {number} v")]
                        .iter()
                        .for_each(|it| drop(client.ask(it)));
                }
            });
        }
    });
    let top = nodes[1].gmu(&["top", "--json"]).json();
    assert_eq!(top["nodes"].as_array().unwrap().len(), 3);
    assert_eq!(
        ["read", "written", "contended"].map(|list| &top[list][0]["key"]),
        ["popular", "counter", "counter"]
    );
    assert_eq!(nodes[2].http.get("/v1/top").json()["read"][0]["database"], 2);
    assert!(nodes[0].gmu(&["top"]).text().contains("2  popular\n"));
    assert!(!nodes[0].http.get("/metrics").text().contains("popular"));
}

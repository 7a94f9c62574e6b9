//! Commands that meet on one key, and share commits.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use rustix::process::Signal;

use crate::rig::resp::Resp;
use crate::rig::{Cluster, until};

const CLIENTS: usize = 24;
const TIMES: usize = 25;

/// Runs clients on every node and cache member, and gives all their results in ascending order.
fn from_all_nodes(cluster: &Cluster, request: impl Fn(&mut Resp, usize) -> Option<u64> + Sync) -> Vec<u64> {
    let (nodes, request) = (cluster.nodes(), &request);
    let mut results = thread::scope(|scope| {
        let run = |number: usize| {
            let mut client = nodes[number % nodes.len()].resp();
            scope.spawn(move || Vec::from_iter((0..TIMES).filter_map(|_| request(&mut client, number))))
        };
        Vec::from_iter(Vec::from_iter((0..CLIENTS).map(run)).into_iter().flat_map(|it| it.join().unwrap()))
    });
    results.sort_unstable();
    results
}

fn committed_updates(cluster: &Cluster) -> u64 {
    let series = r#"gmu_transactions_total{kind="update",outcome="committed"} "#;
    let count =
        |metrics: &str| metrics.lines().find_map(|line| line.strip_prefix(series)?.parse::<u64>().ok());
    cluster.nodes().iter().map(|node| count(node.http.get("/metrics").text()).unwrap()).sum()
}

#[test]
fn commands_blocks_and_scripts_on_one_key_each_count_once_and_share_commits() {
    for protocol in ["gmu", "score", "tom", "two-phase", "ram-dur"] {
        let cluster = Cluster::start(&["--protocol", protocol, "--cache-nodes", "1"]);
        let results = from_all_nodes(&cluster, |client, number| {
            let reply = match number % 3 {
                0 => client.ask("INCR hot"),
                1 => client.call(&["EVAL", "return redis.call('INCR', KEYS[1])", "1", "hot"]).to_string(),
                _ => {
                    assert_eq!([client.ask("MULTI"), client.ask("INCR hot")], ["OK", "QUEUED"]);
                    client.ask("EXEC")
                }
            };
            Some(reply.trim_matches(['[', ']']).parse().unwrap_or_else(|_| panic!("{protocol}: {reply}")))
        });
        assert_eq!(results, Vec::from_iter(1..=(CLIENTS * TIMES) as u64), "{protocol}");
        assert!(committed_updates(&cluster) < results.len() as u64, "{protocol}");
    }
}

/// Among plain increments, one client's scripts pass a limit after they have written, another's get an error reply, and a
/// third adds 1 under a WATCH.
#[test]
fn a_request_on_a_hot_key_keeps_its_own_errors_and_its_own_atomicity() {
    let cluster = Cluster::start(&[]);
    let results = from_all_nodes(&cluster, |client, number| match number {
        0 => {
            let greedy = "redis.call('INCRBY', KEYS[1], 1000) return ('x'):rep(2 ^ 25)";
            let reply = client.call(&["EVAL", greedy, "1", "hot"]).to_string();
            assert!(reply.contains("nothing was written"), "{reply}");
            None
        }
        1 => {
            assert!(client.ask("INCRBY hot many").starts_with("ERR value is not an integer"));
            None
        }
        2 => {
            assert_eq!(client.ask("WATCH hot"), "OK");
            let next = client.ask("GET hot").parse().unwrap_or(0) + 1;
            assert_eq!([client.ask("MULTI"), client.ask(&format!("SET hot {next}"))], ["OK", "QUEUED"]);
            (client.ask("EXEC") == "[OK]").then_some(next)
        }
        _ => Some(client.ask("INCR hot").parse().unwrap()),
    });
    assert_eq!(results, Vec::from_iter(1..=results.len() as u64));
    assert_eq!(cluster.node(0).resp().ask("GET hot"), results.len().to_string());
}

/// Redis clients increment the key, while HTTP clients add 1 by compare-and-set. A version that matched a value which
/// its client had not seen would lose an increment.
#[test]
fn http_and_redis_clients_share_a_key_and_lose_no_update() {
    for protocol in ["gmu", "tom", "ram-dur"] {
        let cluster = Cluster::start(&["--protocol", protocol]);
        let nodes = cluster.nodes();
        assert_eq!(nodes[0].resp().ask("SET hot 0"), "OK");
        let results = from_all_nodes(&cluster, |client, number| {
            let http = &nodes[number % 3].http;
            if number < 6 {
                return client.ask("INCR hot").parse().ok();
            }
            let swap = |version: &str, next: u64| {
                let put =
                    http.send("PUT", "/v1/kv/hot", &[("if-match", version)], next.to_string().as_bytes());
                assert!(matches!(put.status, 204 | 412), "{protocol}: {put:?}");
                put.header("etag").filter(|_| put.status == 204).map(str::to_owned)
            };
            let got = http.get("/v1/kv/hot");
            let next = got.text().parse::<u64>().unwrap() + 1;
            let version = swap(got.header("etag").unwrap(), next)?;
            // Writing the same number again changes nothing, unless it undoes a later increment.
            swap(&version, next);
            Some(next)
        });
        assert_eq!(results, Vec::from_iter(1..=results.len() as u64), "{protocol}");
    }
}

#[test]
fn puts_of_one_key_share_commits_and_each_has_its_own_version() {
    let cluster = Cluster::start(&[]);
    let nodes = cluster.nodes();
    let versions = from_all_nodes(&cluster, |_, number| {
        let put = nodes[number % 3].http.put("/v1/kv/hot", "value");
        Some(BuildHasherDefault::<DefaultHasher>::default().hash_one(put.header("etag").unwrap()))
    });
    assert!(versions.is_sorted_by(|a, b| a < b));
    assert!(committed_updates(&cluster) < versions.len() as u64);
}

/// Each node is killed in turn, so one of them is the key's home. The clients of the others notice only a pause.
#[test]
fn increments_count_once_and_none_is_unknown_when_another_node_is_killed() {
    for (protocol, victim) in [("gmu", 0), ("gmu", 1), ("score", 2), ("ram-dur", 0), ("ram-dur", 1)] {
        let cluster = Cluster::start(&["--protocol", protocol, "--restart-delay", "never"]);
        let (nodes, done, is_over) = (cluster.nodes(), AtomicUsize::new(0), AtomicBool::new(false));
        let increment = |number: usize| {
            let (mut client, mut sums) = (nodes[(victim + 1 + number % 2) % 3].resp(), Vec::new());
            while !is_over.load(Relaxed) {
                sums.push(client.ask("INCR hot"));
                done.fetch_add(1, Relaxed);
            }
            sums
        };
        let replies = thread::scope(|scope| {
            let clients = Vec::from_iter((0..12).map(|number| scope.spawn(move || increment(number))));
            until("the key is hot", || done.load(Relaxed) > 300);
            nodes[victim].signal(Signal::KILL);
            let before = done.load(Relaxed);
            until("increments go on", || done.load(Relaxed) > before + 300);
            is_over.store(true, Relaxed);
            Vec::from_iter(clients.into_iter().flat_map(|client| client.join().unwrap()))
        });
        let applied = replies.iter().filter(|reply| !reply.starts_with("TRYAGAIN"));
        let mut sums = Vec::from_iter(
            applied.map(|sum| sum.parse::<usize>().unwrap_or_else(|_| panic!("{protocol}: {sum}"))),
        );
        sums.sort_unstable();
        assert_eq!(sums, Vec::from_iter(1..=sums.len()), "{protocol}");
        assert_eq!(nodes[(victim + 1) % 3].resp().ask("GET hot"), sums.len().to_string());
    }
}

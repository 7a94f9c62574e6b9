//! Commands that meet on one key, and share commits.

use std::thread;

use crate::rig::Cluster;
use crate::rig::resp::Resp;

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

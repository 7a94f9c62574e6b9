//! How many connections a node takes, how much each may send ahead, and what they see of each other.

use std::io::ErrorKind::UnexpectedEof;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::rig::resp::{Resp, encode};
use crate::rig::{Cluster, until};

fn resident_kib(pid: u32) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.trim_end_matches("kB").trim().parse().ok())
}

/// The node has the least memory for requests that any has.
#[test]
fn r4_a_client_writes_60_000_gets_before_it_reads_a_reply() {
    let cluster = Cluster::start(&["--nodes", "1", "--memory-limit", "512Mi"]);
    let (mut client, key, value) = (cluster.node(0).resp(), "k".repeat(200), "v".repeat(2048));
    assert_eq!(client.call(&["SET", &key, &value]).to_string(), "OK");
    client.send(&encode(&["GET", &key]).repeat(60_000)).unwrap();
    assert!((0..60_000).all(|_| client.hear() == value));
    assert_eq!(client.ask("PING"), "PONG");
}

#[test]
fn r5_a_node_takes_10_000_connections_refuses_the_next_and_drops_none() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.current.max(Some(12_000)), ..limit }).unwrap();
    let cluster = Cluster::single();
    let node = cluster.node(0);
    let greeted = |mut client: Resp| {
        client.try_call(&["PING"]).is_ok_and(|reply| reply.to_string() == "PONG").then_some(client)
    };
    let before = resident_kib(node.pid);
    let mut pool = Vec::from_iter((0..10_000).map(|_| greeted(node.resp()).unwrap()));
    if let Some((before, after)) = before.zip(resident_kib(node.pid)) {
        assert!(after - before < 10_000 * 8, "the idle connections take {} KiB", after - before);
    }

    let mut refused = node.resp();
    assert_eq!(refused.hear(), "ERR max number of clients reached");
    assert_eq!(refused.read().unwrap_err().kind(), UnexpectedEof);
    assert!(pool.iter_mut().all(|client| client.ask("EXISTS key") == "0"));
    let info = pool[0].ask("INFO");
    for field in ["connected_clients:10000\r", "maxclients:10000\r", "rejected_connections:1\r"] {
        assert!(info.contains(field), "{info}");
    }
    pool.pop();
    until("the freed place is taken", || greeted(node.resp()).is_some());
}

#[test]
fn client_list_describes_each_connection_and_wait_counts_the_further_copies() {
    let cluster = Cluster::start(&[]);
    let (mut worker, mut other) = (cluster.node(0).resp(), cluster.node(0).resp());
    for command in ["CLIENT SETNAME worker", "CLIENT SETINFO LIB-NAME redis-py", "CLIENT SETINFO lib-ver 5.0"]
    {
        assert_eq!(worker.ask(command), "OK");
    }
    let (id, address) = (worker.ask("CLIENT ID"), worker.0.get_ref().local_addr().unwrap());
    let own = worker.ask("CLIENT INFO");
    assert!(
        own.starts_with(&format!("id={id} addr={address} laddr={} name=worker ", cluster.node(0).resp)),
        "{own}"
    );
    assert!(own.contains(" flags=N ") && own.ends_with(" lib-name=redis-py lib-ver=5.0\n"), "{own}");

    assert_eq!(worker.ask("PSUBSCRIBE a*"), "[psubscribe a* 1]");
    let listed = other.ask("CLIENT LIST TYPE pubsub");
    assert!(
        listed.contains(" flags=P db=0 sub=0 psub=1 ") && listed.contains(" cmd=psubscribe "),
        "{listed}"
    );
    assert_eq!(
        ["CLIENT LIST", "CLIENT LIST TYPE normal"].map(|list| other.ask(list).lines().count()),
        [2, 1]
    );
    assert!(other.ask(&format!("CLIENT LIST ID {id} 999")).contains("name=worker"));
    for bad in [
        "CLIENT LIST ID x",
        "CLIENT LIST TYPE x",
        "CLIENT LIST x",
        "CLIENT SETINFO x y",
        "WAIT 1 -1",
        "WAIT x 0",
    ] {
        assert!(other.ask(bad).starts_with("ERR "), "{bad}");
    }
    assert_eq!([other.ask("SET a 1"), other.ask("WAIT 1 0")], ["OK", "1"]);
}

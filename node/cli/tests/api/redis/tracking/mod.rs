//! `CLIENT TRACKING`. `e2e/redis` compares its options and its errors with those of Redis.

mod bounds;
mod faults;
mod redirect;

use std::collections::VecDeque;

use gmu_client::Client;

use crate::rig::guarded::{Guarded, token};
use crate::rig::resp::{Frame, Resp};
use crate::rig::{Cluster, Node, eventually, until};

/// Stands for the invalidation of all keys.
const EVERYTHING: &str = "nil";

/// A connection in RESP3, which keeps the invalidated keys apart from its replies.
struct Caching {
    resp: Resp,
    stale: VecDeque<String>,
}

impl Caching {
    fn on(node: &Node, options: &str) -> Self {
        Self::over(node.resp(), options)
    }

    fn over(mut resp: Resp, options: &str) -> Self {
        resp.ask("HELLO 3");
        let mut client = Self { resp, stale: VecDeque::new() };
        assert_eq!(client.ask(format!("CLIENT TRACKING ON {options}").trim_end()), "OK");
        client
    }

    fn ask(&mut self, line: &str) -> String {
        self.resp.tell(line);
        self.reply()
    }

    fn reply(&mut self) -> String {
        std::iter::repeat_with(|| self.read()).flatten().next().unwrap().to_string()
    }

    /// None for an invalidation.
    fn read(&mut self) -> Option<Frame> {
        match self.resp.read().unwrap() {
            Frame::List('>', parts) => {
                assert_eq!(parts[0].to_string(), "invalidate");
                match &parts[1] {
                    Frame::List(_, keys) => self.stale.extend(keys.iter().map(Frame::to_string)),
                    everything => self.stale.push_back(everything.to_string()),
                }
                None
            }
            reply => Some(reply),
        }
    }

    /// Waits for it, and sends nothing.
    fn next_stale(&mut self) -> String {
        while self.stale.is_empty() {
            assert_eq!(self.read(), None);
        }
        self.stale.pop_front().unwrap()
    }

    /// All that the writes which its own node has answered have made stale.
    fn all_stale(&mut self) -> Vec<String> {
        // An invalidation goes before the reply to a command that reads nothing.
        assert_eq!(self.ask("PING"), "PONG");
        self.stale.drain(..).collect()
    }

    /// Reads, has a change made, and gives the key that is then named. A node drops everything when a link opens, as
    /// links still may in a new cluster. That shows nothing about the change, so it is made again.
    fn stale_after(&mut self, read: &str, mut change: impl FnMut()) -> String {
        eventually("a key is named", || {
            self.all_stale();
            assert!(!self.ask(read).starts_with("ERR"), "{read}");
            change();
            Some(self.next_stale()).filter(|stale| stale != EVERYTHING)
        })
    }
}

fn a_write_through_any_node_reaches_every_other(flags: &[&str]) {
    let cluster = Cluster::start(flags);
    let nodes = cluster.nodes();
    for (reader, node) in nodes.iter().enumerate() {
        let mut client = Caching::on(node, "");
        for (writer, node) in nodes.iter().enumerate() {
            let (key, mut writer) = (format!("{reader}-{writer}"), node.resp());
            let increment = || drop(writer.ask(&format!("INCR {key}")));
            assert_eq!(client.stale_after(&format!("GET {key}"), increment), key);
        }
    }
    let (mut client, mut writer) = (Caching::on(&nodes[3], ""), nodes[1].resp());
    assert_eq!(client.stale_after("GET http", || drop(nodes[4].http.put("/v1/kv/http", "v"))), "http");
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let grpc: Client = runtime.block_on(nodes[2].client());
    assert_eq!(
        client.stale_after("GET grpc", || _ = runtime.block_on(grpc.put("grpc", "v")).unwrap()),
        "grpc"
    );

    // Nobody reads the key again, so it is a node's own deletion that is announced.
    until("an expiry is named", || {
        client.all_stale();
        let replies = ["MULTI", "SET brief v PX 300", "EXEC", "GET brief"].map(|command| client.ask(command));
        client.stale.retain(|stale| stale == EVERYTHING);
        replies[3] == "v" && client.next_stale() == "brief"
    });
    assert_eq!([writer.ask("GET brief"), writer.ask("FLUSHALL")], ["nil", "OK"]);
    while client.next_stale() != EVERYTHING {}
}

#[test]
fn a_write_through_any_storage_node_or_cache_member_reaches_every_other() {
    a_write_through_any_node_reaches_every_other(&["--cache-nodes", "2"]);
}

#[test]
fn a_write_through_any_core_or_vnode_reaches_every_other() {
    a_write_through_any_node_reaches_every_other(&["--protocol", "ram-dur", "--cache-nodes", "2"]);
}

#[test]
fn a_change_deep_in_a_large_collection_invalidates_its_key() {
    let cluster = Cluster::single();
    let (mut client, mut writer) = (Caching::on(&cluster.node(0), ""), cluster.node(0).resp());
    let item = "x".repeat(104);
    let all = |element: &dyn Fn(u32) -> String| String::from_iter((1000..1600).map(element));
    for fill in [
        format!("HSET h{}", all(&|n| format!(" {n} {item}"))),
        format!("RPUSH l{}", all(&|_| format!(" {item}"))),
        format!("SADD s{}", all(&|n| format!(" {n}"))),
        format!("ZADD z{}", all(&|n| format!(" {n} {n}"))),
    ] {
        assert_eq!(writer.ask(&fill), "600");
    }
    for id in (1280..1320).map(|n| format!("{n}-0")) {
        assert_eq!(writer.ask(&format!("XADD x {id} f {item} g {item}")), id);
    }
    for (key, read, change) in [
        ("h", "HGET h 1300", format!("HSET h 1300 {}", "y".repeat(104))),
        ("l", "LINDEX l 300", format!("LSET l 300 {}", "y".repeat(104))),
        ("s", "SISMEMBER s 1300", "SREM s 1300".to_owned()),
        ("z", "ZSCORE z 1300", "ZINCRBY z 0.5 1300".to_owned()),
        ("x", "XRANGE x 1300 1300", "XDEL x 1300".to_owned()),
    ] {
        let before = client.ask(read);
        writer.ask(&change);
        assert_eq!(client.all_stale(), [key]);
        assert_ne!(client.ask(read), before);
    }
}

#[test]
fn a_script_tracks_the_keys_that_it_reads_and_a_read_only_one_also_those_that_it_declares() {
    let cluster = Cluster::single();
    let (mut client, mut writer) = (Caching::on(&cluster.node(0), ""), cluster.node(0).resp());
    client.ask("EVAL_RO return(redis.call('GET','a')) 1 b");
    client.ask("EVAL return(redis.call('GET','c')) 1 d");
    for key in ["a", "b", "c", "d"] {
        writer.ask(&format!("SET {key} 1"));
    }
    assert_eq!(client.all_stale(), ["a", "b", "c"]);
}

#[test]
fn noloop_hides_only_the_clients_own_writes_and_goes_on_tracking_their_keys() {
    let cluster = Cluster::single();
    let (mut client, mut writer) = (Caching::on(&cluster.node(0), "NOLOOP"), cluster.node(0).resp());
    client.ask("MGET a b");
    client.resp.send(b"SET a 1\r\nSET b 1\r\n").unwrap();
    assert_eq!([client.reply(), client.reply(), client.ask("INCR a")], ["OK", "OK", "2"]);
    assert!(client.all_stale().is_empty());
    writer.ask("DEL a");
    assert_eq!(client.all_stale(), ["a"]);

    // The client's own commit deletes the overdue key, unless the node is quicker. Either way it must be told.
    assert_eq!(client.ask("PEXPIRE b 1"), "1");
    until("the key has expired", || {
        ["MULTI", "SET c 1", "EXISTS b", "EXEC"].map(|command| client.ask(command))[3] == "[OK 0]"
    });
    assert_eq!(client.next_stale(), "b");
}

/// The others make the key hot, so that a write would run at its home, and be announced from there after its reply.
#[test]
fn a_clients_own_write_is_invalidated_before_its_reply_and_bundles_are_announced() {
    let cluster = Cluster::start(&["--cache-nodes", "1"]);
    let nodes = cluster.nodes();
    let mut client = Caching::on(&nodes[3], "");
    std::thread::scope(|scope| {
        for mut writer in nodes.iter().cycle().take(8).map(Node::resp) {
            scope.spawn(move || (0..40).for_each(|_| drop(writer.ask("INCR hot"))));
        }
        for _ in 0..20 {
            client.ask("GET hot");
            client.stale.clear();
            client.ask("INCR hot");
            assert!(!client.stale.is_empty());
        }
        // It reads only when it is told to, so it would wait for ever after a change that is not announced.
        while client.ask("GET hot") != "340" {
            client.stale.clear();
            client.next_stale();
        }
    });
}

#[test]
fn a_tracked_read_is_fresh_on_a_connection_that_otherwise_reads_from_the_cache() {
    let cluster = Cluster::start(&["--cache-nodes", "1", "--max-staleness", "10s"]);
    let (member, mut writer) = (cluster.node(3), cluster.node(0).resp());
    let mut client = Caching::on(&member, "OPTIN");
    assert_eq!([client.ask("READONLY"), writer.ask("SET n 0")], ["OK", "OK"]);
    until("an untracked read hits", || {
        client.ask("GET n") == "0" && member.http.metric("gmu_reads_total", "source=\"cache\"") > 0.0
    });
    for read in ["GET n", "GETRANGE n 0 -1"].repeat(20) {
        let count = writer.ask("INCR n");
        assert_eq!([client.ask("CLIENT CACHING YES"), client.ask(read)], ["OK", &count]);
    }
}

#[test]
fn a_client_whose_token_is_withdrawn_hears_of_no_further_key() {
    let cluster = Guarded::start(&[]);
    let [reader, mut probe, mut writer] = ["read-only", "read-only", "read-write"].map(|role| {
        let mut client = cluster.resp(2);
        assert_eq!(client.ask(&format!("AUTH {}", token(role))), "OK");
        client
    });
    assert!(cluster.resp(2).ask("CLIENT TRACKING ON").starts_with("NOAUTH"));
    let mut client = Caching::over(reader, "BCAST");
    assert_eq!(client.stale_after("PING", || drop(writer.ask("SET open 1"))), "open");
    cluster.write("tokens/read-only", "");
    until("the token is withdrawn", || probe.ask("PING").starts_with("NOAUTH"));
    writer.ask("SET secret 1");
    assert!(client.reply().starts_with("NOAUTH") && client.resp.read().is_err());
    assert!(!client.stale.contains(&"secret".to_owned()));
}

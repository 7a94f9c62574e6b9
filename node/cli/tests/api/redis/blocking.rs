//! How blocking commands wait. What they take is compared with Redis in `e2e`.

use std::net::Shutdown;
use std::thread;

use rustix::process::Signal;

use crate::rig::resp::Resp;
use crate::rig::{Cluster, Node, until};

fn blocked(node: &Node) -> f64 {
    node.http.metric("gmu_blocked_clients", "")
}

/// Returns when the client sleeps in the last of the commands.
fn waiting(node: &Node, commands: &str) -> Resp {
    let (before, mut client) = (blocked(node), node.resp());
    client.send(format!("{commands}\r\n").as_bytes()).unwrap();
    until("the client sleeps", || blocked(node) > before);
    client
}

fn a_push_on_any_node_wakes_a_waiter_on_any_other(flags: &[&str]) {
    let cluster = Cluster::start(flags);
    let nodes = cluster.nodes();
    // A ring has every pair of kinds of node.
    for (waiter, pusher) in nodes.iter().zip(nodes.iter().cycle().skip(1)) {
        let key = format!("{}:{}", waiter.name, pusher.name);
        let mut client = waiting(waiter, &format!("READONLY\r\nBLPOP other {key} 0"));
        assert_eq!(pusher.resp().ask(&format!("RPUSH {key} job")), "1");
        assert_eq!([client.hear(), client.hear()], ["OK", &format!("[{key} job]")]);
    }

    // Each try counts as a request. A client of another node measures the time, in which a poll would show.
    let (first, last) = (&nodes[0], &nodes[nodes.len() - 1]);
    let mut client = waiting(last, "BZPOPMIN scores 0");
    let tries = || last.http.metric("gmu_request_duration_seconds_count", "resp");
    let (before, mut other) = (tries(), first.resp());
    assert_eq!([other.ask("ZADD unrelated 1 a"), other.ask("BLPOP nothing 2.5")], ["1", "nil"]);
    assert_eq!(tries(), before);
    assert_eq!(
        [other.eval("return redis.call('ZADD', 'scores', 1, 'a')"), client.hear()],
        ["1", "[scores a 1]"]
    );
    assert_eq!(tries(), before + 1.0);
}

#[test]
fn storage_nodes_and_cache_members_wake_each_other_without_polling() {
    a_push_on_any_node_wakes_a_waiter_on_any_other(&["--cache-nodes", "2"]);
}

#[test]
fn cores_and_vnodes_wake_each_other_without_polling() {
    a_push_on_any_node_wakes_a_waiter_on_any_other(&["--protocol", "ram-dur", "--cache-nodes", "2"]);
}

#[test]
fn waiters_are_served_in_their_order_and_none_that_has_left() {
    let cluster = Cluster::single();
    let (node, mut pusher) = (cluster.node(0), cluster.node(0).resp());
    let [closed, mut half_closed, mut first, mut second, mut third] =
        [(); 5].map(|()| waiting(&node, "BLPOP q 0"));
    half_closed.tell("SET after 1");
    half_closed.0.get_ref().shutdown(Shutdown::Write).unwrap();
    drop(closed);
    until("the node has let them go", || blocked(&node) == 3.0);
    assert_eq!(pusher.ask("RPUSH q a b"), "2");
    assert_eq!([first.hear(), second.hear()], ["[q a]", "[q b]"]);
    assert!(half_closed.read().is_err());
    assert_eq!([pusher.ask("RPUSH q c d"), third.hear()], ["2", "[q c]"]);
    assert_eq!([pusher.ask("LRANGE q 0 -1"), pusher.ask("GET after")], ["[d]", "nil"]);

    // The first is woken for both keys and takes from one, so it must hand the other's wake on.
    let [mut both, mut one] = ["BLPOP x y 0", "BLPOP y 0"].map(|command| waiting(&node, command));
    assert_eq!(["MULTI", "RPUSH y 2", "RPUSH x 1", "EXEC"].map(|command| pusher.ask(command))[3], "[1 1]");
    assert_eq!([both.hear(), one.hear()], ["[x 1]", "[y 2]"]);
}

/// BullMQ ends a worker in this way. The close arrives while the first try waits for the other node.
#[test]
fn a_client_that_stops_sending_during_a_try_hears_nothing() {
    let cluster = Cluster::start(&["--nodes", "2"]);
    let (node, mut observer) = (cluster.node(0), cluster.node(0).resp());
    cluster.node(1).signal(Signal::STOP);
    let mut client = node.resp();
    client.tell("BZPOPMIN nothing 0");
    until("the command has begun", || observer.ask("CLIENT LIST").contains(" flags=b "));
    client.0.get_ref().shutdown(Shutdown::Write).unwrap();
    assert_eq!(client.read().unwrap_err().kind(), std::io::ErrorKind::UnexpectedEof);
    cluster.node(1).signal(Signal::CONT);
}

#[test]
fn a_pipeline_waits_behind_a_blocking_command_and_messages_do_not() {
    let cluster = Cluster::single();
    let (node, mut other) = (cluster.node(0), cluster.node(0).resp());
    let mut client = waiting(
        &node,
        "CLIENT ID\r\nHELLO 3\r\nSUBSCRIBE c\r\nINCR n\r\nBLMOVE q done LEFT LEFT 0\r\nINCR n",
    );
    let earlier = [(); 4].map(|()| client.hear());
    assert_eq!([&earlier[3], &other.ask("GET n")], ["1", "1"]);
    assert_eq!([other.ask("PUBLISH c m"), client.hear()], ["1", "[message c m]"]);
    assert_eq!([other.ask("RPUSH q job"), client.hear(), client.hear()], ["1", "job", "2"]);

    let unblock = |manner| format!("CLIENT UNBLOCK {} {manner}", earlier[0]);
    assert_eq!(other.ask(&unblock("TIMEOUT")), "0");
    for (manner, reply) in [("TIMEOUT", "nil"), ("ERROR", "UNBLOCKED client unblocked via CLIENT UNBLOCK")] {
        client.tell("BRPOP q 0");
        until("the client sleeps", || blocked(&node) == 1.0);
        assert_eq!([other.ask(&unblock(manner)), client.hear()], ["1", reply]);
    }
    assert_eq!(["MULTI", "BLPOP q 0", "EXEC"].map(|command| client.ask(command))[2], "[nil]");
}

#[test]
fn an_entry_wakes_every_reader_of_its_stream_and_one_consumer_of_each_group() {
    let cluster = Cluster::start(&["--nodes", "2"]);
    let (node, mut writer) = (cluster.node(0), cluster.node(1).resp());
    assert_eq!(writer.ask("XADD s 1-0 old entry"), "1-0");
    assert!(["a", "b"].iter().all(|group| writer.ask(&format!("XGROUP CREATE s {group} $")) == "OK"));
    let mut readers = [(); 2].map(|()| waiting(&node, "XREAD BLOCK 0 STREAMS s $"));
    let [mut first, mut second, mut other_group] = ["a 1", "a 2", "b 1"]
        .map(|who| waiting(&node, &format!("XREADGROUP GROUP {who} BLOCK 0 STREAMS s >")));
    assert_eq!(writer.ask("XADD s 2-0 new entry"), "2-0");
    for client in readers.iter_mut().chain([&mut first, &mut other_group]) {
        assert_eq!(client.hear(), "[[s [[2-0 [new entry]]]]]");
    }
    // A write through another port is announced too.
    assert!(cluster.node(1).http.send("DELETE", "/v1/kv/s", &[], b"").status < 300);
    let refusal = second.hear();
    assert!(refusal.starts_with("NOGROUP"), "{refusal}");
}

#[test]
fn a_value_that_replaces_a_stream_ends_the_wait_of_its_groups_and_not_of_its_readers() {
    let cluster = Cluster::start(&["--nodes", "2"]);
    let (node, mut writer) = (cluster.node(0), cluster.node(1).resp());
    assert_eq!(writer.ask("RPUSH list element"), "1");
    for (round, replacement) in ["SET s text", "RENAME list s"].into_iter().enumerate() {
        assert_eq!(writer.ask("XGROUP CREATE s g $ MKSTREAM"), "OK");
        let mut reader = waiting(&node, "XREAD BLOCK 0 STREAMS s other $ $");
        let consumers =
            ["a", "b"].map(|who| waiting(&node, &format!("XREADGROUP GROUP g {who} BLOCK 0 STREAMS s >")));
        assert_eq!(writer.ask(replacement), "OK");
        for mut consumer in consumers {
            let refusal = consumer.hear();
            assert!(refusal.starts_with("WRONGTYPE"), "{refusal}");
        }
        // The reader's next try meets the value of the other type, and must still find this entry.
        let id = writer.ask(&format!("XADD other 1-{round} new entry"));
        assert_eq!(reader.hear(), format!("[[other [[{id} [new entry]]]]]"));
        let refusal = writer.ask("XREAD BLOCK 0 STREAMS s 0");
        assert!(refusal.starts_with("WRONGTYPE"), "{refusal}");
        assert_eq!(writer.ask("DEL s"), "1");
    }
}

#[test]
fn busy_workers_on_all_nodes_take_each_job_once() {
    let cluster = Cluster::start(&["--cache-nodes", "1"]);
    let nodes = cluster.nodes();
    let mut taken = thread::scope(|scope| {
        let workers = Vec::from_iter(nodes.iter().cycle().take(12).map(|node| {
            let mut client = node.resp();
            scope.spawn(move || Vec::from_iter((0..25).map(|_| client.ask("BRPOP jobs 0"))))
        }));
        for (place, mut client) in nodes.iter().map(|node| node.resp()).enumerate() {
            scope.spawn(move || (0..75).for_each(|n| drop(client.ask(&format!("LPUSH jobs {place}{n:02}")))));
        }
        Vec::from_iter(workers.into_iter().flat_map(|worker| worker.join().unwrap()))
    });
    taken.sort();
    let pushed = (0..4).flat_map(|place| (0..75).map(move |n| format!("[jobs {place}{n:02}]")));
    assert_eq!(taken, Vec::from_iter(pushed));
}

/// The keys are on all nodes, and a node may be the cache member's hub.
#[test]
fn waiters_ride_through_a_kill_and_a_node_that_stops_lets_its_own_go() {
    let cluster = Cluster::start(&["--cache-nodes", "1", "--restart-delay", "never"]);
    let nodes = cluster.nodes();
    let mut waiters = Vec::from_iter((0..12).map(|n| waiting(&nodes[n % 2 * 3], &format!("BLPOP q{n} 0"))));
    let mut left_behind = waiting(&nodes[2], "BLPOP kept 0");
    nodes[1].signal(Signal::KILL);
    let mut pusher = nodes[2].resp();
    for (n, waiter) in waiters.iter_mut().enumerate() {
        assert_eq!([pusher.ask(&format!("RPUSH q{n} job")), waiter.hear()], ["1", &format!("[q{n} job]")]);
    }
    nodes[2].signal(Signal::TERM);
    assert_eq!(left_behind.read().unwrap_err().kind(), std::io::ErrorKind::UnexpectedEof);
}

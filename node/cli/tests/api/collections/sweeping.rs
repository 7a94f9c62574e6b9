//! The pages of a dropped collection go, and those of a live one stay.

use gmu_client::backup::Rows;
use gmu_proto::backup::CopyRequest;
use rustix::process::Signal;
use serde_json::json;

use super::{PAGED, TYPES, contents, fill, fill_all};
use crate::rig::resp::Resp;
use crate::rig::{Cluster, Http, eventually, until};

fn sum(nodes: &[Http], metric: &str, label: &str) -> f64 {
    nodes.iter().map(|node| node.metric(metric, label)).sum()
}

fn addresses(cluster: &Cluster) -> Vec<Http> {
    cluster.nodes().into_iter().map(|node| node.http).collect()
}

fn swept(nodes: &[Http]) -> f64 {
    sum(nodes, "gmu_swept_collections_total", "")
}

/// Under RAM-DUR this metric is always zero.
fn wait_until_empty(nodes: &[Http]) {
    until("no page is left", || sum(nodes, "gmu_memory_bytes", "\"data\"") == 0.0);
}

/// Stored scripts are data too.
fn flush(client: &mut Resp) {
    assert_eq!(["SCRIPT FLUSH", "FLUSHALL"].map(|command| client.ask(command)), ["OK"; 2]);
}

/// Each element takes a page.
fn push_pages(client: &mut Resp, key: &str, pages: usize) -> String {
    let element = "x".repeat(1100);
    client.call(&[vec!["RPUSH", key], vec![&element; pages]].concat()).to_string()
}

#[test]
fn every_way_to_drop_a_collection_frees_its_pages_and_no_others() {
    for protocol in ["gmu", "score", "ram-dur"] {
        let cluster = Cluster::start(&["--protocol", protocol]);
        let (mut client, nodes) = (cluster.node(0).resp(), addresses(&cluster));
        fill(&mut client, "zset", "first name", PAGED);
        assert_eq!(client.call(&["RENAME", "first name", "renamed"]).to_string(), "OK");
        fill(&mut client, "hash", "live", PAGED);
        let before = ["renamed", "live"].map(|key| contents(&mut client, key));

        for (key, (r#type, _)) in ["deleted", "expired", "set", "put", "target"].into_iter().zip(TYPES) {
            fill(&mut client, r#type, key, PAGED);
        }
        fill(&mut client, "list", "replaced", PAGED);
        for command in [
            "DEL deleted",
            "PEXPIRE expired 1",
            "SET set text",
            "RENAME renamed target",
            "RENAME target renamed",
        ] {
            assert!(matches!(client.ask(command).as_str(), "1" | "OK"), "{command}");
        }
        cluster.node(1).http.put("/v1/kv/put", "text").text();
        let push = |key| format!("for i = 1, 9 do redis.call('RPUSH', '{key}', string.rep('x', 1000)) end");
        assert_eq!(client.eval(&format!("redis.call('DEL', 'replaced') {} return 1", push("replaced"))), "1");
        assert_eq!(client.eval(&format!("{} return redis.call('DEL', 'temporary')", push("temporary"))), "1");
        until("the orphans are swept", || swept(&nodes) == 7.0);
        assert!(["renamed", "live"].map(|key| contents(&mut client, key)) == before, "{protocol}");
        assert_eq!(client.call(&["LRANGE", "replaced", "0", "-1"]).items().len(), 9);
        assert_eq!(client.ask("DBSIZE"), "5");
        assert_eq!(cluster.node(2).gmu(&["scan"]).text().lines().count(), 5);
        let copies = if protocol == "ram-dur" { 3.0 } else { 2.0 };
        until("only the users' keys are counted", || sum(&nodes, "gmu_keys", "") == 5.0 * copies);

        flush(&mut client);
        until("the flushed ones are swept", || swept(&nodes) == 10.0);
        wait_until_empty(&nodes);
    }
}

/// The other replicas have dropped their hints, since the sweep was not theirs. So they must search.
#[test]
fn another_node_finishes_the_sweep_of_one_that_was_killed() {
    for protocol in ["gmu", "ram-dur"] {
        let cluster = Cluster::start(&["--protocol", protocol, "--restart-delay", "never"]);
        let (mut client, mut nodes) = (cluster.node(0).resp(), addresses(&cluster));
        assert_eq!(push_pages(&mut client, "{one}large", 3000), "3000");
        let form = format!("1100:{},", "x".repeat(1100)).repeat(2);
        let put =
            |number| json!({"op": "put", "key": format!("{{one}}{number}"), "value": form, "type": "list"});
        for first in (0..600).step_by(200) {
            nodes[0].txn(&json!({"then": Vec::from_iter((first..first + 200).map(put))})).text();
        }
        flush(&mut client);
        let sweeper = eventually("the sweep has begun", || {
            nodes.iter().position(|node| node.metric("gmu_swept_pages_total", "") > 0.0)
        });
        cluster.node(sweeper).signal(Signal::KILL);
        nodes.remove(sweeper);
        until("another node sweeps", || swept(&nodes) > 0.0);
        wait_until_empty(&nodes);
    }
}

#[test]
fn deleting_a_collection_makes_room_on_a_full_node() {
    let cluster = Cluster::start(&["--nodes", "1", "--memory-limit", "128Mi", "--durability", "none"]);
    let (mut client, nodes) = (cluster.node(0).resp(), addresses(&cluster));
    let refusal =
        (0..128).map(|_| push_pages(&mut client, "list", 1000)).find(|reply| reply.parse::<u32>().is_err());
    assert!(refusal.is_some_and(|refusal| refusal.starts_with("OOM")));
    let pages: f64 = client.ask("LLEN list").parse().unwrap();
    assert_eq!(client.ask("DEL list"), "1");
    wait_until_empty(&nodes);
    until("every page is counted", || sum(&nodes, "gmu_swept_pages_total", "") >= pages);
    assert_eq!(push_pages(&mut client, "list", 1000), "1000");
}

#[test]
fn collections_outlast_a_restart_and_moves_and_are_read_through_a_cache_member() {
    let mut cluster = Cluster::start(&["--nodes", "2", "--cache-nodes", "1"]);
    let keys = fill_all(&mut cluster.node(0).resp());
    let all_at = |mut client: Resp| Vec::from_iter(keys.iter().map(|(key, ..)| contents(&mut client, key)));
    let (before, export) =
        (all_at(cluster.node(0).resp()), cluster.node(0).gmu(&["export"]).text().to_owned());
    let check = |cluster: &Cluster| {
        cluster.wait_until_whole();
        for node in cluster.nodes() {
            assert!(all_at(node.resp()) == before && node.gmu(&["export"]).text() == export, "{}", node.name);
        }
    };
    check(&cluster);
    cluster.stop(Signal::INT);
    cluster.resume(&[]);
    for count in ["4", "2"] {
        cluster.dev(&["scale", count]).text();
        check(&cluster);
    }
    flush(&mut cluster.node(2).resp());
    wait_until_empty(&addresses(&cluster));
}

/// A restore may store the pages of a collection long before its header.
#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_swept_while_a_restore_is_under_way() {
    let (old, new) = (Cluster::single(), Cluster::single());
    let (from, to, mut client) = (Rows(old.client().await), Rows(new.client().await), new.node(0).resp());
    fill(&mut old.node(0).resp(), "list", "list", PAGED);
    let partition = gmu_engine::Key::new(b"list").unwrap().partition().0.into();
    let mut pages = from.copy(&CopyRequest { partition, ..Default::default() }).await.unwrap().rows;
    let header = pages.remove(0);

    client.ask("SET gmu:restoring here");
    to.load(pages, 7).await.unwrap();
    push_pages(&mut client, "dropped", 9);
    client.ask("DEL dropped");
    // Nothing shows that the sweeper has looked, so it gets the time for five looks.
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    to.load(vec![header], 7).await.unwrap();
    client.ask("DEL gmu:restoring");
    until("the dropped list is swept", || swept(&addresses(&new)) == 1.0);
    assert!(contents(&mut client, "list") == contents(&mut old.node(0).resp(), "list"));
}

//! What tracking refuses, and how it keeps to its memory.

use std::collections::BTreeSet;

use super::{Caching, EVERYTHING};
use crate::rig::{Cluster, until};

/// A command on so many different keys of 4,000 bytes, each followed by `after`.
fn on_long_keys(command: &str, numbers: std::ops::Range<usize>, after: &str) -> String {
    numbers.fold(command.to_owned(), |line, number| format!("{line} {number:04000}{after}"))
}

/// The node has room for 16.5 MiB of tracked keys, which is about 4,250 of these.
#[test]
fn a_key_that_is_evicted_from_the_full_table_is_invalidated() {
    let cluster = Cluster::start(&["--nodes", "1", "--memory-limit", "512Mi"]);
    let node = cluster.node(0);
    let mut client = Caching::on(&node, "");
    for first in (0..5000).step_by(10) {
        assert_eq!(client.ask(&on_long_keys("EXISTS", first..first + 10, "")), "0");
    }
    let (evicted, tracked) =
        (BTreeSet::from_iter(client.all_stale()), node.http.metric("gmu_tracked_keys", ""));
    assert!((4000.0..4500.0).contains(&tracked), "{tracked}");
    assert_eq!(evicted.len() as f64, 5000.0 - tracked);
    assert_eq!(node.http.metric("gmu_tracking_invalidations_total", ""), evicted.len() as f64);

    assert_eq!(node.http.metric("gmu_tracking_clients", ""), 1.0);
    assert_eq!(client.ask("RESET"), "RESET");
    until("the table is empty", || node.http.metric("gmu_tracked_keys", "") == 0.0);
    assert_eq!(node.http.metric("gmu_tracking_clients", ""), 0.0);
}

#[test]
fn a_client_that_does_not_read_holds_up_no_write_and_is_then_told_to_drop_everything() {
    let cluster = Cluster::start(&["--nodes", "1", "--durability", "none", "--memory-limit", "512Mi"]);
    let (node, mut writer) = (cluster.node(0), cluster.node(0).resp());
    let mut client = Caching::on(&node, "BCAST");
    let write = on_long_keys("MSET", 0..100, " v");
    // That is 48 MB of keys. The node keeps 33 MiB, and the sockets hold a few more.
    (0..120).for_each(|_| assert_eq!(writer.ask(&write), "OK"));
    assert_eq!(writer.ask("SET last 1"), "OK");
    let stale =
        Vec::from_iter(std::iter::repeat_with(|| client.next_stale()).take_while(|key| key != "last"));
    assert!(stale.len() < 5000 && stale.iter().any(|key| key == EVERYTHING), "{} keys", stale.len());
    assert!(node.http.metric("gmu_tracking_flushes_total", "") > 0.0);
}

#[test]
fn too_many_prefixes_and_tracking_in_a_multi_are_refused() {
    let cluster = Cluster::single();
    let mut client = cluster.node(0).resp();
    let many = String::from_iter((0..257).map(|number| format!(" PREFIX {number}:")));
    for prefixes in [many, format!(" PREFIX {}", "p".repeat(16_385))] {
        let refusal = client.ask(&format!("CLIENT TRACKING ON BCAST{prefixes}"));
        assert!(refusal.contains("at most 256 prefixes, of 16384 bytes"), "{refusal}");
    }
    assert_eq!(
        ["MULTI", "CLIENT TRACKING ON"].map(|command| client.ask(command)),
        ["OK", "ERR CLIENT TRACKING inside MULTI is not allowed"]
    );
    assert!(client.ask("EXEC").starts_with("EXECABORT"));
    assert_eq!(client.ask("CLIENT GETREDIR"), "-1");
}

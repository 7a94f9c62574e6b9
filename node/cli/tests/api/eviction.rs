//! A cluster as a cache. The simulator has the rules of eviction.

use crate::rig::{Cluster, until};

/// Each node has 16 MiB for data, so three with two copies hold about 780 of the values.
const FLAGS: [&str; 6] = ["--memory-limit", "128Mi", "--durability", "none", "--eviction", "all"];
const CAPACITY: usize = 780;

#[test]
fn ten_times_the_memory_is_written_with_no_error_and_a_hot_tenth_stays() {
    let cluster = Cluster::start(&FLAGS);
    let (mut writer, mut reader, value) =
        (cluster.node(0).resp(), cluster.node(1).resp(), "v".repeat(32_000));
    let hot = Vec::from_iter((0..CAPACITY / 10).map(|number| format!("hot{number}")));
    hot.iter().for_each(|key| assert_eq!(writer.call(&["SET", key, &value]).to_string(), "OK"));
    for number in 0..10 * CAPACITY {
        assert_eq!(writer.call(&["SET", &number.to_string(), &value]).to_string(), "OK");
        assert_eq!(
            reader.ask(&format!("STRLEN {}", hot[number % hot.len()])),
            "32000",
            "after {number} writes"
        );
    }
    let evicted: f64 =
        cluster.nodes().iter().map(|node| node.http.metric("gmu_evicted_keys_total", "")).sum();
    assert!(evicted > 8.0 * CAPACITY as f64 && writer.ask("INFO memory").contains("allkeys-lru"));
}

#[test]
fn large_collections_are_evicted_a_few_at_a_time() {
    let cluster = Cluster::start(&[&FLAGS[..], &["--nodes", "1"]].concat());
    let (mut client, elements) = (cluster.node(0).resp(), format!(" {}", "e".repeat(500)).repeat(1000));
    for number in 0..40 {
        assert_eq!(client.ask(&format!("RPUSH {number}{elements}")), "1000");
    }
    until("the pages are swept", || cluster.node(0).http.metric("gmu_memory_bytes", "data") < 14e6);
    let left: usize = client.ask("DBSIZE").parse().unwrap();
    assert!((14..30).contains(&left) && client.ask("LLEN 39") == "1000", "{left}");
}

/// The operator relies on this when it lets such a cluster shrink.
#[test]
fn a_full_cache_can_lose_a_member_since_the_others_evict_to_take_its_partitions() {
    let cluster = Cluster::start(&FLAGS);
    let (mut client, value) = (cluster.node(0).resp(), "v".repeat(32_000));
    for number in 0..CAPACITY {
        assert_eq!(client.call(&["SET", &number.to_string(), &value]).to_string(), "OK");
    }
    cluster.dev(&["scale", "2"]).text();
    cluster.wait_until_whole();
    let left: usize = client.ask("DBSIZE").parse().unwrap();
    assert!(cluster.nodes().len() == 2 && (CAPACITY / 3..CAPACITY * 2 / 3).contains(&left), "{left}");
}

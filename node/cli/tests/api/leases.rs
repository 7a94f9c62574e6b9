//! Read leases: default reads hit the cache, and never miss a write.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use rustix::process::Signal;

use crate::rig::{Cluster, Node, until};

/// The ordinal of the first cache member, in a cluster of three nodes.
const CACHE: usize = 3;

fn misses(node: &Node) -> f64 {
    node.http.metric("gmu_reads_total", r#"source="remote""#)
}

/// Repeats a read until the cache has served all of it.
fn warm(node: &Node, what: &str, mut read: impl FnMut()) {
    let hits = || node.http.metric("gmu_cache_hits_total", r#"level="fresh""#);
    until(&format!("{what} hits"), || {
        let before = (hits(), misses(node));
        read();
        hits() > before.0 && misses(node) == before.1
    });
}

fn total(cluster: &Cluster, name: &str) -> f64 {
    cluster.nodes()[..CACHE].iter().map(|node| node.http.metric(name, "")).sum()
}

#[test]
fn every_front_end_and_kind_of_read_hits_and_then_sees_the_next_write() {
    let cluster = Cluster::start(&["--cache-nodes", "1"]);
    let (cache, mut writer) = (cluster.node(CACHE), cluster.node(0).resp());
    let mut reader = cache.resp();
    for value in ["1", "2"] {
        assert_eq!(writer.ask(&format!("MSET a {value} b {value} next a")), "OK");
        // Enough fields for several pages.
        let fields = String::from_iter((0..600).map(|field| format!(" f{field} {value}")));
        writer.ask(&format!("HSET large{fields}"));
        writer.ask(&format!("ZADD scores {value} member"));
        for command in ["GET a", "HGET large f300", "ZSCORE scores member"] {
            warm(&cache, command, || assert_eq!(reader.ask(command), value));
        }
        warm(&cache, "MGET", || assert_eq!(reader.ask("MGET a b"), format!("[{value} {value}]")));
        warm(&cache, "a missing key", || assert_eq!(reader.ask("EXISTS nothing"), "0"));
        warm(&cache, "MULTI", || {
            let replies = ["MULTI", "GET a", "GET b", "EXEC"].map(|command| reader.ask(command));
            assert_eq!(replies[3], format!("[{value} {value}]"));
        });
        let script = "return redis.call('GET', redis.call('GET', 'next'))";
        warm(&cache, "a script", || assert_eq!(reader.eval(script), value));
        warm(&cache, "HTTP", || assert_eq!(cache.http.get("/v1/kv/b").text(), value));
        warm(&cache, "gRPC", || assert_eq!(cache.gmu(&["get", "b"]).text().trim(), value));
    }
    assert!(total(&cluster, "gmu_leases_revoked_total") >= 4.0 && total(&cluster, "gmu_leases") >= 4.0);
    assert_eq!(cache.http.metric("gmu_cache_misses_total", ""), misses(&cache));
    let status = cache.gmu(&["status"]).text().to_owned() + cluster.node(0).gmu(&["status"]).text();
    assert!([" fresh\n", " not cached, ", " revoked, "].iter().all(|it| status.contains(it)), "{status}");
}

/// The writer waits until each reader has hit, so that every write finds leases to revoke.
#[test]
fn no_reader_on_any_node_misses_an_acknowledged_write_or_sees_half_of_one() {
    for protocol in ["gmu", "score"] {
        let flags = ["--cache-nodes", "1", "--replication-factor", "1", "--protocol", protocol];
        let (cluster, acknowledged) = (Cluster::start(&flags), AtomicU64::new(0));
        let (mut writer, reads) = (cluster.node(0).resp(), [(); 4].map(|()| AtomicU64::new(0)));
        assert_eq!(writer.ask("MSET x 0 y 0 z 0"), "OK");
        thread::scope(|scope| {
            let readers = cluster.nodes().into_iter().zip(&reads).map(|(node, reads)| {
                let (mut reader, acknowledged) = (node.resp(), &acknowledged);
                scope.spawn(move || {
                    while let least @ ..30 = acknowledged.load(SeqCst) {
                        let seen = reader
                            .eval("return {redis.call('GET', 'x'), unpack(redis.call('MGET', 'y', 'z'))}");
                        assert!(
                            (least..=30).any(|it| seen == format!("[{it} {it} {it}]")),
                            "{seen} after {least}"
                        );
                        reads.fetch_add(1, SeqCst);
                    }
                })
            });
            let readers = Vec::from_iter(readers);
            for value in 1..=30 {
                reads.iter().for_each(|reads| reads.store(0, SeqCst));
                until("each reader has read often", || {
                    reads.iter().zip(&readers).all(|(reads, it)| reads.load(SeqCst) > 8 || it.is_finished())
                });
                assert_eq!(writer.ask(&format!("MSET x {value} y {value} z {value}")), "OK");
                acknowledged.store(value, SeqCst);
            }
        });
        assert!(total(&cluster, "gmu_leases_revoked_total") > 0.0);
    }
}

#[test]
fn a_cache_member_that_hangs_loses_its_leases_and_one_that_stops_gives_them_back() {
    let cluster = Cluster::start(&["--cache-nodes", "1", "--restart-delay", "never"]);
    let (cache, mut writer) = (cluster.node(CACHE), cluster.node(0).resp());
    let mut reader = cache.resp();
    warm(&cache, "GET", || assert_eq!(reader.ask("EXISTS session"), "0"));
    cache.signal(Signal::STOP);
    assert_eq!(writer.ask("SET session open"), "OK");
    // The command waits in its socket, ahead of the revocation or behind it.
    reader.tell("GET session");
    cache.signal(Signal::CONT);
    assert_eq!(reader.hear(), "open");

    warm(&cache, "GET", || assert_eq!(reader.ask("GET session"), "open"));
    let revoked = total(&cluster, "gmu_leases_revoked_total");
    cache.signal(Signal::TERM);
    until("the member has ended", || cache.http.try_get("/metrics").is_none());
    assert_eq!(writer.ask("DEL session"), "1");
    assert_eq!(total(&cluster, "gmu_leases_revoked_total"), revoked);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_application_holds_none_and_the_status_says_why_a_cluster_has_none() {
    let mut cluster = Cluster::start(&[]);
    let client = cluster.client().await.with_cache(1 << 20);
    until("the client's cache is ready", || client.cache_status().is_some_and(|status| status.ready));
    for _ in 0..5 {
        client.get_many((0..30).map(|number| format!("key {number}"))).await.unwrap();
    }
    assert_eq!(total(&cluster, "gmu_leases_granted_total"), 0.0);

    cluster.stop(Signal::INT);
    cluster.resume(&["--leases=false"]);
    let node = cluster.node(0);
    (0..100).for_each(|number| assert_eq!(node.resp().ask(&format!("EXISTS key{}", number % 20)), "0"));
    assert_eq!(node.http.metric("gmu_cache_hits_total", ""), 0.0);
    assert!(node.gmu(&["status"]).text().contains("leases      none: the settings turn them off"));
}

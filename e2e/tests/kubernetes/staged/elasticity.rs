//! A cluster that follows its data, and clients that follow the cluster. The clients are redis-py, with its defaults.

use std::thread;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::harness::{Cluster, Namespace, eventually, expect, figure, operator, redis_py, throughout};

/// The size of the values that `fill.py` writes.
const VALUE_BYTES: u64 = 16 << 10;
const FILL_BYTES_PER_SECOND: u64 = 1 << 20;

fn await_url(cluster: &Cluster) -> String {
    let url = cluster.secret("user-admin", "uri");
    eventually("the Service to answer", || redis_py("command.py", &[&url, "PING"]).attempt());
    url
}

/// Each size that the operator has chosen, and the highest fullness that it has seen.
struct Course<'a> {
    cluster: &'a Cluster<'a>,
    sizes: Vec<i32>,
    fullest: i32,
}

impl Course<'_> {
    /// Gives the present size.
    fn note(&mut self) -> Result<i32, String> {
        let status = self.cluster.status()?;
        self.sizes.extend(status.desired_replicas);
        self.sizes.dedup();
        self.fullest = self.fullest.max(status.memory_percent.unwrap_or(0));
        Ok(status.replicas)
    }
}

#[test]
#[ignore = "takes seven minutes: run e2e/kubernetes --ignored"]
fn o25_a_cluster_grows_to_three_times_its_room_and_shrinks_when_it_is_emptied() {
    let namespace = Namespace::alone("elastic");
    let cluster = namespace.start(json!({
        "resources": {"requests": {"cpu": "100m"}, "limits": {"memory": "160Mi"}},
        "autoscaling": {"maxReplicas": 16, "shrinkAfter": "30s"},
    }));
    let (url, mut course) =
        (await_url(&cluster), Course { cluster: &cluster, sizes: Vec::new(), fullest: 0 });
    // Three nodes hold two copies of each key.
    let first_room = cluster.node_status(0).unwrap().memory.data_limit_bytes * 3 / 2;
    let keys = (3 * first_room / VALUE_BYTES).to_string();

    let fill = redis_py("fill.py", &[&url, &keys, &FILL_BYTES_PER_SECOND.to_string()]);
    let filling = thread::spawn(|| fill.attempt());
    while !filling.is_finished() {
        throughout(Duration::from_secs(1), "there is a status", || course.note().map(drop));
    }
    filling.join().unwrap().unwrap_or_else(|error| panic!("after {:?}: {error}", course.sizes));
    let full = cluster.await_ready();
    drop(operator::stop());
    operator::leader();
    throughout(Duration::from_secs(45), "the size stays", || {
        course.note().and_then(|size| expect(size == full.replicas, size))
    });
    let (grown, settled) = (std::mem::take(&mut course.sizes), cluster.await_ready().memory_percent);
    let peak = course.fullest;
    figure("filling", format!("{keys} keys, sizes {grown:?}, at most {peak}% full, then {settled:?}%"));
    assert!(grown.is_sorted(), "{grown:?}");

    let emptied = Instant::now();
    redis_py("command.py", &[&url, "FLUSHALL"]).succeeds();
    for size in (3..full.replicas).rev() {
        eventually("a member to leave", || course.note().and_then(|now| expect(now <= size, now)));
    }
    cluster.await_members(3);
    cluster.await_volumes(3);
    figure("emptying", format!("sizes {:?} in {:.0?}", course.sizes, emptied.elapsed()));
    assert!(course.sizes.iter().rev().is_sorted(), "{:?}", course.sizes);
    assert_eq!(namespace.field("gmucluster/demo", "{.metadata.generation}").unwrap(), "1");
}

fn increments(cluster: &Cluster, pods: usize) -> Vec<f64> {
    let of_pod = |ordinal| cluster.metric_of(ordinal, "gmu_redis_commands_total", &["incr"]).unwrap();
    (0..pods).map(of_pod).collect()
}

/// How far the pod that is furthest from the mean is from it, over ten seconds.
fn unevenness(cluster: &Cluster, pods: usize) -> (f64, Vec<f64>) {
    let before = increments(cluster, pods);
    thread::sleep(Duration::from_secs(10));
    let served =
        Vec::from_iter(increments(cluster, pods).iter().zip(before).map(|(after, before)| after - before));
    let mean = served.iter().sum::<f64>() / pods as f64;
    assert!(mean > 0.0, "the clients have stopped");
    (served.iter().map(|count| (count / mean - 1.0).abs()).fold(0.0, f64::max), served)
}

#[test]
#[ignore = "takes three minutes: run e2e/kubernetes --ignored"]
fn o22_pooled_clients_spread_over_new_pods_with_no_error_and_no_write_applied_twice() {
    let namespace = Namespace::alone("spread");
    let cluster = namespace.start(json!({"service": {"rebalanceConnections": true}}));
    let folder = tempfile::tempdir().unwrap();
    let stop = folder.path().join("stop");
    let count = redis_py("count.py", &[&await_url(&cluster), &stop.to_string_lossy()]);
    let counting = thread::spawn(|| count.attempt());
    figure("3 pods", format!("requests {:?}", unevenness(&cluster, 3).1));

    let began = Instant::now();
    cluster.scale(6);
    cluster.await_members(6);
    let mut furthest = f64::INFINITY;
    while began.elapsed() < Duration::from_secs(110) && !counting.is_finished() {
        let served;
        (furthest, served) = unevenness(&cluster, 6);
        figure(
            "6 pods",
            format!("after {:.0?}, requests {served:?}, {:.0}% off", began.elapsed(), furthest * 100.0),
        );
    }
    std::fs::write(stop, "").unwrap();
    let total = counting.join().unwrap().unwrap_or_else(|error| panic!("{error}"));
    let moved = cluster.metric("gmu_moved_connections_total", &[]).unwrap();
    figure("6 pods", format!("{} increments, {moved} connections moved", total.trim()));
    assert!(furthest <= 0.3, "a pod is {:.0}% off the mean", furthest * 100.0);
}

//! Rolling restarts, and changes that go wrong.

use std::time::Duration;

use k8s_openapi::api::core::v1::Pod;
use serde_json::{Value, json};

use crate::harness::{
    Cluster, Dataset, Downtime, Load, Namespace, Processes, eventually, expect, throughout,
};

#[test]
fn o06_a_bad_image_heals_when_it_is_reverted() {
    let bad = json!({"image": "localhost/gmu:missing", "imagePullPolicy": "Never"});
    let good = json!({"image": null, "imagePullPolicy": null});
    break_and_revert("bad-image", bad, good, "ErrImageNeverPull");
}

#[test]
fn o06_an_unschedulable_request_heals_when_it_is_reverted() {
    let bad = json!({"resources": {"requests": {"cpu": "100000"}}});
    break_and_revert("unschedulable", bad, json!({"resources": null}), "Unschedulable");
}

fn break_and_revert(name: &str, bad: Value, good: Value, symptom: &str) {
    let namespace = Namespace::shared(name);
    let cluster = namespace.start(json!({}));
    let (processes, downtime) = (Processes::of(&cluster), Downtime::record(&cluster));
    let load = Load::start(&cluster);

    cluster.patch(bad).succeeds();
    let shows_symptom = |pod: &Pod| json!(pod.status).to_string().contains(symptom);
    let one_is_stuck = || expect(cluster.pods()?.iter().any(shows_symptom), "no pod shows it");
    eventually(symptom, one_is_stuck);
    throughout(Duration::from_secs(3), "the upgrade stands still", one_is_stuck);
    load.await_progress();

    cluster.patch(good).succeeds();
    cluster.await_members(3);
    load.finish(name).assert_no_failure();
    downtime.assert_one_pod_at_a_time();
    assert_eq!(processes.restarted(&cluster), ["demo-2"]);
}

#[test]
fn o10_evictions_back_to_back_take_one_pod_at_a_time_also_during_a_rollout() {
    let namespace = Namespace::shared("evictions");
    let cluster = namespace.start(json!({}));
    let dataset = Dataset::write(&cluster, 2000);
    let (downtime, load) = (Downtime::record(&cluster), Load::start(&cluster));

    (0..3).for_each(|ordinal| evict(&cluster, ordinal));
    cluster.restart();
    (0..3).for_each(|ordinal| evict(&cluster, ordinal));

    assert_eq!(cluster.await_ready().updated_replicas, 3);
    load.finish("evictions").assert_no_failure();
    downtime.assert_one_pod_at_a_time();
    dataset.assert_stored(&cluster);
}

/// Asks until the disruption budget agrees, as `kubectl drain` does.
fn evict(cluster: &Cluster, ordinal: usize) {
    let pod = cluster.pod(ordinal);
    let url = format!("/api/v1/namespaces/{}/pods/{pod}/eviction", cluster.namespace.name);
    let eviction = json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}});
    eventually(&format!("the eviction of {pod}"), || {
        cluster.namespace.kubectl(&["create", "--raw", &url, "--filename=-"]).input(&eviction).attempt()
    });
}

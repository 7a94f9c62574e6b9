//! Restarts, the disruption budget, volumes and settings.

use k8s_openapi::jiff::SignedDuration;
use serde_json::json;

use super::{World, check, describe};
use crate::observe::Phase;

fn upgrade(world: &mut World) -> &mut World {
    world.edit("image", "gmu:2").pass_image_check().prepare()
}

fn keep_one_copy(world: &mut World) -> &mut World {
    world.edit("replicationFactor", 1).edit("durability", "None")
}

/// The first pod has been restarted, and runs but is not ready.
fn rejoin(world: &mut World) -> &mut World {
    upgrade(world).operate().turn().turn().operate()
}

#[test]
#[rustfmt::skip]
fn o5_o10_a_ready_pod_restarts_only_when_nothing_else_is_amiss() {
    check(3, &[
        ("the StatefulSet still has the old template",
            |w| _ = w.edit("image", "gmu:2").pass_image_check(),
            "nothing"),
        ("its controller has not seen the new one",
            |w| upgrade(w).set().acknowledged = false,
            "nothing"),
        ("all is well",
            |w| _ = upgrade(w),
            "Evict(2)"),
        ("the first pod is stopping",
            |w| _ = upgrade(w).operate(),
            "nothing"),
        ("its rejoin is slow",
            |w| rejoin(w).observed.now += SignedDuration::from_hours(1),
            "nothing"),
        ("it is back",
            |w| _ = rejoin(w).turn(),
            "Evict(1)"),
        ("it is ready, but copies are missing",
            |w| rejoin(w).turn().summary().under_replicated = 1,
            "nothing"),
        ("someone else has evicted a pod",
            |w| _ = upgrade(w).fail(0, Phase::Terminating),
            "nothing"),
        ("a pod is missing",
            |w| _ = upgrade(w).observed.pods.remove(&0),
            "nothing"),
        ("the summary is of an earlier intent",
            |w| upgrade(w).summary().revision -= 1,
            "nothing"),
        ("there is no summary",
            |w| upgrade(w).observed.summary = None,
            "nothing"),
        ("a draining member is passed over",
            |w| _ = upgrade(w.edit("replicas", 2).operate().operate().turn()),
            "Evict(1)"),
        ("the only copy is on disk",
            |w| _ = upgrade(w.edit("replicationFactor", 1).settle()),
            "Evict(2)"),
        ("the only copy is in memory",
            |w| _ = upgrade(keep_one_copy(w).settle()),
            "held: RestartLosesData"),
    ]);
}

#[test]
#[rustfmt::skip]
fn o6_a_broken_pod_does_not_wait_its_turn() {
    check(3, &[
        ("the change is reverted",
            |w| _ = upgrade(w).operate().turn().edit("image", "gmu:1").prepare(),
            "Replace(2)"),
        ("the change is reverted, and its pod runs but is not ready",
            |w| _ = rejoin(w).edit("image", "gmu:1").prepare(),
            "Replace(2)"),
        ("every pod is broken",
            |w| _ = upgrade(w).fail(0, Phase::Waiting).fail(1, Phase::Waiting).fail(2, Phase::Unready),
            "Replace(0); Replace(1); Replace(2)"),
        ("an old pod falters while the new settings have one down",
            |w| _ = rejoin(w).fail(0, Phase::Unready),
            "nothing"),
        ("and does not recover",
            |w| rejoin(w).fail(0, Phase::Unready).observed.now += SignedDuration::from_secs(60),
            "Replace(0)"),
        ("a broken pod already has the current settings",
            |w| _ = w.fail(0, Phase::Waiting),
            "nothing"),
    ]);
}

#[test]
fn o10_the_budget_spares_one_pod() {
    let table: [(_, fn(&mut World), _); 8] = [
        ("settled", |_| {}, 4),
        ("before new pods exist", |w| _ = w.edit("replicas", 7), 6),
        ("draining", |w| _ = w.edit("replicas", 3).operate(), 4),
        ("drained pods are still ready", |w| _ = w.drain_to(3).operate(), 4),
        ("drained pods are stopping", |w| _ = w.drain_to(3).operate().turn(), 2),
        ("one copy, in memory", |w| _ = keep_one_copy(w), 5),
        ("a second is yet to be made", |w| _ = keep_one_copy(w).settle().edit("replicationFactor", 2), 5),
        ("it is made", |w| _ = keep_one_copy(w).settle().edit("replicationFactor", 2).settle(), 4),
    ];
    for (name, arrange, expected) in table {
        let mut world = World::settled(5);
        arrange(&mut world);
        assert_eq!(world.plan().min_available, expected, "{name}");
    }
}

fn enlarge(world: &mut World) -> &mut World {
    world.edit("storage", json!({"size": "20Gi"}))
}

#[test]
#[rustfmt::skip]
fn o11_volumes_grow() {
    check(2, &[
        ("all at once",
            |w| _ = enlarge(w),
            "ReleaseSet; GrowVolume(0); GrowVolume(1)"),
        ("also when full disks have the cluster down",
            |w| enlarge(w).fail(0, Phase::Waiting).fail(1, Phase::Waiting).summary().unavailable = 60,
            "ReleaseSet; GrowVolume(0); GrowVolume(1)"),
        ("but not before they are bound",
            |w| enlarge(w).volume(1).capacity_bytes = None,
            "ReleaseSet; GrowVolume(0)"),
        ("no pod restarts while the StatefulSet is replaced",
            |w| _ = enlarge(upgrade(w)).operate(),
            "nothing"),
        ("the StatefulSet is made again",
            |w| _ = enlarge(w).operate().turn(),
            "pods: 2"),
        ("a volume that was grown by hand stays so",
            |w| w.volume(0).requested_bytes *= 2,
            "nothing"),
    ]);
}

#[test]
#[rustfmt::skip]
fn o12_an_idle_cluster_is_left_alone() {
    check(3, &[
        ("time passes",
            |w| w.observed.now += SignedDuration::from_hours(1),
            "nothing"),
        ("the operator has a new default image",
            |w| { w.operator_image = "gmu:2"; w.prepare(); },
            "nothing"),
        ("the spec spells out the default image",
            |w| _ = w.edit("image", "gmu:1").prepare(),
            "nothing"),
    ]);
}

#[test]
fn o13_each_field_converges_with_the_restarts_it_needs_and_no_more() {
    let live = json!({
        "replicas": 4, "replicationFactor": 3, "durability": "Async", "replaceAfter": "1m",
        "acceptDataLoss": 7, "holdVersion": true,
        "cache": {"strategy": "Lazy", "batchInterval": "5ms", "maxStaleness": "2s", "maxSize": "1Gi", "leases": false},
        "storage": {"size": "20Gi"},
    });
    let rolling = json!({
        "image": "gmu:2", "imagePullPolicy": "Never", "imagePullSecrets": [{"name": "a"}], "resources": {},
        "logLevel": "debug", "podLabels": {"a": "b"}, "podAnnotations": {"a": "b"}, "podSecurityContext": {},
        "nodeSelector": {"a": "b"}, "tolerations": [{"key": "a"}], "affinity": {},
        "topologySpreadConstraints": [], "priorityClassName": "a",
    });
    for (fields, restarts) in [(live, vec![]), (rolling, vec![2, 1, 0])] {
        for (field, value) in fields.as_object().unwrap() {
            let mut world = World::settled(3);
            assert_ne!(
                describe(world.edit(field, value.clone()).clone().pass_image_check().prepare()),
                "nothing",
                "{field}"
            );
            assert_eq!(describe(world.settle()), "nothing", "{field}");
            assert_eq!(world.plan().progress, [], "{field}");
            assert_eq!(world.restarts, restarts, "{field}");
        }
    }
}

#[test]
fn settings_reach_the_nodes_without_a_new_revision() {
    let mut world = World::settled(3);
    let before = world.plan().intent;
    let after = world.edit("cache", json!({"strategy": "Eager"})).edit("acceptDataLoss", 7).plan().intent;
    assert_eq!((after.cache.strategy, after.accept_data_loss), (gmu_intent::Strategy::Eager, Some(7)));
    assert_eq!(after.revision, before.revision);
}

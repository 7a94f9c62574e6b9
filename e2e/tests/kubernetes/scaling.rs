//! Growing and shrinking a cluster that serves.

use gmu_crds::MemberState;
use serde_json::json;

use crate::harness::{
    Cluster, Dataset, Load, Namespace, Processes, eventually, expect, figure, kubectl, operator,
    with_a_share_of_the_processor,
};

#[test]
fn three_to_six_to_three_fails_no_request_and_stays_balanced() {
    let namespace = Namespace::alone("scale");
    let cluster = namespace.start(with_a_share_of_the_processor());
    let dataset = Dataset::write(&cluster, 20_000);
    let load = Load::start(&cluster);

    for replicas in [6, 3] {
        cluster.scale(replicas);
        cluster.await_members(replicas);
        await_balance(&cluster, replicas);
        assert_zones_are_those_of_the_nodes(&cluster);
    }
    load.finish("3 to 6 to 3 members").assert_no_failure();
    dataset.assert_stored(&cluster);
    cluster.await_volumes(3);
}

/// A member drops the keys that it has handed over a moment after the view changes.
fn await_balance(cluster: &Cluster, members: usize) {
    let excess = eventually("the fullest member to be within 15% of the mean", || {
        let keys = (0..members).map(|ordinal| Ok(cluster.node_status(ordinal)?.keys as f64));
        let keys = keys.collect::<Result<Vec<_>, String>>()?;
        let mean = keys.iter().sum::<f64>() / members as f64;
        let excess = keys.iter().copied().fold(0.0, f64::max) / mean - 1.0;
        expect(excess <= 0.15, keys).map(|()| excess)
    });
    figure(&format!("{members} members"), format!("the fullest is {:.1}% above the mean", excess * 100.0));
}

fn assert_zones_are_those_of_the_nodes(cluster: &Cluster) {
    for member in cluster.await_ready().members {
        let node = cluster.namespace.field(&format!("pod/{}", member.name), "{.spec.nodeName}").unwrap();
        let label = r"{.metadata.labels.topology\.kubernetes\.io/zone}";
        let zone = cluster.namespace.field(&format!("node/{node}"), label).unwrap();
        assert_eq!(member.zone.unwrap_or_default(), zone, "the zone of {}", member.name);
    }
}

#[test]
fn o02_a_shrink_below_the_replication_factor_is_held() {
    let namespace = Namespace::shared("floor");
    let cluster = namespace.start(json!({}));
    let load = Load::start(&cluster);

    cluster.scale(1);
    cluster.await_reason("Held", "BelowReplicationFactor");
    cluster.await_members(3);
    cluster.await_event("BelowReplicationFactor");

    cluster.scale(4);
    cluster.await_members(4);
    cluster.await_reason("Held", "NothingHeld");
    load.finish("a held shrink, then growth").assert_no_failure();
}

#[test]
fn o02_o21_o23_what_does_not_fit_in_memory_is_held_and_said_until_autoscaling_makes_room() {
    let namespace = Namespace::shared("memory");
    let resources = json!({"requests": {"memory": "256Mi"}, "limits": {"memory": "256Mi"}});
    let cluster = namespace.start(json!({"resources": resources, "cache": {"maxSize": "1Mi"}}));
    // Three members at 70% of their limit would be two at 105%.
    let mut dataset = Dataset::default();
    while fullness(&cluster) < 0.7 {
        dataset.add_ballast(&cluster, 4 << 20).unwrap();
    }

    cluster.scale(2);
    cluster.await_reason("Held", "InsufficientMemory");
    cluster.await_members(3);
    cluster.await_event("NoRoomToLoseNode");

    let processes = Processes::of(&cluster);
    let smaller = json!({"requests": {"memory": "160Mi"}, "limits": {"memory": "160Mi"}});
    cluster.patch(json!({"replicas": 3, "resources": smaller})).succeeds();
    assert!(cluster.await_reason("Held", "InsufficientMemory").message.contains("memory limit of 160Mi"));
    let limit = "{.spec.template.spec.containers[0].resources.limits.memory}";
    assert_eq!(namespace.field("statefulset/demo", limit).unwrap(), "256Mi");

    while dataset.add_ballast(&cluster, 1 << 20).is_ok() {}
    // An edit asks for a pass now, which would otherwise come within seconds.
    cluster.patch(json!({"replaceAfter": "6m"})).succeeds();
    cluster.await_reason("Ready", "MemoryFull");
    cluster.await_event("MemoryFull");
    let row = namespace.kubectl(&["get", &cluster.object()]).succeeds();
    assert!(row.contains("MemoryFull") && row.contains("InsufficientMemory"), "{row}");
    assert!(cluster.status().unwrap().memory_percent >= Some(95), "{row}");
    let series =
        format!(r#"cluster_namespace="{}",condition="Full",reason="MemoryFull"}} 1"#, namespace.name);
    assert!(operator::metrics().contains(&series));

    cluster.patch(json!({"resources": resources, "autoscaling": {"maxReplicas": 5}})).succeeds();
    cluster.await_members(5);
    cluster.await_reason("AtRisk", "CanLoseNode");
    assert_eq!(cluster.await_ready().desired_replicas, Some(5));
    assert_eq!(namespace.field(&cluster.object(), "{.spec.replicas}").unwrap(), "3");
    assert_eq!(processes.restarted(&cluster), [cluster.pod(3), cluster.pod(4)]);
    dataset.assert_stored(&cluster);
}

fn fullness(cluster: &Cluster) -> f64 {
    let memory = (0..3).map(|ordinal| cluster.node_status(ordinal).unwrap().memory);
    let shares = memory.map(|memory| {
        assert!(memory.data_limit_bytes < 256 << 20, "the limit ignores the container's: {memory:?}");
        memory.data_bytes as f64 / memory.data_limit_bytes as f64
    });
    shares.sum::<f64>() / 3.0
}

#[test]
fn o03_a_shrink_is_reversed_in_mid_drain() {
    let namespace = Namespace::shared("reverse");
    let cluster = namespace.start(json!({"replicas": 5}));
    let mut dataset = Dataset::write(&cluster, 2000);
    dataset.add_ballast(&cluster, 32 << 20).unwrap();
    let load = Load::start(&cluster);

    cluster.scale(3);
    let states = eventually("the drain to begin", || {
        let members = cluster.status()?.members;
        let begun = members.len() < 5 || members.iter().any(|it| it.state == MemberState::Draining);
        expect(begun, &members).map(|()| members)
    });
    cluster.scale(5);
    let left: i32 = states.iter().skip(3).map(|member| member.partitions).sum();
    figure("5 to 3 to 5 members", format!("reversed with {left} partitions left to hand over"));

    cluster.await_members(5);
    load.finish("5 to 3 to 5 members").assert_no_failure();
    dataset.assert_stored(&cluster);
}

#[test]
fn o04_nothing_old_returns_when_a_cluster_grows_again() {
    let namespace = Namespace::shared("regrow");
    let cluster = namespace.start(json!({}));
    let mut dataset = Dataset::write(&cluster, 2000);
    let load = Load::start(&cluster);

    cluster.scale(2);
    cluster.await_members(2);
    dataset.delete_some_and_overwrite_the_rest(&cluster);
    cluster.scale(3);
    cluster.await_members(3);

    load.finish("3 to 2 to 3 members").assert_no_failure();
    dataset.assert_stored(&cluster);
}

#[test]
fn the_example_autoscaler_scales_the_resource_up_and_down() {
    let metrics = kubectl(&["get", "--raw", "/apis/metrics.k8s.io/v1beta1"]).attempt();
    metrics.expect("this test needs the resource metrics API: install metrics-server");
    let namespace = Namespace::shared("autoscaler");
    let cluster = namespace.start(json!({}));
    let load = Load::start(&cluster);
    namespace.apply_example("hpa.yaml").succeeds();

    // Any load is above the first target and below the second.
    for (target, replicas) in [("1m", 4), ("1000", 3)] {
        let at_once = json!({
            "stabilizationWindowSeconds": 0,
            "policies": [{"type": "Pods", "value": 1, "periodSeconds": 1}],
        });
        let cpu = json!({"name": "cpu", "target": {"type": "AverageValue", "averageValue": target}});
        let patch = json!({"spec": {
            "maxReplicas": 4,
            "metrics": [{"type": "Resource", "resource": cpu}],
            "behavior": {"scaleUp": at_once, "scaleDown": at_once},
        }});
        namespace.kubectl(&["patch", "hpa/demo", "--type=merge", "--patch", &patch.to_string()]).succeeds();
        cluster.await_members(replicas);
    }
    load.finish("autoscaling").assert_no_failure();
}

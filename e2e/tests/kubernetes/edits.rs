//! Each field of the spec, edited in turn.

use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::{Dataset, Load, Namespace, Processes, eventually, expect, settings, throughout};

#[test]
fn o13_settings_reach_the_nodes_with_no_restart() {
    let namespace = Namespace::shared("settings");
    let cluster = namespace.start(json!({}));
    let dataset = Dataset::write(&cluster, 1000);
    let (processes, load) = (Processes::of(&cluster), Load::start(&cluster));
    let edits = [
        (json!({"durability": "Async"}), "/durability", json!("Async")),
        (json!({"cache": {"batchInterval": "20ms"}}), "/cache/batchInterval", json!("20ms")),
        (json!({"cache": {"maxStaleness": "0.5s"}}), "/cache/maxStaleness", json!("500ms")),
        (json!({"cache": {"maxSize": "1Mi"}}), "/cache/maxBytes", json!(1 << 20)),
        (json!({"cache": {"leases": false}}), "/cache/leases", json!(false)),
        (json!({"replicationFactor": 3}), "/replicationFactor", json!(3)),
        (json!({"replicationFactor": 1}), "/replicationFactor", json!(1)),
        (json!({"replicationFactor": 2, "replaceAfter": "1h"}), "/replicationFactor", json!(2)),
    ];
    for (edit, pointer, value) in edits {
        cluster.patch(edit).succeeds();
        cluster.await_setting(pointer, &value);
        eventually("each partition to have its copies", || {
            let status = cluster.await_ready();
            let held: i32 = status.members.iter().map(|member| member.partitions).sum();
            let wanted =
                status.partitions.zip(status.replication_factor).map(|(it, copies)| it.total * copies);
            expect(Some(held) == wanted, (held, wanted))
        });
    }
    let service =
        json!({"type": "NodePort", "annotations": {"team": "orders"}, "trafficDistribution": "PreferClose"});
    for (service, expected) in [(service, "NodePort orders PreferClose"), (Value::Null, "ClusterIP")] {
        cluster.patch(json!({"service": service})).succeeds();
        cluster.await_ready();
        let fields = "{.spec.type} {.metadata.annotations.team} {.spec.trafficDistribution}";
        assert_eq!(namespace.field("service/demo", fields).unwrap().trim(), expected);
    }
    load.finish("edits of settings").assert_no_failure();
    dataset.assert_stored(&cluster);
    processes.assert_unchanged(&cluster);
}

#[test]
fn each_change_of_protocol_takes_one_view_and_loses_nothing() {
    let namespace = Namespace::shared("protocols");
    let cluster = namespace.start(json!({}));
    let dataset = Dataset::write(&cluster, 1000);
    let (processes, load) = (Processes::of(&cluster), Load::start_at_any_level(&cluster));
    let epoch = || cluster.node_status(0).unwrap().view.unwrap().epoch;
    for protocol in ["SCORe", "TOM", "GMU"] {
        let before = epoch();
        cluster.patch(json!({"protocol": protocol})).succeeds();
        cluster.await_setting("/view/rules/protocol", &json!(protocol));
        load.await_progress();
        assert_eq!(epoch(), before + 1, "views for the change to {protocol}");
    }
    load.finish("changes of protocol").assert_no_failure();
    dataset.assert_stored(&cluster);
    processes.assert_unchanged(&cluster);
}

/// One member keeps each of the many restarts short.
#[test]
fn o13_pod_settings_reach_the_pods() {
    let namespace = Namespace::shared("pod-settings");
    let cluster = namespace.start(json!({"replicas": 1}));
    let dataset = Dataset::write(&cluster, 100);
    for (field, value, pointer) in pod_settings() {
        cluster.patch(json!({field: value})).succeeds();
        cluster.await_ready();
        let pod = json!(cluster.pods().unwrap()[0]);
        let found = pod.pointer(pointer).unwrap_or(&Value::Null);
        assert!(includes(found, &value), "after setting {field} to {value}, the pod has {found}");
    }

    // The sidecar is a second node, since the image has no other program that stays.
    let sidecar = json!({
        "name": "sidecar",
        "image": settings::image(),
        "args": ["dev", "--nodes=1", "--base-port=0", "--data-dir=/scratch/data"],
        "volumeMounts": [{"name": "scratch", "mountPath": "/scratch"}],
        "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
    });
    let own = json!({"name": "gmu", "env": [{"name": "TEAM", "value": "orders"}]});
    let template =
        json!({"spec": {"containers": [sidecar, own], "volumes": [{"name": "scratch", "emptyDir": {}}]}});
    cluster.patch(json!({"podTemplate": template})).succeeds();
    cluster.await_ready();
    let pod = json!(cluster.pods().unwrap()[0]);
    assert!(includes(&pod, &template), "{pod}");
    assert_eq!(pod["spec"]["containers"][0]["resources"]["requests"]["memory"], "1Gi");
    dataset.assert_stored(&cluster);
}

/// Each field, a value for it, and where a pod shows that value.
fn pod_settings() -> Vec<(&'static str, Value, &'static str)> {
    let linux = json!({"key": "kubernetes.io/os", "operator": "In", "values": ["linux"]});
    let required = json!({"nodeSelectorTerms": [{"matchExpressions": [linux]}]});
    let affinity = json!({"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": required}});
    let spread = json!([{"maxSkew": 2, "topologyKey": "rack", "whenUnsatisfiable": "ScheduleAnyway"}]);
    vec![
        ("image", json!(settings::image()), "/spec/containers/0/image"),
        ("imagePullSecrets", json!([{"name": "registry"}]), "/spec/imagePullSecrets"),
        ("resources", json!({"limits": {"memory": "1Gi"}}), "/spec/containers/0/resources"),
        ("logLevel", json!("warn"), "/spec/containers/0/env/1/value"),
        ("podLabels", json!({"team": "orders"}), "/metadata/labels"),
        ("podAnnotations", json!({"team": "orders"}), "/metadata/annotations"),
        ("podSecurityContext", json!({"runAsUser": 4242}), "/spec/securityContext"),
        ("nodeSelector", json!({"kubernetes.io/os": "linux"}), "/spec/nodeSelector"),
        ("tolerations", json!([{"key": "dedicated", "operator": "Exists"}]), "/spec/tolerations"),
        ("affinity", affinity, "/spec/affinity"),
        ("topologySpreadConstraints", spread, "/spec/topologySpreadConstraints"),
        ("priorityClassName", json!("system-cluster-critical"), "/spec/priorityClassName"),
    ]
}

/// The operator and Kubernetes add entries of their own.
fn includes(whole: &Value, part: &Value) -> bool {
    match (whole, part) {
        (_, Value::Object(part)) => part.iter().all(|(key, value)| includes(&whole[key], value)),
        (Value::Array(whole), Value::Array(part)) => {
            part.iter().all(|it| whole.iter().any(|of| includes(of, it)))
        }
        _ => whole == part,
    }
}

#[test]
fn o13_an_edit_that_makes_no_valid_pod_is_held_and_stops_nothing() {
    let namespace = Namespace::shared("invalid-pod");
    let cluster = namespace.start(json!({"replicas": 1}));
    let processes = Processes::of(&cluster);

    cluster.patch(json!({"podLabels": {"team": "not a label"}})).succeeds();
    let held = cluster.await_reason("Held", "Refused");
    assert!(held.message.contains("not a label"), "{}", held.message);

    cluster.patch(json!({"podLabels": null, "podTemplate": {"spec": {"volumez": []}}})).succeeds();
    let held = cluster.await_reason("Held", "Refused");
    assert!(held.message.contains("volumez"), "{}", held.message);

    cluster.patch(json!({"podTemplate": null})).succeeds();
    cluster.await_ready();
    processes.assert_unchanged(&cluster);
}

#[test]
fn a_paused_cluster_takes_up_edits_only_when_it_resumes() {
    let namespace = Namespace::shared("paused");
    let cluster = namespace.start(json!({"replicas": 1}));

    cluster.patch(json!({"paused": true, "replicas": 2})).succeeds();
    cluster.await_reason("Held", "Paused");
    throughout(Duration::from_secs(3), "there is one pod", || {
        let pods = cluster.pods()?.len();
        expect(pods == 1, pods)
    });

    cluster.patch(json!({"paused": false})).succeeds();
    cluster.await_members(2);
}

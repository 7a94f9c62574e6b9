//! What the API server accepts and refuses. No pod runs here.

use serde_json::json;

use crate::harness::{Namespace, helm, settings};

#[test]
fn the_examples_are_accepted() {
    let namespace = Namespace::shared("examples");
    for example in [
        "demo.yaml",
        "single-node.yaml",
        "production.yaml",
        "hpa.yaml",
        "cache-tier.yaml",
        "ram-dur.yaml",
        "backup.yaml",
        "restore.yaml",
        "shared.yaml",
    ] {
        namespace.apply_example(example).args(&["--dry-run=server", "--validate=strict"]).succeeds();
    }
}

#[test]
fn o13_a_bad_edit_is_refused_with_the_reason() {
    let namespace = Namespace::shared("refusals");
    namespace.apply("demo", json!({"paused": true})).succeeds();
    let edits = [
        (json!({"replicas": 0}), "greater than or equal to 1"),
        (json!({"replicas": 129}), "less than or equal to 128"),
        (json!({"replicationFactor": 0}), "greater than or equal to 1"),
        (json!({"replicationFactor": 4}), "cannot be raised above replicas"),
        (json!({"protocol": "Paxos"}), "supported values"),
        (json!({"isolation": "ReadCommitted"}), "GMU offers only"),
        (json!({"protocol": "SCORe", "isolation": "UpdateSerializable"}), "SCORe and RamDur offer only"),
        (json!({"protocol": "RamDur"}), "make a GmuBackup, and restore it"),
        (json!({"cacheTier": {"owners": 1}}), "owners is for RamDur only"),
        (json!({"protocol": "TOM", "isolation": "Serializable"}), "TOM and TwoPhase offer"),
        (json!({"protocol": "TwoPhase", "multicast": "TwoStep"}), "multicast is for TOM only"),
        (json!({"protocol": "TOM", "lockTimeout": "1s"}), "lockTimeout is for TwoPhase only"),
        (json!({"protocol": "TwoPhase", "lockTimeout": "1m"}), "must be a duration"),
        (json!({"durability": "None"}), "cannot change to or from None"),
        (json!({"cache": {"strategy": "eager"}}), "supported values"),
        (json!({"cache": {"batchInterval": "50"}}), "must be a duration"),
        (json!({"cache": {"maxStaleness": "1h"}}), "must be a duration"),
        (json!({"cache": {"maxSize": "256MB"}}), "must be a size"),
        (json!({"storage": {"size": "1Gi"}}), "volumes cannot shrink"),
        (json!({"storage": {"size": "large"}}), "must be a size"),
        (json!({"storage": {"storageClassName": "other"}}), "storageClassName cannot change"),
        (json!({"replaceAfter": "0s"}), "must be a duration"),
        (json!({"acceptDataLoss": -1}), "greater than or equal to 0"),
        (json!({"security": {"tlsSecretName": "own"}}), "tlsSecretName cannot change"),
        (json!({"restoreFrom": {"volume": {"claimName": "old"}}}), "for a new cluster only"),
        (json!({"tracing": {"endpoint": "collector"}}), "should match"),
        (json!({"image": ""}), "must name an image"),
        (json!({"logLevel": "loud"}), "supported values"),
        (json!({"podLabels": {"app.kubernetes.io/instance": "other"}}), "the operator sets"),
        (json!({"autoscaling": {"maxReplicas": 2}}), "cannot be below replicas"),
        (json!({"autoscaling": {"maxReplicas": 6, "targetMemoryPercent": 100}}), "less than or equal to 90"),
        (json!({"autoscaling": {"maxReplicas": 6, "shrinkAfter": "1s"}}), "must be a duration"),
        (
            json!({"autoscaling": {"maxReplicas": 6, "targetMemoryPercent": 80}, "eviction": "All"}),
            "at most 75",
        ),
        (json!({"users": [{"name": "admin"}]}), "are reserved"),
        (json!({"users": [{"name": "a"}, {"name": "a"}]}), "Duplicate value"),
        (json!({"users": [{"name": "Shop"}]}), "should match"),
        (json!({"users": [{"name": "a", "databases": [16]}]}), "less than or equal to 15"),
        (json!({"users": [{"name": "a", "databases": []}]}), "at least 1 items"),
        (json!({"service": {"type": "ExternalName"}}), "supported values"),
        (json!({"security": {"caSecretName": "trusted"}}), "needs tlsSecretName"),
        (
            json!({"podTemplate": {"spec": {"containers": [{"name": "gmu", "image": "a"}]}}}),
            "takes its image",
        ),
        (json!({"podTemplate": {"spec": {"containers": [{"name": "proxy"}]}}}), "a sidecar needs an image"),
    ];
    for (edit, words) in edits {
        namespace.cluster("demo").patch(edit).fails_with(words);
    }
}

#[test]
fn o24_what_can_never_run_is_refused_and_its_neighbours_are_not() {
    let namespace = Namespace::shared("never");
    let create = |spec| namespace.apply("demo", spec).args(&["--dry-run=server"]);
    let amounts = |name: &str, request, limit| json!({"requests": {name: request}, "limits": {name: limit}});
    for (spec, words) in [
        (
            json!({"resources": amounts("memory", json!("4Gi"), json!("2Gi"))}),
            "memory cannot be above its limit",
        ),
        (json!({"resources": amounts("cpu", json!("1500m"), json!(1))}), "cpu cannot be above its limit"),
        (
            json!({"cacheTier": {"resources": amounts("cpu", json!(2), json!("1"))}}),
            "cpu cannot be above its limit",
        ),
        (json!({"resources": {"limits": {"memory": "512m"}}}), "at least 32Mi"),
        (json!({"hibernate": true, "durability": "None"}), "cannot hibernate"),
        (json!({"protocol": "RamDur", "eviction": "All"}), "do not apply to RamDur"),
        (json!({"protocol": "RamDur", "autoscaling": {"maxReplicas": 5}}), "do not apply to RamDur"),
    ] {
        create(spec).fails_with(words);
    }
    create(json!({"resources": amounts("cpu", json!("1000m"), json!(1))})).succeeds();
    create(json!({"protocol": "RamDur", "eviction": "None"})).succeeds();

    // Another autoscaler may raise the floor above the ceiling.
    namespace.apply("demo", json!({"paused": true, "autoscaling": {"maxReplicas": 4}})).succeeds();
    namespace.cluster("demo").scale(5);
    assert_eq!(namespace.field("gmucluster/demo", "{.spec.autoscaling.targetMemoryPercent}").unwrap(), "60");
}

#[test]
fn the_chart_of_a_cluster_installs_it_with_its_backups() {
    let (namespace, chart) = (Namespace::shared("cluster-chart"), settings::source("charts/gmu-cluster"));
    let install = || helm(&["upgrade", "--install", "shop", &chart, "--namespace", &namespace.name]);
    install().args(&["--dry-run=server"]).succeeds();
    let nightly = json!({"schedule": "@daily", "to": {"volume": {"claimName": "backups"}}});
    let values = json!({"spec": {"paused": true, "replicas": 5}, "backups": {"nightly": nightly}});
    install().args(&["--values=-"]).input(values).succeeds();
    assert_eq!(namespace.field("gmucluster/shop", "{.spec.replicas}").unwrap(), "5");
    assert_eq!(namespace.field("gmubackup/shop-nightly", "{.spec.cluster}").unwrap(), "shop");
}

#[test]
fn o15_an_unusable_name_is_refused() {
    let namespace = Namespace::shared("names");
    namespace.apply(&"n".repeat(53), json!({})).fails_with("at most 52 characters");
    namespace.apply("shop.orders", json!({})).fails_with("no dots");
    namespace.apply("2nd", json!({})).fails_with("must start with a letter");
}

#[test]
fn a_backup_needs_exactly_one_usable_place() {
    let namespace = Namespace::shared("places");
    for (place, words) in [
        (json!({}), "either s3 or volume"),
        (json!({"s3": {"url": "s3://b"}, "volume": {"claimName": "c"}}), "either s3 or volume"),
        (json!({"s3": {"url": "https://b"}}), "should match"),
        (json!({"volume": {"claimName": "c", "path": "../run"}}), "must stay on the volume"),
    ] {
        namespace.apply_as("GmuBackup", "b", json!({"cluster": "demo", "to": place})).fails_with(words);
    }
    let both =
        json!({"cluster": "demo", "to": {"s3": {"url": "s3://b"}}, "schedule": "@daily", "continuous": true});
    namespace.apply_as("GmuBackup", "b", both).fails_with("either schedule or continuous");
}

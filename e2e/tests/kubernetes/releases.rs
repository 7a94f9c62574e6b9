//! From the last release's chart, operator and nodes to this tree's, and back. Then every new feature must work on the
//! data that the release wrote.

use std::time::Duration;

use serde_json::json;

use crate::harness::{
    Cluster, Dataset, Downtime, Load, Namespace, OldData, Processes, eventually, expect, operator, settings,
    throughout,
};

const USERS: [&str; 2] = ["shop", "reports"];

fn roll(cluster: &Cluster, image: &str, hold_version: bool) {
    cluster.patch(json!({"image": image, "holdVersion": hold_version})).succeeds();
    cluster.await_members(3);
    eventually("every pod to run the image", || runs(cluster, image));
}

fn runs(cluster: &Cluster, image: &str) -> Result<(), String> {
    let images = cluster
        .namespace
        .field("pods", "{.items[?(@.spec.restartPolicy==\"Always\")].spec.containers[*].image}")?;
    expect(images == [image; 4].join(" "), images)
}

fn has_version(cluster: &Cluster, version: i32) -> Result<(), String> {
    let (in_status, in_metrics) =
        (cluster.status()?.cluster_version, cluster.metric("gmu_cluster_version", &[])?);
    expect(in_status == Some(version) && in_metrics == f64::from(3 * version), (in_status, in_metrics))
}

/// Sets the fields that the release's resource lacked, which restarts no pod.
fn add_settings(cluster: &Cluster) {
    let processes = Processes::of(cluster);
    for leases in [false, true] {
        cluster.patch(json!({"cache": {"leases": leases}})).succeeds();
        cluster.await_setting("/cache/leases", &json!(leases));
    }
    let users = json!([
        {"name": "shop", "databases": [1]},
        {"name": "reports", "role": "read-only", "databases": [0]},
    ]);
    cluster
        .patch(json!({"users": users, "eviction": "Volatile", "minCopies": 2, "failoverAfter": "4s"}))
        .succeeds();
    eventually("the view to have the settings", || {
        let view = cluster.namespace.field("configmap/demo-view", r"{.data.view\.json}")?;
        let settings = r#""minCopies":2,"failoverAfter":{"secs":4,"nanos":0},"eviction":"Volatile""#;
        expect(view.contains(settings), view.chars().take(600).collect::<String>())
    });
    cluster.await_members(3);
    cluster.await_reason("Held", "NothingHeld");
    processes.assert_unchanged(cluster);
}

fn try_the_new_features(cluster: &Cluster, old_data: &OldData) {
    add_settings(cluster);
    old_data.check(cluster, "risen", &USERS);
    cluster.patch(json!({"hibernate": true})).succeeds();
    cluster.await_reason("Ready", "Hibernated");
    eventually("the storage pods to stop", || expect(cluster.pods()?.is_empty(), "some are left"));
    cluster.patch(json!({"hibernate": false})).succeeds();
    cluster.await_members(3);
    old_data.check(cluster, "restarted", &USERS);
}

fn assert_a_continuous_backup_follows(namespace: &Namespace, least_keys: usize) {
    namespace.claim("backups");
    let backup = json!({"cluster": "demo", "to": {"volume": {"claimName": "backups"}}, "continuous": true});
    namespace.apply_as("GmuBackup", "always", backup).succeeds();
    eventually("the backup to follow", || {
        let reason = namespace.field("gmubackup/always", "{.status.conditions[0].reason}")?;
        expect(reason == "Following", reason)
    });
    let keys = namespace.field("gmubackup/always", "{.status.backups[0].keys}").unwrap();
    assert!(keys.parse::<usize>().unwrap() > least_keys, "{keys}");
}

#[test]
#[ignore = "it needs the last release; run e2e/upgrade"]
fn the_release_upgrades_goes_back_and_upgrades_for_good_with_no_failed_request() {
    let (old, new) = (settings::release().0, settings::image());
    let namespace = Namespace::alone("release");
    let resources = json!({"requests": {"cpu": "400m"}, "limits": {"memory": "512Mi"}});
    let cluster = namespace.start(json!({"resources": resources, "cacheTier": {"replicas": 1}}));
    let (dataset, old_data) = (Dataset::write(&cluster, 5000), OldData::write(&cluster));
    let (processes, downtime, load) =
        (Processes::of(&cluster), Downtime::record(&cluster), Load::start(&cluster));

    let _upgraded = operator::upgrade(&operator::chart(), &new);
    eventually("the new operator's status", || {
        expect(cluster.status()?.cluster_version == Some(1), "no version")
    });
    processes.assert_unchanged(&cluster);

    roll(&cluster, &new, true);
    throughout(Duration::from_secs(12), "the version is held", || has_version(&cluster, 1));
    roll(&cluster, &old, true);
    dataset.assert_stored(&cluster);

    roll(&cluster, &new, false);
    eventually("the version to rise", || has_version(&cluster, 2));

    let processes = Processes::of(&cluster);
    cluster.patch(json!({"image": old})).succeeds();
    let held = cluster.await_reason("Held", "ImageTooOld");
    assert!(held.message.contains("does not support cluster version 2"), "{}", held.message);
    throughout(Duration::from_secs(5), "the downgrade is held", || runs(&cluster, &new));
    assert_eq!(cluster.await_ready().image, Some(new.clone()));
    roll(&cluster, &new, false);
    cluster.await_reason("Held", "NothingHeld");
    processes.assert_unchanged(&cluster);

    load.finish("between releases").assert_no_failure();
    downtime.assert_one_pod_at_a_time();
    dataset.assert_stored(&cluster);

    try_the_new_features(&cluster, &old_data);
    dataset.assert_stored(&cluster);
    assert_a_continuous_backup_follows(&namespace, dataset.len());
}

//! Volumes that outlive the resource, and volumes that are replaced.

use serde_json::json;

use crate::harness::{Dataset, Load, Namespace, Processes, eventually, expect};

#[test]
fn o08_a_resource_made_again_over_its_volumes_has_the_same_data() {
    let namespace = Namespace::shared("recreate");
    let cluster = namespace.start(json!({"replicas": 4}));
    let dataset = Dataset::write(&cluster, 2000);
    let load = Load::start(&cluster);

    namespace.kubectl(&["delete", &cluster.object()]).succeeds();
    eventually("everything but the volumes to go", || {
        let left = namespace.field("pods,statefulsets,services,configmaps", "{.items[*].metadata.name}")?;
        expect(!left.contains("demo"), left)
    });
    cluster.await_volumes(4);

    // Fewer members than volumes, so that keys would be missing if the last volume were ignored.
    namespace.apply("demo", json!({"replicas": 3})).succeeds();
    cluster.await_members(3);
    load.finish("the resource deleted and made again");
    dataset.assert_stored(&cluster);
}

#[test]
fn o09_a_replaced_volume_refills() {
    let namespace = Namespace::shared("replace");
    let cluster = namespace.start(json!({}));
    let dataset = Dataset::write(&cluster, 2000);
    let (processes, load) = (Processes::of(&cluster), Load::start(&cluster));
    let claim = || namespace.field("pvc/data-demo-1", "{.metadata.uid}").unwrap();
    let old_claim = claim();

    namespace.kubectl(&["delete", "pvc/data-demo-1", "--wait=false"]).succeeds();
    namespace.kubectl(&["delete", "pod/demo-1"]).succeeds();
    processes.await_restart(&cluster, &[1]);
    cluster.await_members(3);

    assert_ne!(claim(), old_claim);
    load.finish("a volume replaced").assert_no_failure();
    dataset.assert_stored(&cluster);
}

//! RAM-DUR, from its example.

use serde_json::json;

use crate::harness::{Dataset, Downtime, Load, Namespace, Processes, eventually, expect};

#[test]
fn cores_scale_and_restart_under_load_through_vnodes() {
    let namespace = Namespace::shared("ram-dur");
    namespace.apply_example("ram-dur.yaml").succeeds();
    let cluster = namespace.cluster("large");
    cluster.await_members(3);
    cluster.patch(json!({"protocol": "SCORe", "cacheTier": null})).fails_with("make a GmuBackup");
    let (dataset, load) = (Dataset::write(&cluster, 1000), Load::through(cluster.route_to_caches()));

    for replicas in [4, 3] {
        cluster.scale(replicas);
        cluster.await_members(replicas);
        load.await_progress();
    }
    let (processes, downtime) = (Processes::of(&cluster), Downtime::record(&cluster));
    cluster.restart();
    processes.await_restart(&cluster, &[0, 1, 2]);
    cluster.await_members(3);
    eventually("the vnodes to be replaced", || {
        let counts = "{.status.replicas} {.status.updatedReplicas} {.status.readyReplicas}";
        let counts = namespace.field("deployment/large-cache", counts)?;
        expect(counts == "3 3 3", counts)
    });

    load.finish("RamDur").assert_no_failure();
    downtime.assert_one_pod_at_a_time();
    dataset.assert_stored(&cluster);
}

//! Upgrades to another image, and a pod that is slow to come back.

use std::time::Duration;

use serde_json::json;

use crate::harness::{
    Dataset, Downtime, Load, Namespace, Processes, eventually, expect, faults, is_ready, settings,
    throughout, with_a_share_of_the_processor,
};

#[test]
fn a_rolling_upgrade_fails_no_request() {
    let namespace = Namespace::alone("upgrade");
    let cluster = namespace.start(with_a_share_of_the_processor());
    let dataset = Dataset::write(&cluster, 20_000);
    let (downtime, load) = (Downtime::record(&cluster), Load::start(&cluster));

    cluster.patch(json!({"image": settings::next_image()})).succeeds();
    cluster.await_members(3);

    let images = namespace.field("pods", "{.items[*].spec.containers[*].image}").unwrap();
    assert_eq!(images, vec![settings::next_image(); 3].join(" "));
    load.finish("a rolling upgrade").assert_no_failure();
    downtime.assert_one_pod_at_a_time();
    dataset.assert_stored(&cluster);
}

#[test]
fn o05_a_slow_rejoin_is_not_killed_and_holds_back_the_next_restart() {
    let namespace = Namespace::alone("slow-rejoin");
    let cluster = namespace.start(json!({}));
    let (before, downtime) = (Processes::of(&cluster), Downtime::record(&cluster));
    let load = Load::start(&cluster);

    let isolated = faults::isolate_new_pods();
    cluster.restart();
    before.await_restart(&cluster, &[2]);
    eventually("the new node to be alive", || cluster.http_get(2, "/livez"));

    // A liveness probe that never fails kills nothing, however long the rejoin takes.
    let waiting = Processes::of(&cluster);
    throughout(Duration::from_secs(20), "the new node is alive and not ready", || {
        cluster.http_get(2, "/livez")?;
        let ready: Vec<_> = cluster.pods()?.iter().map(is_ready).collect();
        expect(ready == [true, true, false], ready)
    });
    waiting.assert_unchanged(&cluster);
    load.await_progress();

    drop(isolated);
    before.await_restart(&cluster, &[0, 1, 2]);
    cluster.await_members(3);
    load.finish("a slow rejoin").assert_no_failure();
    downtime.assert_one_pod_at_a_time();
}

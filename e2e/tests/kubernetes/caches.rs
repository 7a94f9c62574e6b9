//! The tier of cache members.

use std::time::Instant;

use serde_json::json;

use crate::harness::{Load, Namespace, Processes, eventually, expect, figure};

#[test]
fn an_autoscaler_adds_cache_members_with_no_view_change_and_the_tier_can_be_removed() {
    let namespace = Namespace::shared("cache-tier");
    namespace.apply_example("cache-tier.yaml").succeeds();
    let cluster = namespace.cluster("demo");
    let await_caches = |count| {
        eventually(&format!("{count} cache members"), || {
            let tier = cluster.status()?.cache_tier.map(|tier| (tier.replicas, tier.ready_replicas));
            expect(tier == Some((count, count)), tier)
        });
    };
    await_caches(2);
    let (epoch, processes) = (cluster.await_ready().epoch, Processes::of(&cluster));
    let load = Load::through(cluster.route_to_caches());

    // Any load is above this target.
    let cpu = json!({"name": "cpu", "target": {"type": "AverageValue", "averageValue": "1m"}});
    let patch = json!({"spec": {"maxReplicas": 4, "metrics": [{"type": "Resource", "resource": cpu}]}});
    namespace.kubectl(&["patch", "hpa/demo-cache", "--type=merge", "--patch", &patch.to_string()]).succeeds();
    eventually("the autoscaler to act", || {
        let replicas = namespace.field("deployment/demo-cache", "{.spec.replicas}")?;
        expect(replicas == "4", replicas)
    });
    let began = Instant::now();
    await_caches(4);
    figure("2 to 4 cache members", format!("ready after {:.1?}", began.elapsed()));
    load.finish("through the cache tier").assert_no_failure();

    assert_eq!(cluster.await_ready().epoch, epoch);
    processes.assert_unchanged(&cluster);
    cluster.patch(json!({"cacheTier": null})).succeeds();
    eventually("the tier to go", || {
        let left = namespace.field("deployments,services", "{.items[*].metadata.name}")?;
        expect(left == "demo demo-peers", left)
    });
}

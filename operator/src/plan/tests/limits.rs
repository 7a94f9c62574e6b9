//! The pods' memory limit. Under 1Gi a node has room for 475, where it had 1000.

use serde_json::json;

use super::{World, check, describe};
use crate::observe::Phase;

fn limit<'a>(world: &'a mut World, memory: &str, data: u64) -> &'a mut World {
    world.data_bytes = Some(data);
    world.edit("resources", json!({"limits": {"memory": memory}}))
}

#[test]
#[rustfmt::skip]
fn o21_a_limit_that_the_data_would_not_fit_under_is_held() {
    check(3, &[
        ("it fits",
            |w| _ = limit(w, "1Gi", 630).prepare(),
            "Evict(2)"),
        ("it does not",
            |w| _ = limit(w, "1Gi", 660).prepare(),
            "held: InsufficientMemory"),
        ("the mean fits, and one node does not",
            |w| { w.skew = 100; limit(w, "1Gi", 600).prepare(); },
            "held: InsufficientMemory"),
        ("it fits, but not together with a shrink",
            |w| _ = limit(w, "1Gi", 600).edit("replicas", 2),
            "held: InsufficientMemory"),
        ("a full cluster may have more",
            |w| _ = limit(w, "2100Mi", 1500).prepare(),
            "Evict(2)"),
        ("and may go back from more that cannot be scheduled",
            |w| {
                w.broken_template = Some(limit(w, "1Ti", 1500).desired().template);
                limit(w.settle(), "2Gi", 1500).prepare();
            },
            "Replace(2)"),
        ("nodes that evict can start with too much",
            |w| _ = limit(w.edit("eviction", "All").settle(), "1500Mi", 1270).prepare(),
            "Evict(2)"),
        ("but not with far too much",
            |w| _ = limit(w.edit("eviction", "All").settle(), "1Gi", 1270).prepare(),
            "held: InsufficientMemory"),
        ("no node answers, so the last reading counts",
            |w| { limit(w, "1Gi", 0).data_bytes = None; w.observed.last_memory_bytes = Some(500 << 20) },
            "held: InsufficientMemory"),
        ("larger volumes do not bring the limit in with a new StatefulSet",
            |w| _ = limit(w, "1Gi", 900).edit("storage", json!({"size": "20Gi"})).settle(),
            "held: InsufficientMemory"),
    ]);
}

#[test]
fn o21_a_pod_that_dies_during_the_hold_keeps_its_limit_and_the_change_goes_on_once_it_fits() {
    let mut world = World::settled(3);
    limit(&mut world, "1Gi", 900).settle().fail(1, Phase::Terminating).settle();
    assert_eq!((world.pod(1).memory_limit, world.restarts.len()), (Some(2 << 30), 0));

    assert_eq!(describe(world.edit("replicas", 5).settle().settle()), "nothing");
    assert!(world.observed.pods.values().all(|pod| pod.memory_limit == Some(1 << 30)));
}

#[test]
fn o24_every_new_pod_has_a_limit() {
    let table = [
        (json!({}), 2 << 30),
        (json!({"requests": {"memory": "512Mi"}}), 2 << 30),
        (json!({"requests": {"memory": "8Gi"}, "limits": {"cpu": "1"}}), 8 << 30),
        (json!({"requests": {"memory": "3Gi"}, "limits": {"memory": "4Gi"}}), 4 << 30),
    ];
    for (resources, expected) in table {
        let mut world = World::new(json!({"resources": resources}));
        assert_eq!(world.settle().pod(0).memory_limit, Some(expected), "{resources}");
    }
}

#[test]
fn o24_pods_that_run_with_no_limit_get_one_only_with_a_rollout_that_fits() {
    let mut world = World::new(json!({"resources": {}}));
    world.settle().set().memory_limit = None;
    world.observed.pods.values_mut().for_each(|pod| pod.memory_limit = None);
    world.data_bytes = Some(3000);
    assert_eq!((world.settle().set().memory_limit, describe(&world).as_str()), (None, "nothing"));
    assert_eq!(describe(world.edit("logLevel", "debug").settle()), "held: InsufficientMemory");
    world.data_bytes = Some(100);
    assert_eq!(world.settle().pod(0).memory_limit, Some(2 << 30));
}

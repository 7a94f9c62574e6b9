//! Stopping every pod, and starting them again.

use serde_json::json;

use super::{World, describe};
use crate::child::Child;
use crate::plan::Step;

fn volumes(world: &World) -> Vec<Option<String>> {
    world.observed.volumes.values().map(|volume| volume.uid.clone()).collect()
}

#[test]
fn a_cluster_wakes_on_every_volume_before_it_takes_up_a_new_size() {
    let mut world = World::settled(5);
    let before = volumes(&world);
    assert_eq!(describe(world.edit("hibernate", true)), "pods: 0");
    assert_eq!(describe(world.settle().edit("replicas", 3).settle()), "nothing");
    assert_eq!((world.observed.pods.len(), volumes(&world)), (0, before.clone()));

    assert_eq!(describe(world.edit("hibernate", false)), "pods: 5; held: MemoryUnknown");
    assert_eq!(describe(world.settle()), "nothing");
    assert_eq!(volumes(&world), before[..3]);
}

#[test]
fn a_shrink_that_hibernation_interrupts_at_any_point_completes_after_it() {
    for passes in 0..8 {
        let mut world = World::settled(5);
        world.edit("replicas", 3);
        (0..passes).for_each(|_| _ = world.operate().turn());
        world.edit("hibernate", true).settle().edit("hibernate", false).settle();
        assert_eq!(
            (describe(&world).as_str(), volumes(&world).len()),
            ("nothing", 3),
            "after {passes} passes"
        );
    }
}

#[test]
fn an_autoscaled_cluster_wakes_at_the_size_that_it_had() {
    let mut world = World::new(json!({"autoscaling": {"maxReplicas": 6}}));
    world.data_bytes = Some(1700);
    world.settle().edit("hibernate", true).settle();
    assert_eq!(describe(world.edit("hibernate", false)), "pods: 6");
}

#[test]
fn a_cluster_that_is_made_asleep_starts_nothing() {
    let plan = World::new(json!({"hibernate": true, "restoreFrom": {"s3": {"url": "s3://a/b"}}})).plan();
    assert!(plan.sequence.is_empty() && !plan.independent.contains(&Step::Ensure(Child::Restore)));
}

#[test]
fn o21_a_limit_that_is_lowered_during_hibernation_is_held() {
    let mut world = World::settled(3);
    world.observed.last_memory_bytes = Some(500 << 20);
    world.edit("hibernate", true).settle().edit("resources", json!({"limits": {"memory": "1Gi"}}));
    assert_eq!(describe(world.settle()), "held: InsufficientMemory");
    assert_eq!(world.set().memory_limit, Some(2 << 30));
}

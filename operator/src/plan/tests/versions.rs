//! Upgrades between releases, and the way back.

use gmu_intent::ClusterVersion;
use serde_json::json;

use super::world::FIRST_RELEASE;
use super::{World, describe};
use crate::observe::Phase;

fn images(world: &World) -> Vec<&str> {
    world.observed.pods.values().map(|pod| pod.image.as_str()).collect()
}

fn upgraded(hold_version: bool) -> World {
    let mut world = World::new(json!({"image": FIRST_RELEASE}));
    world.settle().edit("holdVersion", hold_version).edit("image", "gmu:2").settle();
    assert_eq!(images(&world), ["gmu:2"; 3]);
    world.restarts.clear();
    world
}

#[test]
fn a_held_version_lets_the_pods_go_back() {
    let mut world = upgraded(true);
    world.edit("image", FIRST_RELEASE).settle();
    assert_eq!(images(&world), [FIRST_RELEASE; 3]);
    assert_eq!(world.observed.cluster_version(), ClusterVersion::FIRST);
}

#[test]
fn no_pod_restarts_before_the_nodes_have_the_hold() {
    let mut world = World::new(json!({"image": FIRST_RELEASE}));
    world.settle().edit("holdVersion", true).edit("image", "gmu:2").prepare();
    assert!(!describe(&world).contains("Evict"));
    assert!(describe(world.turn()).contains("Evict(2)"));
}

#[test]
fn after_the_rise_a_downgrade_is_held_and_other_changes_go_on() {
    let mut world = upgraded(false);
    world.edit("image", FIRST_RELEASE).edit("replicas", 4).settle();
    assert_eq!((images(&world), &world.restarts), (vec!["gmu:2"; 4], &Vec::new()));
    assert_eq!(describe(&world), "held: ImageTooOld");
    let message = &world.plan().holds[0].message;
    assert!(
        message.contains("gmu:first does not support cluster version 2, so the pods keep gmu:2"),
        "{message}"
    );

    assert_eq!(describe(world.edit("image", "gmu:2").settle()), "nothing");
    assert!(world.restarts.is_empty() && world.observed.image_check.is_none());
}

#[test]
fn a_downgrade_is_held_while_no_pod_is_ready() {
    let mut world = upgraded(false);
    world.edit("image", FIRST_RELEASE);
    for _ in 0..5 {
        (0..3).fold(&mut world, |world, ordinal| world.fail(ordinal, Phase::Unready)).operate().turn();
    }
    assert_eq!((world.set().image.clone(), world.restarts.len()), ("gmu:2".to_owned(), 0));
}

#[test]
fn an_image_that_passes_its_check_restarts_each_pod_once() {
    let mut world = upgraded(false);
    world.edit("image", "gmu:3").edit("logLevel", "debug").prepare();
    assert!(!describe(&world).contains("Evict"));
    world.settle();
    assert_eq!((images(&world), &world.restarts), (vec!["gmu:3"; 3], &vec![2, 1, 0]));
    assert!(world.observed.image_check.is_none());
}

#[test]
fn a_check_that_cannot_start_holds_nothing() {
    let mut world = upgraded(false);
    world.edit("image", "gmu:3").operate().observed.image_check.as_mut().unwrap().cannot_start = true;
    assert_eq!(images(world.settle()), ["gmu:3"; 3]);
}

#[test]
fn a_new_setting_says_that_it_waits_for_the_version() {
    let mut world = upgraded(true);
    world.edit("minCopies", 2).edit("failoverAfter", "800ms").settle();
    assert_eq!(describe(&world), "held: AwaitsVersion");
    assert!(world.plan().holds[0].message.starts_with("minCopies"));
    assert_eq!(describe(world.edit("holdVersion", false).settle()), "nothing");
    let intent = world.plan().intent;
    assert_eq!((intent.min_copies, intent.failover_after.map(|it| it.as_millis())), (Some(2), Some(800)));
}

#[test]
fn users_and_eviction_wait_for_the_second_version() {
    for (field, value) in [("users", json!([{"name": "web"}])), ("eviction", json!("All"))] {
        let mut world = World::new(json!({"holdVersion": true, field: value}));
        assert_eq!(describe(world.settle()), "held: AwaitsVersion", "{field}");
        assert_eq!(describe(world.edit("holdVersion", false).settle()), "nothing", "{field}");
    }
}

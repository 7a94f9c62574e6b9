//! Scaling on data. A turn of the model takes a second, and a node has room for 1000.

use serde_json::{Value, json};

use super::{World, describe};
use crate::observe::Phase;
use crate::plan::Reason;

fn autoscaled(more: Value) -> World {
    let mut world = World::new(json!({"replicas": 3, "autoscaling": {"maxReplicas": 10}}));
    for (field, value) in more.as_object().unwrap() {
        world.edit(field, value.clone());
    }
    world.settle();
    world
}

/// Changes the data with no trace of a rate, as if it had taken very long.
fn hold(world: &mut World, data: u64) -> &mut World {
    (world.data_bytes, world.observed.autoscaling) = (Some(data), None);
    world.settle()
}

/// Each size that the cluster takes while the data follows a function of the seconds gone by.
fn sizes(world: &mut World, seconds: u64, data: impl Fn(u64) -> u64) -> Vec<usize> {
    let mut sizes = vec![world.plan().staying()];
    for second in 0..seconds {
        world.data_bytes = Some(data(second));
        sizes.push(world.operate().turn().plan().staying());
    }
    sizes.dedup();
    sizes
}

#[test]
fn o25_the_size_is_the_first_that_is_enough() {
    let target = |percent| json!({"autoscaling": {"maxReplicas": 10, "targetMemoryPercent": percent}});
    let table = [
        ("under the target", json!({}), 890, 3),
        ("over it", json!({}), 910, 4),
        ("far over it", json!({}), 1700, 6),
        ("under a high target, with no room to lose a node", target(80), 1000, 4),
        ("a large cluster has that room", target(80), 3900, 10),
        ("a low target", target(30), 500, 4),
        ("more copies", json!({"replicationFactor": 3}), 700, 4),
        ("a second node would only take a second copy", json!({"replicas": 1}), 700, 3),
        ("the floor is higher", json!({"replicas": 6}), 1000, 6),
        ("the floor is above the ceiling", json!({"replicas": 12}), 1000, 12),
    ];
    for (name, spec, data, expected) in table {
        let mut world = autoscaled(spec);
        let spec = world.spec.clone();
        assert_eq!(describe(hold(&mut world, data)), "nothing", "{name}");
        assert_eq!((world.plan().staying(), world.plan().desired_replicas), (expected, expected), "{name}");
        assert_eq!(world.spec, spec);
    }
}

#[test]
fn the_ceiling_is_a_hold_unless_the_cluster_evicts() {
    assert_eq!(describe(hold(&mut autoscaled(json!({})), 4000)), "held: AtMaxReplicas");
    let mut cache = autoscaled(json!({"eviction": "All"}));
    assert_eq!(describe(hold(&mut cache, 4200)), "nothing");
    assert_eq!(cache.plan().staying(), 10);
}

#[test]
fn a_fast_fill_grows_the_cluster_before_the_target_and_a_slow_one_does_not() {
    assert_eq!(sizes(&mut autoscaled(json!({})), 700, |second| 100 + second), [3]);
    assert!(sizes(&mut autoscaled(json!({})), 70, |second| 100 + 10 * second).len() > 1);
    // A burst into an almost empty cluster predicts nothing.
    assert_eq!(sizes(&mut autoscaled(json!({})), 60, |second| 100 + 60 * second.min(5)), [3]);
}

#[test]
fn a_large_partition_adds_a_few_members_and_not_all() {
    let mut world = autoscaled(json!({}));
    world.skew = 150;
    assert_eq!(
        hold(&mut world, 750).plan().staying(),
        4,
        "the mean is under the target, and one node is not"
    );
    world.skew = 700;
    assert_eq!(sizes(&mut world, 600, |_| 750), [5]);
}

#[test]
fn o25_it_shrinks_after_a_wait_and_one_member_at_a_time() {
    let mut world = autoscaled(json!({}));
    hold(&mut world, 1700);
    assert_eq!(sizes(&mut world, 290, |_| 0), [6]);
    // The wait begins again if the data returns, even for a moment.
    assert_eq!(sizes(&mut world, 290, |second| if second == 0 { 1100 } else { 0 }), [6]);
    assert_eq!(sizes(&mut world, 100, |_| 0), [6, 5, 4, 3]);
    assert_eq!((describe(&world).as_str(), world.observed.volumes.len()), ("nothing", 3));
}

#[test]
fn it_does_not_shrink_below_the_replication_factor_or_while_a_member_is_away() {
    let mut world = autoscaled(json!({"replicas": 1}));
    assert_eq!(sizes(hold(&mut world, 700), 400, |_| 0), [3, 2]);
    assert_eq!(describe(&world), "nothing");

    let mut world = autoscaled(json!({}));
    hold(&mut world, 1000).broken_template = Some(world.desired().template);
    assert_eq!(sizes(world.fail(1, Phase::Waiting), 400, |_| 0), [4]);
}

#[test]
fn data_that_wavers_around_any_level_never_makes_it_flap() {
    for level in (400..2600).step_by(310) {
        let mut world = autoscaled(json!({"autoscaling": {"maxReplicas": 10, "shrinkAfter": "10s"}}));
        // Each rise and each fall of a tenth outlasts the wait.
        let wave = |second: u64| level + level * (second % 400).abs_diff(200) / 2000;
        let seen = sizes(hold(&mut world, wave(0)), 800, wave);
        assert!(seen.is_sorted(), "{seen:?} around {level}");
    }
}

#[test]
fn with_no_readings_it_keeps_its_size() {
    let mut world = autoscaled(json!({}));
    hold(&mut world, 1700).data_bytes = None;
    world.observed.autoscaling = None;
    assert_eq!((describe(world.settle()).as_str(), world.plan().staying()), ("nothing", 6));
    assert_eq!(world.delete_resource().plan().staying(), 6);
}

#[test]
fn an_idle_cluster_has_nothing_new_to_remember() {
    let mut world = autoscaled(json!({}));
    let remembered = world.observed.autoscaling.clone();
    assert_eq!(world.settle().observed.autoscaling, remembered);
}

#[test]
fn o21_it_grows_to_make_a_lower_limit_or_another_copy_fit() {
    let mut world = autoscaled(json!({}));
    hold(&mut world, 800).edit("resources", json!({"limits": {"memory": "1Gi"}}));
    assert_eq!(world.plan().holds[0].reason, Reason::InsufficientMemory);
    assert_eq!(describe(world.settle().settle()), "nothing");
    assert_eq!((world.plan().staying(), world.pod(0).memory_limit), (6, Some(1 << 30)));

    let mut world = autoscaled(json!({}));
    hold(&mut world, 880).edit("replicationFactor", 3);
    assert_eq!(describe(&world), "intent: 5 stay, 0 drain, 3 copies; pods: 5");
}

#[test]
fn a_lower_ceiling_is_a_shrink_that_must_fit() {
    let mut world = autoscaled(json!({}));
    hold(&mut world, 1700).edit("autoscaling", json!({"maxReplicas": 3}));
    assert_eq!(describe(&world), "held: InsufficientMemory; held: AtMaxReplicas");
    world.edit("autoscaling", json!({"maxReplicas": 5}));
    assert_eq!(describe(&world), "intent: 5 stay, 1 drain, 2 copies; held: AtMaxReplicas");
}

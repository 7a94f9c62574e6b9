//! Whole changes. The model checks at every write that no data is dropped and no retired volume reused.

use serde_json::json;

use super::{World, describe};
use crate::observe::Phase;

fn assert_settles_at(world: &mut World, members: usize, story: &str) {
    assert_eq!(describe(world.settle()), "nothing", "{story}");
    let (plan, observed) = (world.plan(), &world.observed);
    assert_eq!(plan.progress, [], "{story}");
    let counts = [plan.staying(), plan.intent.members.len(), observed.pods.len(), observed.volumes.len()];
    assert_eq!(counts, [members; 4], "{story}");
    assert!(observed.volumes.values().all(|volume| volume.is_usable()), "{story}");
    assert!((0..members).all(|ordinal| observed.is_ready(ordinal)), "{story}");
}

/// Every point of a shrink from 6 to 3 at which the operator can die, and then stay away for a while.
fn interrupted_shrinks() -> Vec<(String, World)> {
    let mut shrinking = World::settled(3);
    shrinking.edit("replicas", 6).settle().edit("replicas", 3);
    let mut worlds = Vec::new();
    for pass in 0..8 {
        for steps in 0..8 {
            let mut world = shrinking.clone();
            world.operate_until_killed(steps);
            for away in 0..3 {
                worlds.push((
                    format!("killed after {steps} steps of pass {pass}, away for {away}"),
                    world.clone(),
                ));
                world.turn();
            }
        }
        shrinking.operate().turn();
    }
    assert_eq!(shrinking.observed.volumes.len(), 3, "the passes above must span the whole shrink");
    worlds
}

#[test]
fn o1_a_shrink_completes_wherever_the_operator_dies() {
    for (story, mut world) in interrupted_shrinks() {
        assert_settles_at(&mut world, 3, &story);
    }
}

#[test]
fn o3_o4_a_shrink_gives_way_to_a_new_wish_at_any_point() {
    for (story, interrupted) in interrupted_shrinks() {
        for wish in [2, 5, 7] {
            let mut world = interrupted.clone();
            assert_settles_at(world.edit("replicas", wish), wish, &format!("{story}, then {wish}"));
            for (ordinal, old) in interrupted.observed.volumes.iter().filter(|(_, volume)| volume.retired) {
                assert!(world.observed.volumes.get(ordinal).is_none_or(|new| new.uid != old.uid), "{story}");
            }
        }
    }
}

#[test]
fn o8_the_resource_can_be_made_again_at_any_point() {
    for (story, mut world) in interrupted_shrinks() {
        let kept =
            |world: &World| (0..3).map(|it| world.observed.volumes[&it].uid.clone()).collect::<Vec<_>>();
        let before = kept(&world);
        assert_settles_at(world.delete_resource(), 3, &story);
        assert_eq!(kept(&world), before, "{story}");
    }
}

#[test]
fn o6_a_bad_change_costs_one_pod_and_heals_when_reverted() {
    let mut world = World::settled(3);
    world.broken_template = Some(world.edit("image", "gmu:typo").pass_image_check().desired().template);
    world.settle();
    let phases: Vec<_> = world.observed.pods.values().map(|pod| pod.phase).collect();
    assert_eq!(phases, [Phase::Ready, Phase::Ready, Phase::Waiting]);

    assert_settles_at(world.edit("image", json!(null)), 3, "reverted");
    assert_eq!(world.restarts, [2, 2]);
}

#[test]
fn o6_correcting_the_operators_default_image_repairs_a_cluster_that_never_ran() {
    let mut world = World::new(json!({}));
    world.operator_image = "gmu:typo";
    world.broken_template = Some(world.desired().template);
    world.settle().operator_image = "gmu:1";
    assert_settles_at(&mut world, 3, "corrected");
}

#[test]
fn o10_an_upgrade_during_a_shrink_never_has_two_members_down() {
    let mut world = World::settled(5);
    world.edit("replicas", 3).edit("image", "gmu:2");
    for _ in 0..40 {
        world.operate();
        assert!((0..3).filter(|&ordinal| !world.observed.is_ready(ordinal)).count() <= 1);
        world.turn();
    }
    assert_settles_at(&mut world, 3, "upgraded");
    assert_eq!(world.restarts, [2, 1, 0]);
}

#[test]
fn o11_later_volumes_start_at_the_new_size() {
    let mut world = World::settled(3);
    world.edit("storage", json!({"size": "20Gi"})).settle();
    world.edit("replicas", 4).operate().turn();
    assert!(world.observed.volumes.values().all(|volume| volume.requested_bytes == 20 << 30));
}

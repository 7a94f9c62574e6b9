//! Members and copies.

use serde_json::json;

use super::{World, check, describe};
use crate::observe::Phase;

#[test]
fn a_new_cluster_keeps_as_many_copies_as_it_can() {
    let table = [
        (json!({}), "intent: 3 stay, 0 drain, 2 copies; pods: 3"),
        (json!({"replicas": 1}), "intent: 1 stay, 0 drain, 1 copies; pods: 1"),
        (json!({"replicas": 5, "replicationFactor": 3}), "intent: 5 stay, 0 drain, 3 copies; pods: 5"),
    ];
    for (spec, expected) in table {
        assert_eq!(describe(&World::new(spec)), expected);
    }
    check(
        1,
        &[("grown from one", |w| _ = w.edit("replicas", 3), "intent: 3 stay, 0 drain, 2 copies; pods: 3")],
    );
}

#[test]
#[rustfmt::skip]
fn o1_a_shrink_goes_step_by_step() {
    check(5, &[
        ("it drains first",
            |w| _ = w.edit("replicas", 3),
            "intent: 3 stay, 2 drain, 2 copies"),
        ("the nodes are told",
            |w| _ = w.edit("replicas", 3).operate(),
            "Stamp(0); Stamp(1); Stamp(2); Stamp(3); Stamp(4)"),
        ("half drained",
            |w| _ = w.edit("replicas", 3).operate().operate().turn(),
            "nothing"),
        ("drained",
            |w| _ = w.drain_to(3),
            "pods: 3; RetireVolume(4); RetireVolume(3)"),
        ("only the highest has drained",
            |w| w.drain_to(3).summary().members[3].partitions = 1,
            "pods: 4; RetireVolume(4)"),
        ("only a lower one has drained",
            |w| w.drain_to(3).summary().members[4].partitions = 1,
            "nothing"),
        ("empty, but due to receive a partition",
            |w| w.drain_to(3).summary().members[4].target_partitions = 1,
            "nothing"),
        ("absent from the summary",
            |w| w.drain_to(3).summary().members.truncate(3),
            "pods: 3; RetireVolume(4); RetireVolume(3)"),
        ("the summary is of an earlier intent",
            |w| w.drain_to(3).summary().revision -= 1,
            "nothing"),
        ("a partition is unavailable",
            |w| w.drain_to(3).summary().unavailable = 1,
            "nothing"),
        ("the view is gone",
            |w| w.drain_to(3).observed.summary = None,
            "nothing"),
        ("the pods are stopping",
            |w| _ = w.drain_to(3).operate().turn(),
            "nothing"),
        ("the pods have stopped",
            |w| _ = w.drain_to(3).operate().turn().turn(),
            "intent: 3 stay, 0 drain, 2 copies; DeleteVolume(3); DeleteVolume(4)"),
        ("a member that holds data has been marked by hand",
            |w| w.edit("replicas", 4).operate().operate().volume(4).retired = true,
            "nothing"),
    ]);
}

fn place(world: &mut World, zones: &str) {
    for (ordinal, zone) in zones.chars().enumerate() {
        world.pod(ordinal).zone = Some(zone.into());
    }
    world.settle();
}

#[test]
#[rustfmt::skip]
fn o2_what_would_not_fit_is_held() {
    check(5, &[
        ("below the replication factor",
            |w| _ = w.edit("replicas", 1),
            "held: BelowReplicationFactor"),
        ("with the factor lowered too",
            |w| _ = w.edit("replicas", 1).edit("replicationFactor", 1),
            "intent: 1 stay, 4 drain, 1 copies"),
        ("below the factor in mid-drain",
            |w| _ = w.edit("replicas", 3).operate().operate().edit("replicas", 1),
            "held: BelowReplicationFactor"),
        ("a shrink that just fits",
            |w| w.edit("replicas", 3).data_bytes = Some(1300),
            "intent: 3 stay, 2 drain, 2 copies"),
        ("a shrink that does not",
            |w| w.edit("replicas", 3).data_bytes = Some(1320),
            "held: InsufficientMemory"),
        ("a node never holds more than everything",
            |w| w.edit("replicas", 2).data_bytes = Some(890),
            "intent: 2 stay, 3 drain, 2 copies"),
        ("but it stops copying before it is full",
            |w| w.edit("replicas", 2).data_bytes = Some(910),
            "held: InsufficientMemory"),
        ("nodes that evict any key make room",
            |w| w.edit("eviction", "All").edit("replicas", 3).data_bytes = Some(2000),
            "intent: 3 stay, 2 drain, 2 copies"),
        ("those that need a deadline may find none",
            |w| w.edit("eviction", "Volatile").settle().edit("replicas", 3).data_bytes = Some(2000),
            "held: InsufficientMemory"),
        ("one member would be alone in its zone",
            |w| { place(w, "ababa"); w.edit("replicas", 3).data_bytes = Some(1300) },
            "held: InsufficientMemory"),
        ("the zones are even",
            |w| { place(w, "abcab"); w.edit("replicas", 3).data_bytes = Some(1300) },
            "intent: 3 stay, 2 drain, 2 copies"),
        ("more copies that fit",
            |w| _ = w.edit("replicationFactor", 3),
            "intent: 5 stay, 0 drain, 3 copies"),
        ("more copies that do not",
            |w| w.edit("replicationFactor", 3).data_bytes = Some(2000),
            "held: InsufficientMemory"),
        ("not even if the intent is deleted",
            |w| { w.edit("replicationFactor", 3).data_bytes = Some(2000); w.observed.intent = None },
            "intent: 5 stay, 0 drain, 2 copies; held: InsufficientMemory"),
        ("the members grow though the copies cannot",
            |w| w.edit("replicationFactor", 3).edit("replicas", 6).data_bytes = Some(2000),
            "intent: 6 stay, 0 drain, 2 copies; pods: 6; held: InsufficientMemory"),
        ("no node answers",
            |w| w.edit("replicas", 3).data_bytes = None,
            "held: MemoryUnknown"),
        ("the member to remove is dead",
            |w| _ = w.edit("replicas", 4).fail(4, Phase::Waiting),
            "intent: 4 stay, 1 drain, 2 copies"),
        ("growing after a hold needs no reading",
            |w| { w.data_bytes = None; w.edit("replicas", 3).settle().edit("replicas", 6); },
            "intent: 6 stay, 0 drain, 2 copies; pods: 6"),
        ("nor do fewer copies",
            |w| w.edit("replicationFactor", 1).data_bytes = None,
            "intent: 5 stay, 0 drain, 1 copies"),
        ("nor does taking back members that never started",
            |w| w.edit("replicas", 9).operate().edit("replicas", 5).data_bytes = None,
            "intent: 5 stay, 4 drain, 2 copies"),
    ]);
}

#[test]
#[rustfmt::skip]
fn o3_o4_a_shrink_reverses_until_a_volume_is_retired() {
    check(5, &[
        ("in mid-drain",
            |w| _ = w.edit("replicas", 3).operate().turn().edit("replicas", 5),
            "intent: 5 stay, 0 drain, 2 copies"),
        ("drained, but not retired",
            |w| _ = w.drain_to(3).edit("replicas", 5),
            "intent: 5 stay, 0 drain, 2 copies"),
        ("by half",
            |w| _ = w.drain_to(3).edit("replicas", 4),
            "intent: 4 stay, 1 drain, 2 copies; pods: 4; RetireVolume(4)"),
        ("one volume is retired",
            |w| _ = w.drain_to(3).operate_until_killed(1).edit("replicas", 5),
            "intent: 4 stay, 1 drain, 2 copies; pods: 4"),
        ("both are",
            |w| _ = w.drain_to(3).operate().edit("replicas", 5),
            "nothing"),
        ("the members are gone, and the operator died before deleting their volumes",
            |w| _ = w.drain_to(3).operate().turn().turn().operate_until_killed(1).edit("replicas", 5),
            "DeleteVolume(3); DeleteVolume(4); Stamp(0); Stamp(1); Stamp(2)"),
        ("the volumes are being deleted",
            |w| _ = w.drain_to(3).operate().turn().turn().operate().operate().edit("replicas", 5),
            "nothing"),
        ("the volumes are gone",
            |w| _ = w.drain_to(3).operate().turn().turn().operate().turn().edit("replicas", 5),
            "intent: 5 stay, 0 drain, 2 copies; pods: 5"),
    ]);
}

#[test]
#[rustfmt::skip]
fn o8_a_new_resource_covers_the_volumes_it_finds() {
    check(5, &[
        ("of the same size",
            |w| _ = w.delete_resource(),
            "intent: 5 stay, 0 drain, 2 copies; pods: 5"),
        ("smaller",
            |w| _ = w.delete_resource().edit("replicas", 3),
            "intent: 3 stay, 2 drain, 2 copies; pods: 5"),
        ("below the replication factor",
            |w| _ = w.delete_resource().edit("replicas", 1),
            "intent: 5 stay, 0 drain, 2 copies; pods: 5; held: BelowReplicationFactor"),
        ("larger",
            |w| _ = w.delete_resource().edit("replicas", 6),
            "intent: 6 stay, 0 drain, 2 copies; pods: 6"),
        ("with a gap",
            |w| _ = w.delete_resource().edit("replicas", 3).observed.volumes.remove(&3),
            "intent: 3 stay, 2 drain, 2 copies; pods: 5"),
        ("with retired volumes",
            |w| _ = w.drain_to(3).operate().delete_resource().edit("replicas", 5),
            "intent: 3 stay, 0 drain, 2 copies; pods: 3; DeleteVolume(3); DeleteVolume(4)"),
        ("while the user's deletion of every volume is under way",
            |w| w.delete_resource().observed.volumes.values_mut().for_each(|it| it.deleting = true),
            "nothing"),
        ("only the intent was deleted, in mid-drain",
            |w| w.edit("replicas", 3).operate().turn().observed.intent = None,
            "intent: 3 stay, 2 drain, 2 copies"),
    ]);
}

#[test]
fn o8_the_revision_rises_across_lives_of_the_resource() {
    let mut world = World::settled(3);
    let first = world.plan().intent.revision;
    assert!(world.delete_resource().plan().intent.revision > first);

    // The volumes remember a revision from a clock that was far ahead.
    world.settle().summary().revision = first * 2;
    assert_eq!(world.plan().intent.revision, first * 2 + 1);
}

#[test]
#[rustfmt::skip]
fn o7_o9_the_nodes_recover_without_the_operator() {
    check(3, &[
        ("every pod is gone",
            |w| { place(w, "abc"); w.observed.pods.clear() },
            "nothing"),
        ("every pod is unscheduled",
            |w| { place(w, "abc"); (0..3).for_each(|it| w.fail(it, Phase::Waiting).pod(it).zone = None) },
            "nothing"),
        ("a pod has a new address",
            |w| w.pod(0).ip = "::1".parse().ok(),
            "nothing"),
        ("a pod has moved to another zone",
            |w| { place(w, "abc"); w.pod(0).zone = Some("d".into()) },
            "intent: 3 stay, 0 drain, 2 copies"),
        ("the first volume is being wiped",
            |w| w.volume(0).deleting = true,
            "nothing"),
        ("the last volume is gone",
            |w| _ = w.observed.volumes.remove(&2),
            "nothing"),
    ]);
}

use gmu_crds::{GmuClusterStatus, MemberState};
use k8s_openapi::jiff::SignedDuration;
use serde_json::{Value, json};

use super::{notices, report, stalled};
use crate::names::Names;
use crate::observe::{Cluster, Phase};
use crate::plan::tests::World;
use crate::plan::{Note, Reason};

fn cluster(spec: &Value, status: &GmuClusterStatus) -> Cluster {
    let object = json!({"metadata": {"name": "demo", "generation": 4}, "spec": spec, "status": status});
    Cluster::parse(&serde_json::from_value(object).unwrap())
}

fn status_after(world: &World, previous: &GmuClusterStatus) -> GmuClusterStatus {
    report(&cluster(&world.spec, previous), &world.desired(), &world.measured(), &world.plan())
}

fn status(world: &World) -> GmuClusterStatus {
    status_after(world, &GmuClusterStatus::default())
}

/// The conditions that are true, and then Ready's reason and message.
fn describe(status: &GmuClusterStatus) -> String {
    let true_ones = status.conditions.iter().filter(|it| it.status == "True").map(|it| it.type_.as_str());
    let ready = &status.conditions[0];
    format!("[{}] {}: {}", true_ones.collect::<Vec<_>>().join(" "), ready.reason, ready.message)
}

#[test]
#[rustfmt::skip]
fn o9_conditions_say_what_is_wrong() {
    let table: [(fn(&mut World), _); 18] = [
        (|_| {},
            "[Ready Available] Serving: 3 members serve with a replication factor of 2"),
        (|w| *w = World::settled(1),
            "[Ready Available AtRisk] Serving: 1 member serves with a replication factor of 1, \
             the most that so few members allow"),
        (|w| _ = w.delete_resource(),
            "[Progressing] Starting: waiting for the nodes to form the cluster; \
             not ready: demo-0, demo-1, demo-2 (demo-0: no pod)"),
        (|w| w.fail(1, Phase::Waiting).pod(1).problem = Some("CrashLoopBackOff".into()),
            "[Available] MembersNotReady: not ready: demo-1 (CrashLoopBackOff)"),
        (|w| (0..3).for_each(|it| _ = w.fail(it, Phase::Unready)),
            "[] NoReadyPod: no pod is ready; not ready: demo-0, demo-1, demo-2"),
        (|w| w.summary().under_replicated = 2,
            "[Available] UnderReplicated: 2 of 60 partitions lack a copy"),
        (|w| w.summary().unavailable = 2,
            "[] PartitionsUnavailable: 2 of 60 partitions have no serving copy"),
        (|w| w.summary().lost = 2,
            "[] PartitionsLost: 2 of 60 partitions have no copy with every write: bring back a volume that had one, \
             or set spec.acceptDataLoss to 7 to go on from the newest copies that are left"),
        (|w| _ = w.edit("replicas", 2),
            "[Available Progressing] Draining: draining demo-2: 40 partitions left to hand over; \
             waiting for the nodes to take up the new membership"),
        (|w| _ = w.edit("image", "gmu:2"),
            "[Available Progressing] Updating: Job demo-check is checking that gmu:2 supports cluster version 2"),
        (|w| _ = w.edit("image", "gmu:2").pass_image_check(),
            "[Available Progressing] Updating: 3 of 3 pods have old settings"),
        (|w| w.edit("replicas", 4).operate().turn().pod(3).problem = Some("Unschedulable".into()),
            "[Available Progressing] Rebalancing: 30 partition copies left to make; \
             not ready: demo-3 (Unschedulable)"),
        (|w| _ = w.edit("replicas", 1),
            "[Ready Available Held] Serving: 3 members serve with a replication factor of 2"),
        (|w| _ = w.edit("restoreFrom", json!({"s3": {"url": "s3://a/b"}})).edit("paused", true),
            "[Available Progressing Held] Restoring: the backup is loaded once every node is ready"),
        (|w| w.data_bytes = Some(1490),
            "[Available Full AtRisk] MemoryFull: a node has used up its room for data, and refuses writes that do \
             not fit: add members, raise the memory limit or delete keys"),
        (|w| _ = w.edit("hibernate", true),
            "[Progressing] Hibernated: spec.hibernate is set, so no pod serves"),
        (|w| _ = w.edit("hibernate", true).settle(),
            "[] Hibernated: spec.hibernate is set, so no pod serves"),
        (|w| _ = w.edit("replicas", 5).edit("paused", true),
            "[Ready Available Held] Serving: 3 members serve with a replication factor of 2"),
    ];
    for (arrange, expected) in table {
        let mut world = World::settled(3);
        arrange(&mut world);
        assert_eq!(describe(&status(&world)), expected);
    }
}

/// The warnings that a cluster of three gets as its data takes these sizes, and the conditions that it ends with.
fn warnings(spec: Value, sizes: &[u64]) -> String {
    let mut world = World::new(spec);
    let (mut previous, mut words) = (status(world.settle()), Vec::new());
    for &size in sizes {
        world.data_bytes = Some(size);
        let next = status_after(&world, &previous);
        words.extend(notices(&previous, &next).into_iter().filter(|it| it.warning).map(|it| it.reason));
        previous = next;
    }
    words.extend(describe(&previous).split(':').next().map(str::to_owned));
    words.join(" ")
}

#[test]
fn o23_a_lack_of_room_is_said_once_and_eviction_is_no_such_lack() {
    let table: [(_, &[u64], _); 7] = [
        (json!({}), &[890], "[Ready Available] Serving"),
        (json!({}), &[910, 890, 910], "NoRoomToLoseNode [Ready Available AtRisk] Serving"),
        (
            json!({}),
            &[910, 1440, 1410, 1440],
            "NoRoomToLoseNode MemoryFull [Available Full AtRisk] MemoryFull",
        ),
        (json!({}), &[1440, 100], "MemoryFull NoRoomToLoseNode [Ready Available] Serving"),
        (json!({"replicationFactor": 3}), &[900], "[Ready Available] Serving"),
        (json!({"eviction": "All"}), &[1200, 1275], "[Ready Available] Serving"),
        (
            json!({"eviction": "Volatile"}),
            &[1275, 1490],
            "MemoryFull NoRoomToLoseNode [Available Full AtRisk] MemoryFull",
        ),
    ];
    for (spec, sizes, expected) in table {
        assert_eq!(warnings(spec, sizes), expected, "{sizes:?}");
    }
}

#[test]
fn figures_are_written_now_and_then_and_outlast_the_nodes() {
    let figures = |status: &GmuClusterStatus| (status.keys, status.memory_percent);
    let mut world = World::settled(3);
    world.data_bytes = Some(300);
    let first = status(&world);
    assert_eq!(figures(&first), (Some(300), Some(20)));

    world.data_bytes = Some(600);
    assert_eq!(status_after(world.turn(), &first), first);
    let second = status_after(world.settle(), &first);
    assert_eq!(figures(&second), (Some(600), Some(40)));
    assert_eq!(figures(&status_after(world.fail(1, Phase::Waiting), &first)), figures(&second));
    assert_eq!(figures(&status_after(world.edit("hibernate", true).settle(), &second)), figures(&second));
}

#[test]
fn members_show_their_progress() {
    let mut world = World::settled(4);
    world.edit("replicas", 3).operate().turn().fail(1, Phase::Unready).fail(2, Phase::Waiting);
    let members: Vec<_> = status(&world).members.iter().map(|it| (it.state, it.partitions)).collect();
    use MemberState::*;
    assert_eq!(members, [(Serving, 40), (Joining, 40), (Down, 40), (Draining, 15)]);
}

#[test]
fn o12_an_unchanged_cluster_has_an_unchanged_status() {
    let mut world = World::settled(3);
    let stored = cluster(&world.spec, &status(&world)).status;
    world.observed.now += SignedDuration::from_mins(5);
    assert_eq!(status_after(&world, &stored), stored);
}

#[test]
fn events_mark_turns_and_not_counts() {
    let mut world = World::new(json!({"replicas": 3}));
    let (mut previous, mut reasons) = (GmuClusterStatus::default(), Vec::new());
    for replicas in [3, 1, 2] {
        world.edit("replicas", replicas);
        for _ in 0..12 {
            let next = status_after(&world, &previous);
            reasons.extend(notices(&previous, &next).into_iter().map(|notice| notice.reason));
            previous = next;
            world.operate().turn();
        }
    }
    let expected =
        "Starting Rebalancing Serving BelowReplicationFactor Draining Removing Rebalancing Serving";
    assert_eq!(reasons.join(" "), expected);
}

#[test]
fn o14_o19_even_the_first_status_of_a_bad_resource_has_the_selector() {
    let selector =
        "app.kubernetes.io/component=storage,app.kubernetes.io/instance=demo,app.kubernetes.io/name=gmu";
    assert_eq!(status(&World::new(json!({}))).selector, selector);

    let bad = cluster(&json!({"protocol": "Unheard"}), &GmuClusterStatus::default());
    let note = Note::new(Reason::InvalidSpec, bad.spec.as_ref().unwrap_err().to_string());
    let status = stalled(&bad, &Names::new("shop", "demo"), note);
    assert_eq!(
        describe(&status),
        "[Held] InvalidSpec: unknown variant `Unheard`, expected one of `GMU`, `SCORe`, `TOM`, `TwoPhase`, `RamDur`"
    );
    assert_eq!(status.selector, selector);
}

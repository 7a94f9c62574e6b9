//! Nodes, the operator and the API server, killed under load.

use std::time::Duration;

use gmu_crds::MemberState;
use serde_json::json;

use crate::harness::{Dataset, Load, Namespace, Processes, eventually, expect, faults, operator, throughout};

#[test]
fn writes_resume_after_one_node_is_killed_with_the_operator_stopped() {
    let namespace = Namespace::alone("kill-one");
    let cluster = namespace.start(json!({}));
    let dataset = Dataset::write(&cluster, 2000);
    let _stopped = operator::stop();
    let load = Load::start(&cluster);

    // The kubelet restarts a container at once the first time, and holds it back for ten seconds the
    // second time. Only then must the others go on without it.
    let processes = Processes::of(&cluster);
    faults::kill(&cluster, &[1]);
    processes.await_restart(&cluster, &[1]);
    cluster.await_members(3);
    load.await_progress();

    let processes = Processes::of(&cluster);
    faults::kill(&cluster, &[1]);
    eventually("a view without the dead node", || {
        let members = cluster.node_status(0)?.view.unwrap_or_default().members;
        expect(members.iter().any(|it| it.name == cluster.pod(1) && !it.serving), members)
    });
    load.await_progress();
    processes.await_restart(&cluster, &[1]);
    cluster.await_members(3);

    load.finish("one node killed twice, operator stopped");
    dataset.assert_stored(&cluster);
}

#[test]
fn killing_all_nodes_at_once_loses_no_acknowledged_commit() {
    let namespace = Namespace::alone("kill-all");
    let cluster = namespace.start(json!({}));
    let dataset = Dataset::write(&cluster, 2000);
    let (processes, load) = (Processes::of(&cluster), Load::start(&cluster));

    faults::kill(&cluster, &[0, 1, 2]);
    processes.await_restart(&cluster, &[0, 1, 2]);
    cluster.await_members(3);

    load.finish("all nodes killed");
    dataset.assert_stored(&cluster);
}

#[test]
fn reads_and_writes_go_on_with_the_api_server_stopped() {
    let namespace = Namespace::alone("no-api");
    let cluster = namespace.start(json!({}));
    let (processes, load) = (Processes::of(&cluster), Load::start(&cluster));

    let stopped = faults::stop_api_server();
    // Longer than any lease, the operator's included.
    throughout(Duration::from_secs(20), "the API server is down", || {
        load.await_progress();
        expect(namespace.field(&cluster.object(), "{.kind}").is_err(), "it answers")
    });
    load.finish("API server stopped").assert_no_failure();

    drop(stopped);
    cluster.patch(json!({"cache": {"strategy": "Eager"}})).succeeds();
    cluster.await_ready();
    processes.assert_unchanged(&cluster);
}

/// The operator's own tests kill it at every write. Here a real one dies as each step shows.
#[test]
fn o01_a_shrink_completes_with_the_operator_killed_at_each_step() {
    let namespace = Namespace::alone("kill-operator");
    let cluster = namespace.start(json!({}));
    let dataset = Dataset::write(&cluster, 5000);
    let load = Load::start(&cluster);
    cluster.scale(6);
    cluster.await_members(6);

    let draining = || {
        let members = cluster.status()?.members;
        expect(members.len() < 6 || members.iter().any(|it| it.state == MemberState::Draining), members)
    };
    let removing = || {
        let replicas = namespace.field("statefulset/demo", "{.spec.replicas}")?;
        expect(replicas != "6", replicas)
    };
    let removed = || cluster.pods().and_then(|pods| expect(pods.len() == 3, pods.len()));

    let leader = operator::leader();
    cluster.scale(3);
    eventually("the drain", draining);
    let leader = faults::kill_operator(&leader);
    eventually("the removal", removing);
    let leader = faults::kill_operator(&leader);
    eventually("the pods' end", removed);
    faults::kill_operator(&leader);

    cluster.await_members(3);
    cluster.await_volumes(3);
    load.finish("a shrink with the operator killed").assert_no_failure();
    dataset.assert_stored(&cluster);
}

//! GmuBackup, and clusters that start from one.

use serde_json::json;

use crate::harness::{Dataset, Load, Namespace, bank, block_on, eventually, expect};

fn await_state(namespace: &Namespace, backup: &str, state: &str) -> String {
    eventually(&format!("{backup} to be {state}"), || {
        let found = namespace
            .field(&format!("gmubackup/{backup}"), "{.status.conditions[0]['reason', 'message']}")?;
        expect(found.starts_with(state), &found).map(|()| found)
    })
}

#[test]
fn a_backup_under_load_starts_a_cluster_of_another_size() {
    let namespace = Namespace::shared("backup");
    namespace.claim("backups");
    let place = |path| json!({"volume": {"claimName": "backups", "path": path}});
    let (once, often) = (place("once $(GMU_TOKEN)"), place("often"));

    namespace
        .apply_as(
            "GmuBackup",
            "often",
            json!({"cluster": "demo", "to": often, "schedule": "soon", "keep": 1}),
        )
        .succeeds();
    assert!(await_state(&namespace, "often", "Held").contains("no GmuCluster demo"));
    let cluster = namespace.start(json!({}));
    let (dataset, load) = (Dataset::write(&cluster, 5000), Load::start(&cluster));
    namespace.apply_as("GmuBackup", "once", json!({"cluster": "demo", "to": once})).succeeds();
    namespace.kubectl(&["wait", "--for=condition=Complete", "gmubackup/once", "--timeout=3m"]).succeeds();
    load.finish("a backup").assert_no_failure();
    let keys = namespace.field("gmubackup/once", "{.status.backups[*].keys}").unwrap();
    assert!(keys.parse::<usize>().unwrap() > dataset.len());
    assert!(namespace.kubectl(&["logs", "job/once-backup"]).succeeds().contains("once $(GMU_TOKEN)/"));

    eventually("the schedule to be refused", || {
        expect(await_state(&namespace, "often", "Held").contains("spec.schedule"), "another message")
    });
    namespace
        .apply_as(
            "GmuBackup",
            "often",
            json!({"cluster": "demo", "to": often, "schedule": "* * * * *", "keep": 1}),
        )
        .succeeds();

    namespace.apply("restored", json!({"replicas": 2, "restoreFrom": place("nowhere")})).succeeds();
    let restored = namespace.cluster("restored");
    assert!(restored.await_reason("Ready", "RestoreFailed").message.contains("there is no folder"));
    assert_eq!(namespace.field("endpoints/restored", "{.subsets}").unwrap(), "");
    restored.patch(json!({"restoreFrom": once})).succeeds();
    assert!(restored.await_ready().restored);
    dataset.assert_stored(&restored);
    let transfers = block_on(bank::audit(&restored.route().connect(), true)).expect("the total is intact");
    assert!(transfers.iter().all(|&count| count > 0));
    await_state(&namespace, "often", "Succeeded");
}

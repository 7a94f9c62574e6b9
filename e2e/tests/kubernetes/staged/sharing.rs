//! A cluster that is handed to teams, who reach it with redis-py and nothing but their Secrets.

use serde_json::json;

use crate::harness::{
    Cluster, Dataset, Namespace, Processes, Run, eventually, expect, figure, gmu, redis_py, settings,
};

fn send(url: &str, line: &str) -> Run {
    redis_py("command.py", &[url]).args(&Vec::from_iter(line.split(' ')))
}

/// The user's URL, once every node knows its password.
fn await_url(cluster: &Cluster, user: &str) -> String {
    let url = cluster.secret(&format!("user-{user}"), "uri");
    for direct in urls_of_pods(cluster, &url) {
        eventually(&format!("{user} to be let in"), || send(&direct, "PING").attempt());
    }
    url
}

fn await_refusal(cluster: &Cluster, url: &str) {
    for direct in urls_of_pods(cluster, url) {
        eventually("the password to be refused", || {
            let outcome = send(&direct, "PING").attempt();
            expect(outcome.as_ref().is_err_and(|error| error.contains("AuthenticationError")), outcome)
        });
    }
}

fn urls_of_pods(cluster: &Cluster, url: &str) -> [String; 3] {
    [0, 1, 2].map(|ordinal| url.replace("@demo.", &format!("@{}.demo-peers.", cluster.pod(ordinal))))
}

#[test]
fn users_come_and_go_with_no_restart_and_are_kept_apart() {
    let namespace = Namespace::shared("users");
    let shop = json!({"name": "shop", "databases": [1]});
    let cluster = namespace.start(json!({"users": [shop]}));
    let processes = Processes::of(&cluster);
    cluster
        .patch(json!({"users": [shop, {"name": "blog", "role": "admin", "databases": [2, 3]}]}))
        .succeeds();
    let [of_shop, of_blog, of_reader] = ["shop", "blog", "read-only"].map(|user| await_url(&cluster, user));

    send(&of_shop, "SET greeting shop").succeeds();
    assert_eq!(send(&of_blog, "GET greeting").succeeds().trim(), "None");
    send(&of_blog, "SET greeting blog").succeeds();
    send(&of_blog, "FLUSHDB").succeeds();
    for (url, line) in
        [(&of_blog, "SELECT 1"), (&of_shop, "SELECT 2"), (&of_shop, "FLUSHALL"), (&of_reader, "SET a b")]
    {
        send(url, line).fails_with("NoPermissionError");
    }
    assert_eq!(send(&of_shop, "GET greeting").succeeds().trim(), "shop");

    cluster.patch(json!({"users": [shop]})).succeeds();
    namespace.kubectl(&["delete", "secret/demo-user-shop"]).succeeds();
    await_refusal(&cluster, &of_blog);
    await_refusal(&cluster, &of_shop);
    assert_eq!(send(&await_url(&cluster, "shop"), "GET greeting").succeeds().trim(), "shop");
    namespace.kubectl(&["get", "secret/demo-user-blog"]).fails_with("not found");
    processes.assert_unchanged(&cluster);
}

#[test]
#[ignore = "the API suite has the same on plain processes: run e2e/kubernetes --ignored"]
fn neither_of_two_users_reaches_the_other_through_any_front_end() {
    let namespace = Namespace::shared("neighbours");
    let users = json!([{"name": "shop", "databases": [1]}, {"name": "bank", "databases": [2]}]);
    let cluster = namespace.start(json!({"users": users}));
    let endpoint = format!("demo.{}.svc:7400", namespace.name);
    for (own, other, database) in [("shop", "bank", "2"), ("bank", "shop", "1")] {
        redis_py("neighbours.py", &[&await_url(&cluster, own), &await_url(&cluster, other)]).succeeds();
        let token = cluster.secret(&format!("user-{own}"), "password");
        for command in ["get", "scan", "watch"] {
            let over_grpc = gmu(&[command, "secret", "--endpoint", &endpoint, "--database", database]);
            over_grpc.env("GMU_TOKEN", &token).fails_with(&format!("may not use database {database}"));
        }
    }
}

#[test]
#[ignore = "the API suite has the same on plain processes: run e2e/kubernetes --ignored"]
fn a_cache_takes_ten_times_its_memory_and_keeps_a_hot_tenth() {
    let namespace = Namespace::shared("eviction");
    let cluster = namespace.start(json!({"eviction": "All", "resources": {"limits": {"memory": "160Mi"}}}));
    // Three nodes hold two copies of each value.
    let capacity = cluster.node_status(0).unwrap().memory.data_limit_bytes * 3 / 2 / (16 << 10);
    let left = redis_py("cache.py", &[&await_url(&cluster, "read-write"), &capacity.to_string()]).succeeds();
    figure("a cache", format!("{} keys written, {} left", 10 * capacity, left.trim()));
    assert!((capacity / 2..capacity).contains(&left.trim().parse().unwrap()));
    cluster.await_ready();
}

#[test]
#[ignore = "e2e/redis has the same on plain processes: run e2e/kubernetes --ignored"]
fn the_tools_of_redis_show_true_figures() {
    let namespace = Namespace::shared("tools");
    let cluster = namespace.start(json!({}));
    let [url, ..] = urls_of_pods(&cluster, &await_url(&cluster, "admin"));
    let tests = settings::source("e2e/clients/test_tools.py");
    // The suite shows only what a program writes to standard error.
    let pytest = r#""$0" -B -m pytest -p no:cacheprovider "$1" >&2"#;
    let run = Run::new("sh").args(&["-c", pytest, &settings::python(), &tests]);
    run.env("GMU_RESP", url.trim_start_matches("redis://").trim_end_matches("/0")).succeeds();
}

#[test]
fn a_hibernated_cluster_runs_no_pod_and_wakes_with_its_data() {
    let namespace = Namespace::shared("hibernation");
    let cluster = namespace.start(json!({"cacheTier": {}, "durability": "Async"}));
    let to = json!({"volume": {"claimName": "backups"}});
    let backup = json!({"cluster": "demo", "schedule": "@yearly", "to": to});
    namespace.apply_as("GmuBackup", "yearly", backup).succeeds();
    let await_backup = |reason: &str, is_suspended: &str| {
        eventually(&format!("the backup to be {reason}"), || {
            let found = namespace.field("gmubackup/yearly", "{.status.conditions[0].reason}")?;
            let suspend = namespace.field("cronjob/yearly-backup", "{.spec.suspend}")?;
            expect(found == reason && suspend == is_suspended, (found, suspend))
        })
    };
    await_backup("Scheduled", "false");
    let (dataset, url) = (Dataset::write(&cluster, 2000), await_url(&cluster, "read-write"));
    send(&url, "SET last word").succeeds();

    cluster.patch(json!({"hibernate": true})).succeeds();
    cluster.await_reason("Ready", "Hibernated");
    eventually("every pod to stop", || {
        let pods = namespace.field("pods", "{.items[*].metadata.name}")?;
        expect(pods.is_empty(), pods)
    });
    await_backup("Hibernated", "true");

    cluster.patch(json!({"hibernate": false})).succeeds();
    cluster.await_members(3);
    dataset.assert_stored(&cluster);
    assert_eq!(send(&url, "GET last").succeeds().trim(), "word");
    assert_eq!(cluster.await_ready().cache_tier.unwrap().ready_replicas, 1);
    await_backup("Scheduled", "false");
    eventually("the status to count each key once", || {
        let keys = cluster.status()?.keys;
        expect(keys == Some(2001), keys)
    });
}

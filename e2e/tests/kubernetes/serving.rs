//! A cluster that starts and serves. These tests also run on one node with IPv6 and another DNS domain.

use std::collections::BTreeMap;

use gmu_crds::GmuCluster;
use kube::runtime::watcher::Event;
use serde_json::{Value, json};

use crate::harness::{
    Cluster, Dataset, History, Load, Namespace, Processes, eventually, expect, figure, gmu,
};
use crate::resp::Resp;

const REGISTRY: &str = "/usr/share/ieee-data/mam.csv";

type Row = BTreeMap<String, String>;

#[test]
fn the_example_imports_a_csv_file_and_exports_it_unchanged_through_another_pod() {
    let rows = registry_rows();
    assert!(rows.len() > 2000, "{REGISTRY} has only {} rows", rows.len());
    let namespace = Namespace::shared("example");
    namespace.apply_example("demo.yaml").succeeds();
    namespace.kubectl(&["wait", "--for=condition=Ready", "gmucluster/demo", "--timeout=3m"]).succeeds();

    let cluster = namespace.cluster("demo");
    let (first, last) = (cluster.route_to(0), cluster.route_to(2));
    gmu(&["import", REGISTRY, "--key", "Assignment", "--endpoint", &first.endpoint])
        .env("GMU_TOKEN", &first.token)
        .succeeds();
    let export = gmu(&["export", "--endpoint", &last.endpoint]).env("GMU_TOKEN", &last.token).succeeds();

    assert_eq!(export.lines().count(), rows.len());
    for (line, (key, row)) in export.lines().zip(&rows) {
        let line: Row = serde_json::from_str(line).unwrap();
        assert_eq!((&line["key"], &serde_json::from_str::<Row>(&line["value"]).unwrap()), (key, row));
    }
    eventually("two copies of each key", || {
        let copies = cluster.metric("gmu_keys", &[])?;
        expect(copies == 2.0 * rows.len() as f64, copies)
    });

    let route = cluster.route_to_resp();
    let mut redis = eventually("the Service to take the Redis protocol", || {
        Resp::try_connect(&route.endpoint).map_err(|error| error.to_string())
    });
    assert_eq!(redis.ask(&format!("AUTH {}", route.token)), "OK");
    assert_eq!(redis.eval("return redis.call('DBSIZE')"), rows.len().to_string());
}

/// Read by a parser that shares no code with the importer.
fn registry_rows() -> BTreeMap<String, Row> {
    let mut reader = csv::Reader::from_path(REGISTRY)
        .unwrap_or_else(|error| panic!("cannot read {REGISTRY}; install the package ieee-data: {error}"));
    reader.deserialize::<Row>().map(Result::unwrap).map(|row| (row["Assignment"].clone(), row)).collect()
}

#[test]
fn the_cache_strategy_changes_under_load_with_no_restart() {
    let namespace = Namespace::shared("strategies");
    let cluster = namespace.start(json!({}));
    let (processes, load) = (Processes::of(&cluster), Load::start(&cluster));

    for strategy in ["Eager", "None", "Lazy", "Batch", "Adaptive"] {
        cluster.patch(json!({"cache": {"strategy": strategy}})).succeeds();
        cluster.await_setting("/cache/strategy", &json!(strategy));
        let hits = || cluster.metric("gmu_reads_total", &[r#"source="cache""#]);
        let before = hits().unwrap();
        load.await_progress();
        if strategy != "None" {
            eventually(&format!("a hit under {strategy}"), || expect(hits()? > before, "none"));
        }
    }
    assert_metrics_show_the_load(&cluster);
    load.finish("strategy changes").assert_no_failure();
    processes.assert_unchanged(&cluster);
}

fn assert_metrics_show_the_load(cluster: &Cluster) {
    let series: [(&str, &[&str]); 9] = [
        ("gmu_reads_total", &[r#"source="local""#]),
        ("gmu_reads_total", &[r#"source="cache""#]),
        ("gmu_reads_total", &[r#"source="remote""#]),
        ("gmu_transactions_total", &[r#"kind="update""#, r#"outcome="committed""#]),
        ("gmu_transactions_total", &[r#"kind="read_only""#, r#"outcome="committed""#]),
        ("gmu_aborts_total", &[]),
        ("gmu_network_bytes_total", &[r#"direction="sent""#, r#"kind="read""#]),
        ("gmu_network_bytes_total", &[r#"direction="sent""#, r#"kind="commit""#]),
        ("gmu_network_bytes_total", &[r#"direction="sent""#, r#"kind="invalidation""#]),
    ];
    for (name, labels) in series {
        let series = format!("{name}{{{}}}", labels.join(","));
        let sum = eventually(&series, || {
            cluster.metric(name, labels).and_then(|it| expect(it > 0.0, it).map(|()| it))
        });
        figure(&series, sum);
    }
}

#[test]
fn o15_o16_the_longest_name_works_under_any_user_id() {
    let namespace = Namespace::shared("longest");
    let cluster = namespace.cluster(&"n".repeat(52));
    let user = 1_000_650_000;
    namespace.apply(&cluster.name, json!({"podSecurityContext": {"runAsUser": user}})).succeeds();
    cluster.await_members(3);

    for pod in cluster.pods().unwrap() {
        assert_eq!(json!(pod)["spec"]["securityContext"]["runAsUser"], user);
    }
    Dataset::write(&cluster, 100).assert_stored(&cluster);
}

#[test]
fn o19_the_scale_subresource_selects_the_storage_pods_from_the_first_status_on() {
    let namespace = Namespace::shared("selector");
    let mut history = History::<GmuCluster>::record(&namespace);
    namespace.apply_example("single-node.yaml").succeeds();
    // A neighbour, whose pod must not be selected.
    namespace.start(json!({"replicas": 1}));
    let cluster = namespace.cluster("single");
    cluster.await_members(1);
    Dataset::write(&cluster, 100).assert_stored(&cluster);

    let scale = namespace.kubectl(&["get", "gmucluster/single", "--subresource=scale", "--output=json"]);
    let scale: Value = serde_json::from_str(&scale.succeeds()).unwrap();
    let selector = scale["status"]["selector"].as_str().expect("a selector");
    let selected = namespace.kubectl(&["get", "pods", "--selector", selector, "--output=name"]).succeeds();
    assert_eq!(selected.trim(), "pod/single-0");

    let first = history.events().iter().find_map(|event| match event {
        Event::Apply(it) if it.metadata.name.as_deref() == Some("single") => it.status.as_ref(),
        _ => None,
    });
    assert_eq!(first.expect("a status").selector, selector);
}

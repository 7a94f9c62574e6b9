//! `gmu bench`. Its figures depend on the machine, so only their presence and their checks are tested.

use serde_json::Value;

use crate::rig::{Cluster, eventually, gmu, run, until};

const BRIEFLY: [&str; 5] = ["--duration", "500ms", "--warm-up", "0s", "--json"];

fn assert_has_figures(report: &Value) {
    assert!(report["throughput"].as_f64().unwrap() > 0.0, "{report}");
    for rate in ["hit_rate", "abort_rate"] {
        assert!((0.0..=1.0).contains(&report[rate].as_f64().unwrap()));
    }
}

#[test]
fn each_kind_of_workload_keeps_its_invariants() {
    for workload in ["tpcc-b", "vacation-b", "synthetic-shift", "ycsb-a", "ycsb-f"] {
        let report = run(
            gmu().args(["bench", workload, "--nodes", "2", "--replication-factor", "1"]).args(BRIEFLY),
            b"",
        )
        .json();
        assert_has_figures(&report);
        assert!(
            report["hit_rate"].as_f64().unwrap() > 0.0
                && report["bytes_per_commit"]["commit"].as_f64().unwrap() > 0.0
        );
    }
}

#[test]
fn tpcc_runs_at_a_level_that_gives_two_orders_one_number() {
    let mut bench = gmu();
    bench.args(["bench", "tpcc-one", "--drivers", "8", "--protocol", "tom", "--isolation", "read-committed"]);
    assert_has_figures(&run(bench.args(["--duration", "3s", "--warm-up", "0s", "--json"]), b"").json());
}

#[test]
fn strategies_are_compared_over_a_slow_network_and_plotted() {
    let folder = tempfile::tempdir().unwrap();
    let page = folder.path().join("report.html");
    let mut bench = gmu();
    bench
        .args(["bench", "multi-get", "--against", "none", "--rtt", "4ms", "--report"])
        .arg(&page)
        .args(BRIEFLY);
    let report = run(&mut bench, b"").json();
    assert_eq!((&report["strategy"], &report["against"][0]["hit_rate"]), (&"Adaptive".into(), &0.0.into()));
    assert!(report["rtt_ms"]["idle"].as_f64().unwrap() >= 4.0);
    assert_eq!(std::fs::read_to_string(page).unwrap().matches("<svg").count(), 4);
}

#[test]
fn fresh_reads_are_never_stale_and_hit_only_with_leases() {
    let mut bench = gmu();
    bench.args(["bench", "ycsb-b", "--freshness", "fresh", "--against", "no-leases,cached"]).args(BRIEFLY);
    let report = run(&mut bench, b"").json();
    let (unleased, cached) = (&report["against"][0], &report["against"][1]);
    assert_eq!([&report["freshness"], &cached["freshness"]], ["fresh", "cached"]);
    assert_eq!([&report["leases"], &unleased["leases"]], [true, false]);
    assert!(report["hit_rate"].as_f64().unwrap() > 0.0 && unleased["hit_rate"] == 0.0, "{report}");
    assert_eq!(report["staleness_ms"]["max"], 0.0);
}

#[test]
fn a_run_against_an_endpoint_leaves_the_keys_as_they_were() {
    let cluster = Cluster::start(&[]);
    let node = cluster.node(0);
    node.gmu(&["put", "user00001", "mine"]).text();
    assert_has_figures(&node.gmu(&[&["bench", "ycsb-f", "--drivers", "3"][..], &BRIEFLY].concat()).json());
    assert_eq!(node.gmu(&["scan"]).text(), "user00001\tmine\n");
    node.gmu(&["bench", "ycsb-f", "--nodes", "4"]).assert_failed(2, "cannot be used with");
    run(gmu().args(["bench", "tpcc"]), b"").assert_failed(2, "tpcc-a");
}

/// The probe writes one of its keys all through a run. In TPC-C, thousands of rows are deleted after that key, so a probe
/// that outlived the run would have the time to write it again.
#[test]
fn a_run_that_fails_deletes_its_keys_too() {
    let cluster = Cluster::start(&[]);
    let node = cluster.node(0);
    let first_row = |prefix: &str| {
        String::from_utf8_lossy(&node.gmu(&["scan", prefix, "--limit", "1"]).stdout).into_owned()
    };
    std::thread::scope(|scope| {
        let bench = scope.spawn(|| node.gmu(&["bench", "tpcc-b", "--duration", "40s", "--warm-up", "0s"]));
        let home =
            eventually("a row", || Some(first_row("gmu-bench/").split_once('{')?.0.to_owned() + "{home0}"));
        until("a payment", || !first_row(&format!("{home}h/")).is_empty());
        node.gmu(&["del", &format!("{home}w")]).text();
        let failure = bench.join().unwrap().stderr;
        assert!(failure.contains("a snapshot lacks"), "{failure}");
    });
    assert_eq!(first_row("gmu-bench/"), "");
}

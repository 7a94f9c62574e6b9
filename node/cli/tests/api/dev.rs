//! `gmu dev` and `gmu dev scale`.

use std::{fs, net::TcpListener, process::Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use tempfile::TempDir;

use crate::rig::{Cluster, eventually, gmu, is_alive, run, until};

/// Stores some keys, and returns their export.
fn fill(cluster: &Cluster) -> String {
    let rows: String = (0..500).map(|n| format!("{{\"id\": {n}}}\n")).collect();
    run(&mut cluster.node(0).command(&["import", "-"]), rows.as_bytes()).text();
    cluster.node(0).gmu(&["export"]).text().to_owned()
}

#[test]
fn a_dead_node_is_restarted_with_its_data() {
    let cluster = Cluster::single();
    let (export, before) = (fill(&cluster), cluster.node(0));
    assert_eq!(cluster.file("cluster.json")["nodes"][0]["role"], "storage");
    assert!(cluster.output().contains(&format!("GMU_ENDPOINT={}", before.grpc)));
    before.signal(Signal::KILL);
    until("the node has a new process", || cluster.node(0).pid != before.pid);
    cluster.wait_until_whole();
    assert_eq!(before.gmu(&["export"]).text(), export);
}

#[test]
fn a_node_stays_down_if_restarts_are_off() {
    let cluster = Cluster::start(&["--restart-delay", "never"]);
    cluster.node(2).signal(Signal::KILL);
    until("the node is listed as down", || !cluster.node(2).running);
    cluster.node(0).gmu(&["put", "k", "v"]).text();
    assert!(!cluster.node(2).running && cluster.output().contains("stays down"));
}

#[test]
fn a_cluster_resumes_with_its_data_and_settings() {
    let mut cluster = Cluster::start(&["--nodes", "2", "--strategy", "eager", "--max-staleness", "2s"]);
    let (export, nodes) = (fill(&cluster), cluster.nodes());
    cluster.dev(&[]).assert_failed(2, "another gmu dev is running");
    assert!(cluster.stop(Signal::INT).success());
    assert!(!nodes.iter().any(|node| is_alive(node.pid)));

    cluster.dev(&["--durability", "none"]).assert_failed(2, "cannot change to or from none");
    cluster.dev(&["--nodes", "1"]).assert_failed(2, "replication factor of 2");
    cluster.dev(&["scale", "3"]).assert_failed(2, "no gmu dev is running");
    cluster.resume(&["--strategy", "lazy"]);
    assert_eq!(cluster.nodes().len(), 2);
    assert_eq!(cluster.node(1).gmu(&["export"]).text(), export);
    let cache = cluster.node(1).http.get("/v1/status").json()["cache"].take();
    assert_eq!((&cache["strategy"], &cache["maxStaleness"]), (&json!("Lazy"), &json!("2s")));
}

#[test]
fn a_cluster_without_durability_resumes_empty() {
    let mut cluster = Cluster::start(&["--durability", "none"]);
    fill(&cluster);
    cluster.stop(Signal::TERM);
    cluster.resume(&[]);
    assert_eq!(cluster.node(0).gmu(&["export"]).text(), "");
}

#[test]
fn killing_gmu_dev_leaves_no_node_and_loses_no_key() {
    let mut cluster = Cluster::start(&[]);
    let (export, nodes) = (fill(&cluster), cluster.nodes());
    if cfg!(target_os = "linux") {
        nodes[1].signal(Signal::STOP);
    }
    cluster.stop(Signal::KILL);
    until("every node has ended", || !nodes.iter().any(|node| is_alive(node.pid)));
    cluster.resume(&[]);
    assert_eq!(cluster.node(1).gmu(&["export"]).text(), export);
}

#[test]
fn scaling_keeps_every_key_and_leaves_nothing_behind() {
    let cluster = Cluster::start(&[]);
    let export = fill(&cluster);
    cluster.dev(&["scale", "1"]).assert_failed(2, "replication factor of 2");

    cluster.dev(&["scale", "5"]).text();
    let grown = cluster.nodes();
    assert!(grown.len() == 5 && grown.iter().all(|node| node.http.metric("gmu_keys", "") > 0.0));
    assert_eq!(grown[4].gmu(&["export"]).text(), export);

    cluster.dev(&["scale", "2"]).text();
    assert_eq!(cluster.nodes().len(), 2);
    assert!(grown[2..].iter().all(|node| !is_alive(node.pid) && !cluster.folder().join(&node.name).exists()));
    assert_eq!(grown[1].gmu(&["export"]).text(), export);

    cluster.dev(&["scale", "3"]).text();
    assert_eq!(cluster.node(2).gmu(&["export"]).text(), export);
}

#[test]
fn resuming_with_fewer_nodes_drains_the_rest_first() {
    let mut cluster = Cluster::start(&[]);
    let export = fill(&cluster);
    cluster.stop(Signal::INT);
    cluster.resume(&["--nodes", "1", "--replication-factor", "1"]);
    until("one node is left", || cluster.nodes().len() == 1);
    assert_eq!(cluster.node(0).gmu(&["export"]).text(), export);
}

#[test]
fn a_taken_port_and_wrong_flags_are_refused() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let dev = |flags: &[&str]| run(gmu().arg("dev").args(flags), b"");
    dev(&["--base-port", &address.port().to_string()])
        .assert_failed(2, &format!("cannot listen on {address}"));
    dev(&["--base-port", "65530"]).assert_failed(2, "do not fit");
    dev(&["--base-port", "0", "--nodes", "0"]).assert_failed(2, "1 to 128 nodes");
    dev(&["--base-port", "0", "--replication-factor", "0"]).assert_failed(2, "at least 1");
}

#[test]
fn a_temporary_folder_is_deleted_at_the_end() {
    let (temporary, elsewhere) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let output = elsewhere.path().join("output");
    let mut dev = gmu();
    dev.args(["dev", "--nodes", "1", "--base-port", "0"]).env("TMPDIR", temporary.path());
    let mut dev = dev.stdout(fs::File::create(&output).unwrap()).stderr(Stdio::null()).spawn().unwrap();
    let ended = eventually("gmu dev is ready", || {
        let ended = dev.try_wait().unwrap();
        (ended.is_some() || fs::read_to_string(&output).unwrap().contains("Ctrl-C")).then_some(ended)
    });
    assert_eq!(ended, None);
    let folders_in_use = fs::read_dir(&temporary).unwrap().count();
    kill_process(Pid::from_child(&dev), Signal::INT).unwrap();
    assert!(dev.wait().unwrap().success());
    assert_eq!((folders_in_use, fs::read_dir(&temporary).unwrap().count()), (1, 0));
}

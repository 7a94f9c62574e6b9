//! What earlier releases stored must open, whole. `fixtures/make` adds a folder for a new format.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::process::Signal;
use serde_json::Value;

use crate::rig::{Cluster, gmu, run, until};

fn formats() -> Vec<PathBuf> {
    let entries = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").read_dir().unwrap();
    let folders = Vec::from_iter(entries.map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()));
    assert!(!folders.is_empty());
    folders
}

fn rows(lines: &str) -> Vec<Value> {
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn rows_in(cluster: &Cluster) -> Vec<Value> {
    rows(cluster.node(0).gmu(&["scan", "--json"]).text())
}

fn rows_of(format: &Path, protocol: &str) -> Vec<Value> {
    rows(&fs::read_to_string(format.join(format!("{protocol}.jsonl"))).unwrap())
}

#[test]
fn data_folders_open_with_every_key_and_version_and_take_writes() {
    for format in formats() {
        for protocol in ["gmu", "ram-dur"] {
            let cluster = Cluster::unpack(&format.join(format!("{protocol}.tar.gz")), &[]);
            assert_eq!(rows_in(&cluster), rows_of(&format, protocol));
            assert_no_damage(&cluster);
            assert_eq!(cluster.node(1).resp().ask("INCR counter"), "2");
        }
    }
}

/// The nodes are killed at moments ever further into their move from the store to the log.
#[test]
fn a_released_folder_moves_to_the_log_in_place_through_kills() {
    let format = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1-large-value");
    for pause_millis in [0, 10, 100] {
        let mut cluster = Cluster::unpack(&format.join("gmu.tar.gz"), &["--hold-version"]);
        let (folder, names) =
            (cluster.folder(), Vec::from_iter(cluster.nodes().into_iter().map(|node| node.name)));
        let count = |part: &str| names.iter().filter(|name| folder.join(name).join(part).exists()).count();
        assert_eq!((count("store"), count("log")), (names.len(), 0));
        cluster.stop(Signal::INT);
        cluster.resume(&["--hold-version=false", "--restart-delay", "never"]);
        until("a node has begun to move", || count("log") > 0);
        std::thread::sleep(std::time::Duration::from_millis(pause_millis));
        cluster.nodes().iter().for_each(|node| node.signal(Signal::KILL));
        cluster.stop(Signal::INT);
        cluster.resume(&[]);
        until("every node has moved", || (count("store"), count("log")) == (0, names.len()));
        cluster.stop(Signal::INT);
        cluster.resume(&[]);
        assert_eq!(rows_in(&cluster), rows_of(&format, "gmu"));
        assert_no_damage(&cluster);
    }
}

fn assert_no_damage(cluster: &Cluster) {
    for node in cluster.nodes() {
        let log = fs::read_to_string(cluster.folder().join(format!("{}.log", node.name))).unwrap();
        assert!(!log.contains("damaged"), "{log}");
    }
}

/// The cluster's version in the status and the metrics of each node, and the formats of its files.
fn versions(cluster: &Cluster) -> Vec<Value> {
    let mut versions = vec![cluster.file("view.json")["format"].take()];
    for node in cluster.nodes() {
        let metrics = node.http.get("/metrics").text().to_owned();
        let gauge = metrics.lines().find_map(|line| line.strip_prefix("gmu_cluster_version ")?.parse().ok());
        versions.push(gauge.unwrap_or_default());
        versions.push(node.http.get("/v1/status").json()["view"]["clusterVersion"].take());
        versions.push(cluster.file(&format!("{}/identity.json", node.name))["format"].take());
    }
    versions
}

#[test]
fn a_held_cluster_keeps_its_version_and_formats_until_the_hold_ends() {
    let format = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1");
    for protocol in ["gmu", "ram-dur"] {
        let mut cluster = Cluster::unpack(&format.join(format!("{protocol}.tar.gz")), &["--hold-version"]);
        assert_eq!(cluster.node(1).resp().ask("INCR counter"), "2");
        let status = cluster.node(0).gmu(&["status"]);
        assert!(status.text().contains("cluster version 1, and this node supports 2"), "{}", status.text());
        cluster.stop(Signal::INT);
        cluster.resume(&[]);
        assert_eq!(versions(&cluster), [1; 7]);

        cluster.stop(Signal::INT);
        cluster.resume(&["--hold-version=false"]);
        until("the version has risen everywhere", || versions(&cluster) == [2; 7]);
        assert_eq!(cluster.node(0).resp().ask("INCR counter"), "3");
    }
}

#[test]
fn the_program_says_which_cluster_versions_it_supports() {
    let ask = |version| run(gmu().args(["supports-version", version]), b"");
    assert_eq!([ask("1").code, ask("2").code], [Some(0); 2]);
    ask("3").assert_failed(2, "supports cluster versions 1 to 2");
}

#[test]
fn backups_restore_with_every_key() {
    let unversioned = |mut rows: Vec<Value>| {
        rows.iter_mut().for_each(|row| drop(row["version"].take()));
        rows
    };
    for format in formats() {
        let cluster = Cluster::single();
        cluster.node(0).gmu(&["restore", format.join("backup").to_str().unwrap()]).text();
        assert_eq!(unversioned(rows_in(&cluster)), unversioned(rows_of(&format, "gmu")));
    }
}

#[test]
fn every_released_command_keeps_its_flags() {
    for line in include_str!("../fixtures/released-flags.txt").lines() {
        let (command, flags) = line.split_once(": ").unwrap();
        let help = run(gmu().args(command.split(' ')).arg("--help"), b"");
        let words = Vec::from_iter(help.text().split([' ', '\n', '[', '.']));
        flags.split(' ').for_each(|flag| assert!(words.contains(&flag), "gmu {command} has lost {flag}"));
    }
}

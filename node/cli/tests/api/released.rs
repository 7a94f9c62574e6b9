//! What earlier releases stored must open, whole. `fixtures/make` adds a folder for a new format.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::rig::Cluster;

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
            let cluster = Cluster::unpack(&format.join(format!("{protocol}.tar.gz")));
            assert_eq!(rows_in(&cluster), rows_of(&format, protocol));
            for node in cluster.nodes() {
                let log = fs::read_to_string(cluster.folder().join(format!("{}.log", node.name))).unwrap();
                assert!(!log.contains("damaged"), "{log}");
            }
            assert_eq!(cluster.node(1).resp().ask("INCR counter"), "2");
        }
    }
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

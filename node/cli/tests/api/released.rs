//! What earlier releases stored must open, whole. `fixtures/make` adds a folder for a new format.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::rig::{Cluster, Node, gmu, run, unpack, until};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

fn formats() -> Vec<PathBuf> {
    let entries = fixture("").read_dir().unwrap();
    let folders = Vec::from_iter(entries.map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()));
    assert!(folders.iter().any(|format| has_every_type(format)));
    folders
}

/// Whether it has what `fixtures/fill.sh` writes. Format 1 has only strings and flat hashes, in one database.
fn has_every_type(format: &Path) -> bool {
    !format.ends_with("format-1") && !format.ends_with("format-1-large-value")
}

fn rows(lines: &str) -> Vec<Value> {
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The rows of all the databases that the format has.
fn rows_in(cluster: &Cluster, format: &Path) -> Vec<Value> {
    let scan = |database: u8| {
        let mut rows =
            rows(cluster.node(0).gmu(&["scan", "--json", &format!("--database={database}")]).text());
        rows.iter_mut().filter(|_| database > 0).for_each(|row| row["database"] = database.into());
        rows
    };
    (0..if has_every_type(format) { 16 } else { 1 }).flat_map(scan).collect()
}

fn rows_of(format: &Path, protocol: &str) -> Vec<Value> {
    rows(&fs::read_to_string(format.join(format!("{protocol}.jsonl"))).unwrap())
}

fn unversioned(mut rows: Vec<Value>) -> Vec<Value> {
    rows.iter_mut().for_each(|row| drop(row["version"].take()));
    rows
}

/// Asks for what no scan reads: hidden keys, a sorted set's second tree, and the insides of strings.
fn assert_hidden_parts_are_there(cluster: &Cluster) {
    let mut redis = cluster.node(0).resp();
    for part in ["early", "late"] {
        for (command, reply) in [
            (format!("FCALL {part}_length 1 {part}:list:paged"), "200"),
            (format!("ZMSCORE {part}:zset:paged 100 299"), "[100 299]"),
            (format!("SMISMEMBER {part}:set:paged member-299 other"), "[1 0]"),
            (format!("HGET {part}:hash:paged 250"), "250"),
            (format!("XPENDING {part}:stream:paged workers"), "[69 2-1 70-1 [[ann 68] [bob 1]]]"),
            (format!("GEOSEARCH {part}:places FROMLONLAT -9 39 BYRADIUS 99 km"), "[Lisboa]"),
            (format!("PFCOUNT {part}:visitors"), "3"),
        ] {
            assert_eq!(redis.ask(&command), reply, "{command}");
        }
        let of_bob = redis.ask(&format!("XREADGROUP GROUP workers bob STREAMS {part}:stream:paged 0"));
        assert_eq!(of_bob, format!("[[{part}:stream:paged [[2-1 [job 2]]]]]"));
    }
    assert_eq!(redis.ask("EVALSHA f747e0a7509283b3f3ff6cd8e16dbb360e9cb8bd 0"), "hello");
    assert_eq!(redis.ask("CONFIG GET notify-keyspace-events"), "[notify-keyspace-events lK]");
}

/// The sweeper finds a collection's pages by its owner, which is a hidden key too.
fn assert_paged_collections_change_and_are_swept(cluster: &Cluster) {
    let mut redis = cluster.node(0).resp();
    for part in ["early", "late"] {
        for (kind, command, rest, reply) in [
            ("hash", "HSET", "100 changed new field", "1"),
            ("list", "LINSERT", "AFTER element-200 new", "201"),
            ("set", "SADD", "member-100 new", "1"),
            ("zset", "ZINCRBY", "1000 100", "1100"),
            ("stream", "XACK", "workers 1-1 2-1 3-1", "2"),
        ] {
            assert_eq!(redis.ask(&format!("{command} {part}:{kind}:paged {rest}")), reply, "{part}:{kind}");
            assert_eq!(redis.ask(&format!("DEL {part}:{kind}:paged")), "1");
        }
    }
    let swept = |node: &Node| node.http.metric("gmu_swept_collections_total", "");
    until("all ten are swept", || cluster.nodes().iter().map(swept).sum::<f64>() >= 10.0);
}

#[test]
fn data_folders_open_with_every_key_and_version_and_take_writes() {
    for format in formats() {
        for protocol in ["gmu", "ram-dur"] {
            let cluster = Cluster::unpack(&format.join(format!("{protocol}.tar.gz")), &[]);
            assert_eq!(rows_in(&cluster, &format), rows_of(&format, protocol));
            assert_no_damage(&cluster);
            assert_eq!(cluster.node(1).resp().ask("INCR counter"), "2");
            if has_every_type(&format) {
                assert_hidden_parts_are_there(&cluster);
                assert_paged_collections_change_and_are_swept(&cluster);
            }
        }
    }
}

/// Otherwise the test above would read only one of the two kinds of file.
#[test]
fn the_log_of_format_2_has_early_keys_in_its_checkpoints_and_late_ones_only_in_its_segments() {
    let folder = unpack(&fixture("format-2/gmu.tar.gz"));
    for node in ["node-0", "node-1"] {
        let holds = |ending: &str, text: &str| {
            let files = folder.path().join(node).join("log").read_dir().unwrap().map(|it| it.unwrap().path());
            let mut chosen = files.filter(|file| file.extension().unwrap() == ending);
            chosen.any(|file| String::from_utf8_lossy(&fs::read(file).unwrap()).contains(text))
        };
        assert!(holds("checkpoint", "early:") && !holds("checkpoint", "late:") && holds("log", "late:"));
    }
}

/// The nodes are killed at moments ever further into their move from the store to the log.
#[test]
fn a_released_folder_moves_to_the_log_in_place_through_kills() {
    let format = fixture("format-1-large-value");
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
        assert_eq!(rows_in(&cluster, &format), rows_of(&format, "gmu"));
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
    let format = fixture("format-1");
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

/// A new cluster after this command, and its rows.
fn loaded_by(command: &[&str], path: &Path, format: &Path) -> (Cluster, Vec<Value>) {
    let cluster = Cluster::single();
    cluster.node(0).gmu(&[command, &[path.to_str().unwrap()]].concat()).text();
    let rows = unversioned(rows_in(&cluster, format));
    (cluster, rows)
}

#[test]
fn backups_restore_with_every_key() {
    for format in formats() {
        let (cluster, rows) = loaded_by(&["restore"], &format.join("backup"), &format);
        assert_eq!(rows, unversioned(rows_of(&format, "gmu")));
        if has_every_type(&format) {
            assert_hidden_parts_are_there(&cluster);
            assert_paged_collections_change_and_are_swept(&cluster);
        }
    }
}

#[test]
fn continuous_backups_restore_to_a_moment_and_to_their_end() {
    for format in formats().into_iter().filter(|format| has_every_type(format)) {
        let (files, recorded) = (unpack(&format.join("files.tar.gz")), unversioned(rows_of(&format, "gmu")));
        let (place, moment) = (files.path().join("continuous"), files.path().join("moment"));
        let moment = fs::read_to_string(moment).unwrap();
        let (cluster, rows) = loaded_by(&["restore", "--at", moment.trim()], &place, &format);
        assert_eq!(rows, recorded);
        assert_hidden_parts_are_there(&cluster);

        let (_, rows) = loaded_by(&["restore"], &place, &format);
        assert_eq!(rows[0], json!({"key": "afterwards", "value": "too late", "version": null}));
        assert_eq!(rows[1..], recorded);
    }
}

#[test]
fn exports_import_with_every_key_that_they_can_carry() {
    for format in formats().into_iter().filter(|format| has_every_type(format)) {
        let (files, recorded) = (unpack(&format.join("files.tar.gz")), unversioned(rows_of(&format, "gmu")));
        let (_, rows) = loaded_by(&["import"], &files.path().join("export.jsonl"), &format);
        assert_eq!(rows, Vec::from_iter(recorded.iter().filter(|row| row["database"].is_null()).cloned()));

        let (_, rows) = loaded_by(&["import", "--skip-unsupported"], &files.path().join("dump.rdb"), &format);
        assert_eq!(rows, Vec::from_iter(recorded.into_iter().filter(|row| row["key"] != "")));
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

//! Backups of a cluster that is changing: under faults, continuous, and restored to a moment.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::thread;
use std::time::SystemTime;

use humantime::parse_rfc3339;
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::rig::{Cluster, Node, Running, eventually, gmu, run, until};

/// It moves an amount between two accounts, and an element between two lists that are too large for one page.
const TRANSFER: &str = "redis.call('DECRBY', KEYS[1], 7) redis.call('INCRBY', KEYS[2], 7) \
    redis.call('LMOVE', KEYS[3], KEYS[4], 'LEFT', 'RIGHT') redis.call('SET', KEYS[5], 'v', 'PX', 50)";

fn listed(place: &str) -> Vec<Value> {
    let ran = run(gmu().args(["restore", place, "--list", "--json"]), b"");
    str::from_utf8(&ran.stdout).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Waits until the place covers the present time, and gives the latest that it covers.
pub fn covered_now(place: &str) -> String {
    let now = SystemTime::now();
    eventually("the place has all the changes", || {
        let until = listed(place).last()?["until"].as_str()?.to_owned();
        (parse_rfc3339(&until).unwrap() >= now).then_some(until)
    })
}

pub fn follow(node: &Node, place: &str, flags: &[&str]) -> Running {
    Running::start(node.command(&["backup", place, "--follow"]).args(flags))
}

#[test]
fn a_backup_outlasts_its_node_and_is_one_consistent_state() {
    for protocol in ["gmu", "ram-dur"] {
        let (old, new, folder) =
            (Cluster::start(&["--protocol", protocol]), Cluster::single(), TempDir::new().unwrap());
        let (mut redis, place) = (old.node(2).resp(), folder.path().to_str().unwrap());
        let digest = redis.call(&["SCRIPT", "LOAD", TRANSFER]).to_string();
        for list in ["list0", "list1"] {
            redis.ask(&format!("RPUSH {list}{}", " element".repeat(3000)));
        }
        (0..200).for_each(|key| drop(redis.ask(&format!("SETRANGE ballast{key} 200000 x"))));
        let (is_done, transfers) = (AtomicBool::new(false), AtomicU32::new(0));
        let endpoints = Vec::from_iter(old.nodes().into_iter().map(|node| node.grpc)).join(",");
        let output = thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(SeqCst) {
                    let (turn, [from, to]) =
                        (transfers.fetch_add(1, SeqCst), [(); 2].map(|()| fastrand::u8(..50)));
                    redis.ask(&format!(
                        "EVALSHA {digest} 5 a{from} a{to} list{} list{} brief{from}",
                        turn % 2,
                        1 - turn % 2
                    ));
                }
            });
            until("transfers run", || transfers.load(SeqCst) > 20);
            let mut backup = Running::start(gmu().args(["backup", place, "--endpoint", &endpoints]));
            until("a part is written", || folder.path().read_dir().unwrap().next().is_some());
            old.node(0).signal(Signal::KILL);
            let output = scope.spawn(move || backup.wait_for("saved")).join();
            is_done.store(true, SeqCst);
            output.unwrap()
        });
        assert!(!output.contains("starting again") && output.contains(" changes"), "{output}");

        new.node(0).gmu(&["restore", place]).text();
        let mut redis = new.node(0).resp();
        let sum =
            "local sum = 0 for n = 0, 49 do sum = sum + (redis.call('GET', 'a' .. n) or 0) end return sum";
        let elements = "return #redis.call('LRANGE', 'list0', 0, -1) + #redis.call('LRANGE', 'list1', 0, -1)";
        assert_eq!(
            [redis.eval(sum), redis.eval(elements), redis.ask("STRLEN ballast199")],
            ["0", "6000", "200001"]
        );
        assert_eq!(redis.ask(&format!("SCRIPT EXISTS {digest}")), "[1]");
    }
}

#[test]
fn a_flush_is_undone_by_a_restore_to_the_moment_before_it() {
    let (cluster, folder) = (Cluster::start(&[]), TempDir::new().unwrap());
    let (node, mut redis, place) = (cluster.node(0), cluster.node(1).resp(), folder.path().to_str().unwrap());
    redis.ask(&format!("RPUSH list{}", " old".repeat(5000)));
    let mut first = follow(&node, place, &[]);
    first.wait_for("saved a base of 1 key:");
    redis.ask("SET round 1");
    let (early, early_keys) = (covered_now(place), node.gmu(&["export"]).stdout);

    // A second process goes on with the same log.
    first.stop(Signal::KILL);
    redis.ask(&format!("RPUSH list{}", " new".repeat(5000)));
    redis.ask("SET round 2");
    let mut second = follow(&node, place, &[]);
    let (late, late_keys) = (covered_now(place), node.gmu(&["export"]).stdout);
    assert_eq!(redis.ask("FLUSHALL"), "OK");
    covered_now(place);
    assert_eq!(listed(place).len(), 1);

    for (at, keys) in [(&late, &late_keys), (&early, &early_keys)] {
        node.gmu(&["restore", place, "--at", at]).text();
        assert!(node.gmu(&["export"]).stdout == *keys);
        redis.ask("FLUSHALL");
    }
    // The sweeper is deleting the list's old pages, which must not be taken for those that are restored.
    node.gmu(&["restore", place, "--at", &late]).text();
    let swept = || {
        cluster.nodes().iter().map(|node| node.http.metric("gmu_swept_collections_total", "")).sum::<f64>()
    };
    until("the flushed lists are swept", || swept() >= 3.0);
    assert!(node.gmu(&["export"]).stdout == late_keys);

    // The log has those restores too.
    covered_now(place);
    assert_eq!(second.stop(Signal::TERM), Some(0));
    let new = Cluster::single();
    for at in ["2020-01-01T01:00:00+01:00", "2999-01-01T00:00:00Z"] {
        new.node(0)
            .gmu(&["restore", place, "--at", at])
            .assert_failed(2, "Z; they can be restored to a time from 20");
    }
    new.node(0).gmu(&["restore", place, "--at", "2026-12-24 10:00"]).assert_failed(2, "with its zone");
    assert_damage_is_named(Path::new(listed(place)[0]["place"].as_str().unwrap()), &new.node(0));
    new.node(0).gmu(&["restore", place]).text();
    assert!(new.node(0).gmu(&["export"]).stdout == late_keys);
}

fn assert_damage_is_named(backup: &Path, empty: &Node) {
    let mut files = Vec::from_iter(backup.read_dir().unwrap().map(|entry| entry.unwrap().path()));
    files.sort();
    let ([segment, other], head) = ([&files[0], &files[1]], &backup.join("head.json"));
    let shorter = |file| fs::read(file).ok().map(|bytes| bytes[1..].to_vec());
    for (file, content, cause) in [
        (segment, None, "is missing"),
        (segment, Some(Vec::new()), "does not match its checksum"),
        (segment, shorter(segment), "does not match its checksum"),
        (segment, fs::read(other).ok(), "does not match its checksum"),
        (head, shorter(head), "head.json is damaged"),
    ] {
        let sound = fs::read(file).unwrap();
        content.map_or_else(|| fs::remove_file(file), |bytes| fs::write(file, bytes)).unwrap();
        empty.gmu(&["restore", backup.to_str().unwrap()]).assert_failed(2, cause);
        assert_eq!(empty.resp().ask("DBSIZE"), "0");
        fs::write(file, sound).unwrap();
    }
}

#[test]
fn new_bases_leave_no_gap_and_old_ones_go() {
    let (cluster, folder) = (Cluster::single(), TempDir::new().unwrap());
    let place = folder.path().to_str().unwrap();
    cluster.node(0).resp().ask("SET k v");
    let mut backup = follow(&cluster.node(0), place, &["--base-every", "1s", "--keep", "2"]);
    let first = backup.wait_for("Z\n").split_whitespace().last().unwrap().to_owned();
    until("the first base is gone", || !Path::new(&first).exists());
    backup.stop(Signal::TERM);
    let all = listed(place);
    let time = |value: &Value| parse_rfc3339(value.as_str().unwrap()).unwrap();
    assert!(all.len() <= 3 && time(&all[0]["until"]) >= time(&all[1]["taken"]), "{all:?}");

    // The journal of a single node does not outlive it.
    let mut backup = follow(&cluster.node(0), place, &["--keep", "2"]);
    covered_now(place);
    cluster.node(0).signal(Signal::KILL);
    backup.wait_for("so a new one begins\nsaved a base of 1 key:");
    covered_now(place);
    assert_eq!(
        listed(place)[0]["place"],
        all[0]["place"],
        "a base that a fault has caused pushes no other out"
    );
}

#[test]
fn a_restore_that_stopped_in_the_log_reads_no_part_again() {
    let (old, folder) = (Cluster::start(&["--nodes", "1", "--durability", "none"]), TempDir::new().unwrap());
    let (mut redis, place) = (old.node(0).resp(), folder.path().to_str().unwrap());
    redis.ask(&format!("RPUSH list{}", " element".repeat(5000)));
    let mut backup = follow(&old.node(0), place, &[]);
    backup.wait_for("saved a base");
    (0..3).for_each(|key| drop(redis.ask(&format!("SETRANGE {key} 7000000 x"))));
    covered_now(place);
    backup.stop(Signal::TERM);

    let mut new = Cluster::start(&["--nodes", "1", "--memory-limit", "128Mi"]);
    new.node(0).gmu(&["restore", place]).assert_failed(3, "run it again to finish it");
    new.stop(Signal::INT);
    new.resume(&["--memory-limit", "1Gi"]);
    let base = Path::new(listed(place)[0]["place"].as_str().unwrap()).read_dir().unwrap();
    let parts = base
        .map(|entry| entry.unwrap())
        .filter(|entry| entry.file_name().to_str().unwrap().starts_with("part-"));
    assert_eq!(parts.map(|part| fs::remove_file(part.path()).unwrap()).count(), 1);
    new.node(0).gmu(&["restore", place]).text();
    assert!(new.node(0).gmu(&["export"]).stdout == old.node(0).gmu(&["export"]).stdout);
}

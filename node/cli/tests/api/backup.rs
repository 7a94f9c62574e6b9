//! `gmu backup` and `gmu restore`, with folders. `e2e/services` does the same with S3.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::rig::{Cluster, gmu, run};

fn names_in(folder: &Path) -> Vec<PathBuf> {
    let mut paths = Vec::from_iter(fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()));
    paths.sort();
    paths
}

#[test]
fn a_backup_restores_whole_into_another_size_and_a_damaged_one_writes_nothing() {
    let (old, new, folder) = (Cluster::start(&[]), Cluster::single(), TempDir::new().unwrap());
    let (from, to, place) = (old.node(0), new.node(0), folder.path().to_str().unwrap());
    for command in [
        "HSET city name Lisboa",
        "SETEX session 3600 v",
        "SETRANGE a 8000000 x",
        "SETRANGE b 8000000 x",
        "SETRANGE c 8000000 x",
        "SET z\u{e9}ro \u{0}",
    ] {
        assert!(!from.resp().ask(command).starts_with("ERR"));
    }
    assert_eq!(from.gmu(&["backup", place, "--json"]).json()["keys"], 6);
    from.gmu(&["backup", place]).assert_failed(2, "holds a backup already");
    from.gmu(&["backup", place, "--keep=2"]).assert_failed(2, "is itself a backup");

    let [manifest, _, last] = &names_in(folder.path())[..] else { panic!("two parts were expected") };
    type Damage = fn(Vec<u8>) -> Option<Vec<u8>>;
    let damages: [(&PathBuf, Damage, &str); 7] = [
        (last, |_| None, "is missing"),
        (last, |bytes| Some(bytes[1..].to_vec()), "is damaged: it has"),
        (last, |bytes| Some(bytes.iter().map(|byte| byte ^ 1).collect()), "does not match its checksum"),
        (manifest, |_| None, "unfinished"),
        (manifest, |bytes| Some(bytes[..100].to_vec()), "manifest.json is damaged"),
        (
            manifest,
            |bytes| Some(String::from_utf8(bytes).unwrap().replace("-000001", "-000000").into()),
            "does not match its checksum",
        ),
        (manifest, |_| Some(br#"{"format": 3}"#.into()), "use a newer gmu"),
    ];
    for (file, damage, cause) in damages {
        let sound = fs::read(file).unwrap();
        damage(sound.clone()).map_or_else(|| fs::remove_file(file), |bytes| fs::write(file, bytes)).unwrap();
        to.gmu(&["restore", place]).assert_failed(2, cause);
        run(gmu().args(["restore", place, "--check"]), b"").assert_failed(2, cause);
        assert_eq!(to.resp().ask("DBSIZE"), "0");
        fs::write(file, sound).unwrap();
    }
    to.gmu(&["restore", place]).text();
    assert!(to.gmu(&["export"]).stdout == from.gmu(&["export"]).stdout);

    to.resp().ask("SET session newer");
    to.gmu(&["restore", place]).assert_failed(2, "the cluster has keys");
    to.gmu(&["restore", "no such folder", "--if-empty"]).text();
    assert_eq!(to.resp().ask("GET session"), "newer");
}

#[test]
fn a_restore_that_stopped_goes_on_and_cannot_be_backed_up() {
    let (old, folder) = (Cluster::single(), TempDir::new().unwrap());
    let (mut new, place) =
        (Cluster::start(&["--nodes", "1", "--memory-limit", "128Mi"]), folder.path().to_str().unwrap());
    (0..3).for_each(|key| drop(old.node(0).resp().ask(&format!("SETRANGE {key} 7000000 x"))));
    old.node(0).gmu(&["backup", place, "--keep=9"]).text();
    new.node(0).gmu(&["restore", place]).assert_failed(3, "run it again to finish it");
    new.node(0).gmu(&["backup", &format!("{place}/again")]).assert_failed(2, "has not finished");
    old.node(0).resp().ask("SET later v");
    old.node(0).gmu(&["backup", place, "--keep=9"]).text();
    new.stop(rustix::process::Signal::INT);
    new.resume(&["--memory-limit", "1Gi"]);
    let other = TempDir::new().unwrap();
    old.node(0).gmu(&["backup", other.path().to_str().unwrap()]).text();
    new.node(0).gmu(&["restore", other.path().to_str().unwrap()]).assert_failed(2, "finish that one");
    new.node(0).gmu(&["restore", place]).text();
    assert_eq!(new.node(0).resp().ask("DBSIZE"), "3");
}

#[test]
fn a_series_keeps_the_newest_and_touches_nothing_else() {
    let (cluster, folder) = (Cluster::single(), TempDir::new().unwrap());
    let (node, place) = (cluster.node(0), folder.path().to_str().unwrap());
    for stray in [
        "20200101T000000.000Z/part-unfinished",
        "29990101T000000.000Z/part-unfinished",
        "notes/manifest.json",
    ] {
        fs::create_dir(folder.path().join(stray).parent().unwrap())
            .and_then(|()| fs::write(folder.path().join(stray), ""))
            .unwrap();
    }
    let taken = [(); 3].map(|()| {
        node.resp().ask("INCR round");
        PathBuf::from(node.gmu(&["backup", place, "--keep", "2", "--json"]).json()["place"].as_str().unwrap())
    });
    assert_eq!(
        names_in(folder.path()),
        [&taken[1..], &["29990101T000000.000Z", "notes"].map(|name| folder.path().join(name))].concat()
    );
    node.resp().ask("FLUSHDB");
    node.gmu(&["restore", place]).text();
    assert_eq!([node.resp().ask("GET round"), node.resp().ask("FLUSHDB")], ["3", "OK"]);
    node.gmu(&["backup", place, "--keep=1"]).text();
    assert!(taken[2].exists(), "an empty backup displaces none");

    node.gmu(&["restore", &format!("{place}/absent")]).assert_failed(2, "there is no folder");
    node.gmu(&["backup", "gs://bucket"]).assert_failed(2, "is not supported");
}

#[test]
fn the_time_that_a_status_lists_chooses_that_backup() {
    let (cluster, folder) = (Cluster::single(), TempDir::new().unwrap());
    let (node, place, status) =
        (cluster.node(0), folder.path().to_str().unwrap(), folder.path().join("status"));
    node.resp().ask("SET k v");
    run(node.command(&["backup", place, "--keep=9"]).env("GMU_BACKUP_STATUS_FILE", &status), b"").text();
    let listed: serde_json::Value = serde_json::from_slice(&fs::read(status).unwrap()).unwrap();
    let checked = node
        .gmu(&["restore", place, "--check", "--json", "--at", listed[0]["time"].as_str().unwrap()])
        .json();
    assert!(checked["place"].as_str().unwrap().ends_with(listed[0]["name"].as_str().unwrap()));
    assert_eq!([&checked["keys"], &checked["bytes"]], [&listed[0]["keys"], &listed[0]["bytes"]]);
    node.gmu(&["restore", place, "--check", "--at", "2999-01-01T00:00:00Z"])
        .assert_failed(2, "to a time at 20");
}

//! The empty key, SWAPDB, RANDOMKEY, and the bounds of bitmaps.

use std::collections::BTreeSet;
use std::thread;

use tempfile::TempDir;

use crate::rig::Cluster;

#[test]
fn the_empty_key_survives_scans_restarts_and_backups() {
    let (mut old, new) = (Cluster::start(&["--nodes", "1", "--durability", "sync"]), Cluster::single());
    let (mut client, folder) = (old.node(0).resp(), TempDir::new().unwrap());
    assert_eq!(client.call(&["MSET", "", "nameless", "a", "named"]).to_string(), "OK");
    assert_eq!(client.ask("SELECT 3"), "OK");
    // So long a list has pages, whose owner is the empty key.
    assert_eq!(client.call(&["RPUSH", "", &"x".repeat(9000), &"y".repeat(9000)]).to_string(), "2");
    old.stop(rustix::process::Signal::INT);
    old.resume(&[]);

    let place = folder.path().to_str().unwrap();
    assert_eq!(old.node(0).gmu(&["backup", place, "--json"]).json()["keys"], 3);
    new.node(0).gmu(&["restore", place]).text();
    assert!(new.node(0).gmu(&["export"]).text().contains("nameless"));
    let mut client = new.node(0).resp();
    assert_eq!(client.call(&["GET", ""]).to_string(), "nameless");
    let scanned = client.ask("SCAN 0 COUNT 100");
    assert!(["[0 [ a]]", "[0 [a ]]"].contains(&&*scanned), "{scanned}");
    assert_eq!(client.ask("SELECT 3"), "OK");
    assert_eq!(client.call(&["LINDEX", "", "1"]).to_string(), "y".repeat(9000));
}

#[test]
fn the_empty_key_and_functions_are_stored_only_from_version_2() {
    let archive = format!("{}/tests/fixtures/format-1/gmu.tar.gz", env!("CARGO_MANIFEST_DIR"));
    let cluster = Cluster::unpack(archive.as_ref(), &["--hold-version"]);
    let mut client = cluster.node(0).resp();
    assert_eq!(client.ask("SETBIT bits 9 1"), "0");
    let library = "#!lua name=a\nredis.register_function('f', function() end)";
    for words in [
        &["SET", "", "v"][..],
        &["MSET", "first", "v", "", "v"],
        &["HSET", "", "f", "v"],
        &["RENAME", "bits", ""],
        &["FUNCTION", "LOAD", library],
        &["GEOADD", "map", "0", "0", "here"],
    ] {
        let refusal = client.call(words).to_string();
        assert!(refusal.contains("waits for cluster version 2"), "{words:?}: {refusal}");
    }
    assert_eq!(client.call(&["EXISTS", "", "first", "bits"]).to_string(), "1");
    assert_eq!(client.ask("FUNCTION LIST"), "[]");
    assert_eq!(client.ask("FCALL f 0"), "ERR Function not found");
}

#[test]
fn a_reader_sees_a_swap_wholly_or_not_at_all() {
    let cluster = Cluster::start(&[]);
    let (mut swapper, mut reader) = (cluster.node(0).resp(), cluster.node(1).resp());
    for command in ["MSET a 0 b 0 c 0 d 0", "SELECT 1", "MSET a 1 b 1 c 1 e 1"] {
        assert_eq!(swapper.ask(command), "OK");
    }
    thread::scope(|scope| {
        let swaps = scope.spawn(|| (0..21).for_each(|_| assert_eq!(swapper.ask("SWAPDB 0 1"), "OK")));
        while !swaps.is_finished() {
            let seen = reader.ask("MGET a b c d e");
            assert!(["[0 0 0 0 nil]", "[1 1 1 nil 1]"].contains(&&*seen), "{seen}");
        }
    });
    assert_eq!(reader.ask("MGET a d e"), "[1 nil 1]");
}

#[test]
fn a_swap_overwrites_no_key_that_is_added_meanwhile() {
    let cluster = Cluster::start(&[]);
    let (mut swapper, mut writer) = (cluster.node(0).resp(), cluster.node(1).resp());
    let old = String::from_iter((0..2000).map(|number| format!(" {number} old")));
    assert_eq!(swapper.ask("SELECT 1"), "OK");
    assert_eq!(swapper.ask(&format!("MSET{old}")), "OK");
    let keys = String::from_iter((0..30).map(|number| format!(" {number}")));
    thread::scope(|scope| {
        scope.spawn(|| assert_eq!(swapper.ask("SWAPDB 0 1"), "OK"));
        (0..30).for_each(|number| assert_eq!(writer.ask(&format!("SET {number} new")), "OK"));
    });
    // Each write came before the swap or after it, so its value is in one of the two databases.
    let found = [swapper, writer].map(|mut client| client.ask(&format!("MGET{keys}")));
    assert_eq!(found.concat().matches("new").count(), 30, "{found:?}");
}

#[test]
fn any_key_can_be_the_random_one_and_a_bitmap_keeps_to_the_size_of_a_value() {
    let cluster = Cluster::single();
    let mut client = cluster.node(0).resp();
    // They share a partition, so each has the same chance.
    assert_eq!(client.ask("MSET {t}a 1 {t}b 1 {t}c 1"), "OK");
    assert_eq!(BTreeSet::from_iter((0..100).map(|_| client.ask("RANDOMKEY"))).len(), 3);

    for command in ["SETBIT far 67108864 1", "BITFIELD far SET u8 0 1 SET u8 67108857 1"] {
        assert!(client.ask(command).contains("8388608"), "{command}");
    }
    assert_eq!(client.ask("EXISTS far"), "0");
    assert_eq!(client.ask("SETBIT far 67108863 1"), "0");
    assert_eq!(client.ask("BITPOS far 1 -1"), "67108863");
}

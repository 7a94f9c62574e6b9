//! Collections in backups and exports.

use std::fs;

use gmu_client::{Attributes, Conditional, Kind, Operation};
use serde_json::Value;
use tempfile::TempDir;

use super::{PAGED, contents, fill, fill_all, netstrings};
use crate::rig::{Cluster, run};

fn format_of(backup: &TempDir) -> Value {
    serde_json::from_slice::<Value>(&fs::read(backup.path().join("manifest.json")).unwrap()).unwrap()["format"].take()
}

#[test]
fn backups_and_exports_carry_every_type_whole() {
    let (old, new, folder) =
        (Cluster::start(&["--durability", "none"]), Cluster::single(), TempDir::new().unwrap());
    let (from, to, place) = (old.node(0), new.node(0), folder.path().to_str().unwrap());
    let (mut source, mut target) = (from.resp(), to.resp());
    let mut keys = Vec::from_iter(fill_all(&mut source).into_iter().map(|(key, ..)| key));
    for r#type in ["list", "set", "zset", "stream"] {
        fill(&mut source, r#type, keys.push_mut(format!("{type}-in-parts")), 2500);
    }
    for command in [
        "EXPIRE list-in-parts 3600",
        "EXPIRE set-3 3600",
        "XGROUP CREATE empty g $ MKSTREAM",
        "ZADD odd -inf a -0 b 1e300 c",
    ] {
        assert!(matches!(source.ask(command).as_str(), "1" | "3" | "OK"), "{command}");
    }
    keys.extend(["empty", "odd"].map(String::from));
    let export = from.gmu(&["export"]).text().to_owned();
    let mut check = || {
        assert_eq!(target.ask("DBSIZE"), keys.len().to_string());
        keys.iter()
            .for_each(|key| assert!(contents(&mut target, key) == contents(&mut source, key), "{key}"));
        assert!(to.gmu(&["export"]).text() == export);
    };

    assert_eq!(from.gmu(&["backup", place, "--json"]).json()["keys"], keys.len());
    assert_eq!(format_of(&folder), 2);
    to.gmu(&["restore", place]).text();
    check();

    // The second import finds every key there, and must replace it.
    assert_eq!(to.resp().ask("FLUSHALL"), "OK");
    for _ in 0..2 {
        assert_eq!(
            run(&mut to.command(&["import", "-", "--json"]), export.as_bytes()).json()["rows"],
            keys.len()
        );
        check();
    }
    assert!(export.starts_with(gmu_rows::SECOND_FORMAT_LINE));
    assert_eq!(to.gmu(&["scan", "list-in", "--limit", "1"]).text().lines().count(), 2);
}

#[test]
fn files_with_only_strings_and_hashes_can_have_the_first_format() {
    let (cluster, folder) = (Cluster::single(), TempDir::new().unwrap());
    let node = cluster.node(0);
    fill(&mut node.resp(), "hash", "hash", 5 * PAGED);
    node.gmu(&["backup", folder.path().to_str().unwrap(), "--first-format"]).text();
    assert_eq!(format_of(&folder), 1);
    let line = node.gmu(&["export"]).json();
    assert_eq!((&line["redis_hash"], line.as_object().unwrap().len()), (&Value::Bool(true), 3));
    node.resp().ask("RPUSH queue job");
    node.gmu(&["backup", &format!("{}/again", folder.path().display()), "--first-format"])
        .assert_failed(2, "holds a list");
}

#[tokio::test]
async fn collections_larger_than_a_transaction_come_back_from_a_backup() {
    let flags = ["--nodes", "1", "--durability", "none"];
    let (old, new, folder) = (Cluster::start(&flags), Cluster::start(&flags), TempDir::new().unwrap());
    let (client, place, filling) = (old.client().await, folder.path().to_str().unwrap(), "x".repeat(9000));
    for start in (0..2000).step_by(100) {
        let append = |key, kind, form| Operation::append(key, form, Attributes::default().kind(kind));
        let parts = [
            append(
                "hash",
                Kind::Hash,
                netstrings((start..start + 100).flat_map(|it: usize| [it.to_string(), filling.clone()])),
            ),
            append(
                "list",
                Kind::List,
                netstrings((100 * start..100 * (start + 100)).map(|it| it.to_string())),
            ),
        ];
        client.run(Conditional::new().then(parts)).await.unwrap();
    }
    old.node(0).gmu(&["backup", place]).text();
    new.node(0).gmu(&["restore", place]).text();
    let replies = ["HLEN hash", "LLEN list", "LINDEX list 123456"].map(|it| new.node(0).resp().ask(it));
    assert_eq!(replies, ["2000", "200000", "123456"]);
    assert!(new.node(0).gmu(&["export"]).stdout == old.node(0).gmu(&["export"]).stdout);
}

/// The sorted set holds each member twice, so this one line is more than a transaction may write.
#[test]
fn a_line_that_changes_too_many_pages_is_imported_in_pieces() {
    let cluster = Cluster::start(&["--nodes", "1", "--durability", "none"]);
    let form = netstrings((0..6000).flat_map(|number| [format!("{number:01100}"), number.to_string()]));
    let line =
        serde_json::json!({"key": "zset", "value": String::from_utf8(form).unwrap(), "redis_type": "zset"});
    let node = cluster.node(0);
    node.http
        .put("/v1/kv/zset?type=zset", line["value"].as_str().unwrap())
        .assert_refused(413, "transaction_too_large");
    run(&mut node.command(&["import", "-"]), line.to_string().as_bytes()).text();
    assert!(node.http.get("/v1/kv/zset").text() == line["value"]);
}

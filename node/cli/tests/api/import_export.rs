//! `gmu import` and `gmu export`.

use std::{fmt::Write, fs};

use gmu_client::{Conditional, Operation};
use serde_json::{Value, json};

use crate::rig::{Cluster, gmu, run};

#[test]
fn a_table_comes_back_as_typed_through_another_node() {
    const ROWS: usize = 12_000;
    let cluster = Cluster::start(&[]);
    let mut table = "\u{feff}Stock list\r\n\r\nname;id;price\r\n".to_owned();
    (0..ROWS).rev().for_each(|n| write!(table, "\"Zoë; \"\"{n}\"\"\";{n:06};1,50\r\n").unwrap());
    let file = cluster.folder().join("stock.csv");
    fs::write(&file, table).unwrap();

    let report = cluster.node(0).gmu(&["import", file.to_str().unwrap(), "--key", "id", "--json"]).json();
    assert_eq!((&report["rows"], &report["key"]), (&json!(ROWS), &json!("id")));
    let export = cluster.node(2).gmu(&["export"]);
    assert_eq!(export.text().lines().count(), ROWS);
    for (n, line) in export.text().lines().enumerate() {
        let row = json!({"name": format!("Zoë; \"{n}\""), "id": format!("{n:06}"), "price": "1,50"});
        assert_eq!(
            serde_json::from_str::<Value>(line).unwrap(),
            json!({"key": format!("{n:06}"), "value": row.to_string()})
        );
    }
}

#[tokio::test]
async fn an_export_restores_any_bytes_in_another_cluster() {
    let (source, target) = (Cluster::single(), Cluster::single());
    let entries: [(&[u8], &[u8]); 4] =
        [(b"\xff\0", b"\xfe"), (b"empty", b""), (b"a\nb", "東京".as_bytes()), (b"large", &[b'x'; 3 << 20])];
    let puts = entries.map(|(key, value)| Operation::put(key, value));
    source.client().await.run(Conditional::new().then(puts)).await.unwrap();

    let export = source.node(0).gmu(&["export"]);
    assert_eq!(export.text().lines().count(), entries.len());
    run(&mut target.node(0).command(&["import", "-"]), &export.stdout).text();
    assert!(target.node(0).gmu(&["export"]).stdout == export.stdout);
}

#[test]
fn a_refused_file_writes_nothing_and_names_the_line() {
    let cluster = Cluster::single();
    let node = cluster.node(0);
    let table = b"id,name\n1,a\n2,b\n1,c\n";
    run(&mut node.command(&["import", "-"]), table).assert_failed(2, "line 4");
    node.gmu(&["import", cluster.folder().join("missing.csv").to_str().unwrap()])
        .assert_failed(2, "missing.csv");
    assert_eq!(node.gmu(&["export"]).text(), "");

    let kept = run(&mut node.command(&["import", "-", "--on-repeat", "last"]), table);
    assert!(kept.text().contains("2 rows") && kept.stderr.contains("skipped 1 row"), "{kept:?}");
    assert_eq!(node.gmu(&["get", "1"]).text(), r#"{"id":"1","name":"c"}"#);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_export_is_one_snapshot_while_keys_and_members_change() {
    const KEYS: usize = 10_000;
    let cluster = Cluster::start(&[]);
    let (client, node) = (cluster.client().await, cluster.node(1));
    client
        .run(Conditional::new().then((0..KEYS).map(|n| Operation::put(format!("{n:05}"), "0"))))
        .await
        .unwrap();
    let writer = tokio::spawn(async move {
        for round in 1u64.. {
            let ends = [0, KEYS - 1].map(|n| Operation::put(format!("{n:05}"), round.to_string()));
            client.run(Conditional::new().then(ends)).await.unwrap();
        }
    });
    std::thread::scope(|scope| {
        let scaling = scope.spawn(|| cluster.dev(&["scale", "4"]).text().to_owned());
        while !scaling.is_finished() {
            let export = node.gmu(&["export"]);
            let values: Vec<_> = export.text().lines().map(|line| line.split_once(',').unwrap().1).collect();
            assert_eq!((values.len(), values[0]), (KEYS, values[KEYS - 1]));
        }
    });
    assert!(!writer.is_finished(), "a write failed");
    writer.abort();
}

#[test]
fn an_export_that_cannot_begin_ends_at_its_timeout() {
    let cluster = Cluster::start(&["--nodes", "2", "--replication-factor", "1", "--restart-delay", "never"]);
    cluster.node(1).signal(rustix::process::Signal::KILL);
    for format in [&[][..], &["--rdb"]] {
        let export = cluster.node(0).gmu(&[&["export", "--timeout", "500ms"], format].concat());
        export.assert_failed(3, "gmu: ");
        assert!(!export.stderr.contains("starting again"), "{export:?}");
    }
}

#[test]
fn an_address_without_its_scheme_is_told_how_to_name_a_server() {
    run(gmu().args(["import", "127.0.0.1:6379"]), b"").assert_failed(2, "redis://HOST:PORT");
}

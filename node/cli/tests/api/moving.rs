//! Redis's formats with no Redis at hand, and the flags that shape a file's rows. `e2e/sources` uses real servers.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::thread;

use gmu_dump::{Encoder, payload};
use gmu_proto::stream::Record;
use gmu_proto::v1::Type;
use serde_json::json;

use crate::rig::resp::Frame;
use crate::rig::{Cluster, run};

const DUMP: &[u8] = include_bytes!("../../../dump/tests/dumps/samples/redis-7.rdb");

#[test]
fn an_rdb_export_has_every_database_and_imports_again() {
    let cluster = Cluster::single();
    let (node, mut redis) = (cluster.node(0), cluster.node(0).resp());
    let import =
        |dump: &[u8], flags: &[&str]| run(&mut node.command(&[&["import", "-"], flags].concat()), dump);
    import(DUMP, &["--key", "id"]).assert_failed(2, "--key is for CSV");
    import(&DUMP[..DUMP.len() - 1], &[]).assert_failed(2, "truncated");
    assert_eq!(redis.ask("DBSIZE"), "0");

    assert_eq!(import(DUMP, &[]).text(), "imported 11 keys: 10 from database 0, 1 from database 3\n");
    let as_text =
        || ["0", "3"].map(|database| node.gmu(&["export", "--database", database]).text().to_owned());
    let (before, export) = (as_text(), node.gmu(&["export", "--rdb"]).stdout);
    assert_eq!(redis.ask("FLUSHALL"), "OK");
    assert_eq!(import(&export, &["--json"]).json()["databases"], json!({"0": 10, "3": 1}));
    assert_eq!(as_text(), before);

    let third = node.gmu(&["export", "--rdb", "--database", "3"]).stdout;
    assert!(import(&third, &[]).text().starts_with("imported 1 key: 1 from database 3; replaced 1 key"));
}

#[test]
fn a_server_that_breaks_off_imports_nothing() {
    let (cluster, listener) = (Cluster::single(), TcpListener::bind("127.0.0.1:0").unwrap());
    let url = format!("redis://{}", listener.local_addr().unwrap());
    let greeting = format!("+PONG\r\n$0\r\n\r\n+OK\r\n+OK\r\n\n\n${}\r\n", DUMP.len());
    for (answers, cause) in [
        ([greeting.as_bytes(), &DUMP[..300]].concat(), "the snapshot broke off"),
        (b"HTTP/1.1 400 Bad Request\r\n".to_vec(), "does not answer as Redis does"),
    ] {
        thread::scope(|scope| {
            scope.spawn(|| {
                let (mut socket, _) = listener.accept().unwrap();
                socket.write_all(&answers).and_then(|()| socket.shutdown(std::net::Shutdown::Write)).unwrap();
                socket.read_to_end(&mut Vec::new()).unwrap();
            });
            cluster.node(0).gmu(&["import", &url]).assert_failed(2, cause);
        });
    }
    assert_eq!(cluster.node(0).resp().ask("DBSIZE"), "0");
}

#[test]
fn restore_takes_what_dump_gives_and_refuses_the_rest() {
    let cluster = Cluster::single();
    let mut redis = cluster.node(0).resp();
    assert_eq!([redis.ask("RPUSH from a b"), redis.ask("DUMP absent")], ["2", "nil"]);
    let Frame::Blob(_, list) = redis.call(&["DUMP", "from"]) else { panic!("no payload") };
    // A node of a stream names its field once, for up to a hundred entries.
    let (mut huge, name) = (Encoder::new(Type::Stream), vec![b'f'; 200_000]);
    for sequence in 1..=100 {
        let mut entry = Vec::new();
        Record::Entry { id: (0, sequence), fields: vec![&name, b""] }.push_to(&mut entry);
        huge.add(&entry).unwrap();
    }
    let huge = payload::encode(huge);

    for (ttl, payload, options, reply, lifetime) in [
        ("0", &list[1..], "", "ERR DUMP payload version or checksum are wrong", -2..=-2),
        ("0", &huge, "", "ERR the payload expands to more than 16777216 bytes", -2..=-2),
        ("-1", &list, "", "ERR Invalid TTL value", -2..=-2),
        ("0", &list, "IDLETIME 1 FREQ 1", "ERR syntax error", -2..=-2),
        ("3600000", &list, "IDLETIME 5", "OK", 1..=3600),
        ("0", &list, "", "BUSYKEY", 1..=3600),
        ("1", &list, "REPLACE ABSTTL", "OK", -2..=-2),
        ("0", &list, "REPLACE", "OK", -1..=-1),
    ] {
        let mut words = vec![&b"RESTORE"[..], b"to", ttl.as_bytes(), payload];
        words.extend(options.split_whitespace().map(str::as_bytes));
        let (got, left) = (redis.call(&words).to_string(), redis.ask("TTL to").parse().unwrap());
        assert!(got.starts_with(reply) && lifetime.contains(&left), "{ttl} {options}: {got}, {left}");
    }
    assert_eq!(redis.ask("LRANGE to 0 -1"), "[a b]");
}

#[test]
fn an_import_counts_the_keys_that_it_replaces_and_a_prefix_avoids_them() {
    let cluster = Cluster::single();
    let (node, mut redis) = (cluster.node(0), cluster.node(0).resp());
    let import = |table: &str, flags: &[&str]| {
        run(&mut node.command(&[&["import", "-"], flags].concat()), table.as_bytes())
    };
    let first = import("a,Ana\nb,Rui\n", &[]);
    assert!(first.stderr.contains(r#"line 1 is the header: "a", "Ana""#), "{first:?}");
    assert!(import("a,Ana\nb,Rui\n", &["--no-header", "--value", "2"]).text().contains("replaced 1 key"));
    let orders =
        import("a,9\n", &["--columns", "id,total", "--prefix", "order:", "--type", "hash", "--json"]);
    assert_eq!(orders.json()["replaced"], 0);
    assert_eq!([redis.ask("MGET a b"), redis.ask("HGETALL order:a")], ["[Ana Rui]", "[id a total 9]"]);

    // No one read can return these.
    for key in ["a", "b", "c"] {
        assert_eq!(redis.ask(&format!("SETRANGE {key} 6000000 x")), "6000001");
    }
    assert_eq!(import("k,v\na,1\nb,2\nc,3\nd,4\n", &["--json"]).json()["replaced"], 3);
}

//! Collections over HTTP and gRPC, in the Rust client and on the command line.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::thread;

use gmu_client::{Attributes, Condition, Conditional, Error, Kind, Operation, TransactionId};
use gmu_proto::v1::{self, scan_request::Collections};
use gmu_proto::{hash, netstring};
use serde_json::json;

use super::{PAGED, SMALL, contents, fill, fill_all, netstrings};
use crate::rig::{Cluster, run, until};

fn numbered_hash(count: usize) -> Vec<u8> {
    netstrings((1..=count).flat_map(|number| [format!("element-{number}"), number.to_string()]))
}

#[tokio::test(flavor = "multi_thread")]
async fn every_api_gives_the_same_form_and_takes_it_back() {
    let cluster = Cluster::start(&["--durability", "none"]);
    let (node, client) = (cluster.node(1), cluster.client().await);
    let (mut resp, caching) = (cluster.node(0).resp(), client.with_cache(16 << 20));
    until("the cache is connected", || caching.cache_status().unwrap().ready);
    for (key, r#type, kind) in fill_all(&mut resp) {
        let stored = client.get(&key).await.unwrap().unwrap();
        let (form, key) = (str::from_utf8(&stored.value).unwrap(), key.as_str());
        assert_eq!((stored.kind, stored.is_hash), (kind, kind == Kind::Hash));
        assert_eq!(caching.get(key).await.unwrap().as_ref(), Some(&stored));
        for client in [&client, &caching] {
            let read = client.read_only(|tx| async move { tx.get(key).await }).await.unwrap();
            assert_eq!(read.as_ref(), Some(&stored.value));
        }
        let scanned = client.scan(key).await.unwrap().next_page().await.unwrap().unwrap();
        assert_eq!(scanned, [(key.into(), stored.clone())]);
        let reply = node.http.get(&format!("/v1/kv/{key}"));
        assert_eq!((reply.text(), reply.header("gmu-type")), (form, Some(r#type)));
        assert_eq!(node.gmu(&["get", key]).text(), form);

        client.put_with("by-client", form, Attributes::default().kind(kind)).await.unwrap();
        let put = |tx: gmu_client::Transaction| async move {
            tx.put_with("by-transaction", form, Attributes::default().kind(kind))
        };
        client.transact(put).await.unwrap();
        node.http.put(&format!("/v1/kv/by-http?type={type}"), form).text();
        run(&mut node.command(&["put", "by-command", "--type", r#type]), form.as_bytes()).text();
        let txn = json!({
            "if": [{"key": key, "value": form}],
            "then": [{"op": "put", "key": "by-json", "value": form, "type": r#type}, {"op": "get", "key": "by-json"}]});
        let read = node.http.txn(&txn).json()["reads"][0].take();
        assert_eq!((&read["value"], &read["type"]), (&json!(form), &json!(r#type)));
        for copy in ["by-client", "by-transaction", "by-http", "by-command", "by-json"] {
            assert!(contents(&mut resp, copy) == contents(&mut resp, key), "{key} {copy}");
        }
    }

    let form = |key: &str| node.http.get(&format!("/v1/kv/{key}")).text().to_owned();
    assert_eq!(form(&format!("hash-{PAGED}")).as_bytes(), numbered_hash(PAGED));
    assert_eq!(form(&format!("list-{SMALL}")), "9:element-1,9:element-2,9:element-3,");
    assert_eq!(form(&format!("zset-{SMALL}")), "9:element-1,3:1.5,9:element-2,3:2.5,9:element-3,3:3.5,");
    assert_eq!([resp.ask("XADD one 5-1 f v"), resp.ask("XGROUP CREATE one g 0")], ["5-1", "OK"]);
    assert_eq!(
        form("one"),
        "22:5:entry,3:5-1,1:f,1:v,,27:8:counters,3:5-1,3:0-0,1:1,,21:5:group,1:g,3:0-0,0:,,"
    );
}

#[tokio::test]
async fn a_bad_form_or_a_collection_past_the_limit_gets_a_clear_error() {
    let cluster = Cluster::start(&["--nodes", "1", "--durability", "none"]);
    let (node, client) = (cluster.node(0), cluster.client().await);
    let mut resp = node.resp();
    for (r#type, form) in
        [("list", "a,b"), ("set", "1:a,1:a,"), ("zset", "1:a,3:nan,"), ("stream", "1:a,"), ("tree", "")]
    {
        node.http.put(&format!("/v1/kv/bad?type={type}"), form).assert_refused(400, "bad_request");
    }
    let stray = netstrings([netstrings(["consumer", "no such group", "ann", "0"])]);
    node.http.put("/v1/kv/bad?type=stream", stray).assert_refused(400, "misfit");
    assert_eq!(resp.ask("DBSIZE"), "0");

    // Two of these are the most that one transaction may read, and their pages are more than that.
    let (mut form, value) = (Vec::new(), "x".repeat(1000));
    for number in 0..8192 {
        hash::push(&mut form, format!("{number:014}").as_bytes(), value.as_bytes());
    }
    assert_eq!(form.len(), 8 << 20);
    for key in ["a", "b"] {
        client.put_with(key, &form, Attributes::default().hash(true)).await.unwrap();
        assert_eq!(resp.call(&["HSET", key, "00000000000000", &"y".repeat(1000)]).to_string(), "0");
    }
    form[23..1023].fill(b'y');
    assert!(client.get_many(["a", "b"]).await.unwrap().into_iter().all(|read| read.unwrap().value == form));
    assert_eq!(client.get_many(["a", "b", "a"]).await.unwrap_err().code(), "transaction_too_large");
    assert_eq!(resp.ask("HSET b one more"), "1");
    node.http.get("/v1/kv/b").assert_refused(413, "value_too_large");
    let refusal = client.scan("b").await.unwrap_err();
    assert!(refusal.code() == "value_too_large" && refusal.to_string().contains("\"b\""), "{refusal}");
    let delete = Conditional::new().when([Condition::exists("b")]).then([Operation::delete("b")]);
    assert!(client.run(delete).await.unwrap().succeeded);
}

#[tokio::test]
async fn a_scan_gives_new_types_only_to_a_client_that_knows_them() {
    let cluster = Cluster::single();
    let (mut resp, mut stub) = (cluster.node(0).resp(), cluster.node(0).stub().await);
    fill(&mut resp, "hash", "hash", PAGED);
    fill(&mut resp, "list", "list", SMALL);
    let mut scan = async |prefix: &str, collections: Collections| {
        let request =
            v1::ScanRequest { prefix: prefix.into(), collections: collections.into(), ..Default::default() };
        let page = stub.scan(request).await?.into_inner().message().await?;
        Ok::<_, tonic::Status>(page.unwrap().entries.remove(0).stored.unwrap())
    };
    let hash = scan("hash", Collections::OnlyHashes).await.unwrap();
    assert!(hash.r#type() == v1::Type::Hash && hash.value == numbered_hash(PAGED));
    let refusal = scan("list", Collections::OnlyHashes).await.unwrap_err();
    assert!(refusal.message().contains("\"list\" holds a list"), "{refusal}");
    assert_eq!(scan("list", Collections::Whole).await.unwrap().r#type(), v1::Type::List);
}

#[tokio::test]
async fn a_replay_gives_the_hash_as_it_was_and_appends_nothing_twice() {
    let cluster = Cluster::single();
    let (mut resp, client) = (cluster.node(0).resp(), cluster.client().await);
    fill(&mut resp, "hash", "hash", PAGED);
    let list = Attributes::default().kind(Kind::List);
    let request = Conditional::new()
        .when([Condition::value("hash", numbered_hash(PAGED))])
        .then([Operation::get("hash"), Operation::delete("hash"), Operation::append("list", "1:a,", list)])
        .with_id(TransactionId::new("once"));
    for is_replay in [false, true] {
        let executed = client.run(request.clone()).await.unwrap();
        let read = executed.reads[0].1.as_ref().unwrap();
        assert!(executed.replayed == is_replay && read.is_hash && read.value == numbered_hash(PAGED));
        until("its pages are gone", || cluster.node(0).http.metric("gmu_swept_collections_total", "") == 1.0);
    }
    assert_eq!(resp.ask("LRANGE list 0 -1"), "[a]");

    // A small request on one key tries a round first, which knows no collections.
    let pop = Conditional::new()
        .when([Condition::value("list", "1:a,")])
        .then([Operation::get("list"), Operation::delete("list")]);
    assert_eq!(client.run(pop).await.unwrap().reads[0].1.as_ref().unwrap().value, "1:a,");
}

/// A writer keeps setting all fields to one digit. No header or page changes its size, so nothing else would show a tear.
#[tokio::test(flavor = "multi_thread")]
async fn no_read_mixes_two_states_of_a_hash_at_any_isolation_level() {
    let weak = |level| ["--protocol", "tom", "--isolation", level];
    for flags in [&["--protocol", "score"][..], &weak("read-committed"), &weak("repeatable-read")] {
        let cluster = Cluster::start(&[flags, &["--durability", "none"]].concat());
        let (client, is_done, runs) = (cluster.client().await, &AtomicBool::new(false), &AtomicU32::new(0));
        let set_all = |digit: u32| {
            let fields = (0..PAGED).map(|number| format!(" field-{number} {}", digit % 10));
            cluster
                .node(0)
                .resp()
                .ask(&format!("HSET hash{}", String::from_iter(fields)))
                .parse::<usize>()
                .unwrap()
        };
        let digit_in = |form: &[u8]| {
            let mut digits = Vec::from_iter(netstring::all(form).skip(1).step_by(2).map(<[u8]>::to_vec));
            assert_eq!(digits.len(), PAGED);
            digits.dedup();
            assert_eq!(digits.len(), 1, "{flags:?}");
            digits.remove(0)
        };
        set_all(0);
        let read_twice = |tx: gmu_client::Transaction| async move {
            let first = digit_in(&tx.get("hash").await?.unwrap());
            if runs.fetch_add(1, SeqCst) == 0 {
                set_all(1);
            }
            Ok::<_, Error>([first, digit_in(&tx.get("hash").await?.unwrap())])
        };
        let [first, second] = client.read_only(read_twice).await.unwrap();
        assert!(first == second || flags.contains(&"read-committed"), "{flags:?}");

        let http = cluster.node(2).http;
        thread::scope(|scope| {
            scope.spawn(|| {
                (2..20).for_each(|digit| assert_eq!(set_all(digit), 0));
                is_done.store(true, SeqCst);
            });
            until("the writer is done", || {
                !digit_in(http.get("/v1/kv/hash").text().as_bytes()).is_empty() && is_done.load(SeqCst)
            });
        });
    }
}

#[test]
fn a_held_cluster_stores_no_collection_that_the_first_release_lacks() {
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1/gmu.tar.gz");
    let cluster = Cluster::unpack(&archive, &["--hold-version"]);
    let http = cluster.node(0).http;
    http.put("/v1/kv/new?type=list", "1:a,").assert_refused(400, "awaits_version");
    http.put("/v1/kv/new?type=hash", numbered_hash(PAGED)).text();
    assert_eq!(cluster.node(1).resp().ask("HLEN new"), PAGED.to_string());
}

//! Scans between two keys, and HTTP's list.

use gmu_client::{Conditional, Operation, Range};
use gmu_proto::v1;
use serde_json::{Value, json};

use crate::rig::Cluster;

#[tokio::test]
async fn a_scan_keeps_to_its_start_its_end_and_its_limit() {
    for protocol in ["gmu", "ram-dur"] {
        let cluster = Cluster::start(&["--protocol", protocol]);
        let (client, node) = (cluster.client().await, cluster.node(1));
        let puts = (0..9000).map(|number| Operation::put(format!("k{number:04}"), "v"));
        client.run(Conditional::new().then(puts)).await.unwrap();
        for (prefix, start, end, limit, expected) in [
            ("", "k0100", "k8000", 0, 100..8000),
            ("k1", "a", "z", 0, 1000..2000),
            ("k1", "k1995", "", 3, 1995..1998),
            ("", "", "k0002", 5, 0..2),
            ("", "k5", "k4", 0, 0..0),
            ("k1", "k2", "", 0, 0..0),
        ] {
            let expected = Vec::from_iter(expected.map(|number| format!("k{number:04}").into_bytes()));
            let range = Range::default().prefix(prefix).start(start).end(end).limit(limit);
            let (mut scan, mut keys) = (client.scan_range(range).await.unwrap(), Vec::new());
            while let Some(page) = scan.next_page().await.unwrap() {
                keys.extend(page.into_iter().map(|(key, _)| key));
            }
            assert!(keys == expected, "{prefix} {start} {end}");

            // The client checks the bounds too, so only a bare call shows that the node does.
            let request = v1::ScanRequest {
                prefix: prefix.into(),
                start: start.into(),
                end: end.into(),
                limit,
                ..Default::default()
            };
            let (mut pages, mut keys) =
                (node.stub().await.scan(request).await.unwrap().into_inner(), Vec::new());
            while let Some(page) = pages.message().await.unwrap() {
                keys.extend(page.entries.into_iter().map(|entry| entry.key));
            }
            assert!(keys == expected, "{prefix} {start} {end}");
        }
        assert_eq!(node.gmu(&["scan", "--start", "k0007", "--end", "k0009"]).text(), "k0007\tv\nk0008\tv\n");
    }
}

#[test]
fn http_lists_keys_a_page_at_a_time() {
    let cluster = Cluster::single();
    let http = cluster.node(0).http;
    for key in ["a", "p%201", "p%20%26", "p%20%FF", "q"] {
        http.put(&format!("/v1/kv/{key}"), "v").text();
    }
    let list = |query: &str| {
        let mut page = http.get(&format!("/v1/kv?{query}")).json();
        let entries = page["entries"].take();
        let keys = entries
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| entry.get("key").unwrap_or(&entry["key_base64"]).clone());
        (Value::from_iter(keys), page.get("next").unwrap_or(&page["next_base64"]).clone())
    };
    assert_eq!(list("prefix=p+&limit=1"), (json!(["p &"]), json!("p 1")));
    assert_eq!(list("prefix=p+&limit=1&start=p%201"), (json!(["p 1"]), json!("cCD/")));
    assert_eq!(list("prefix=p+&limit=1&start=p%20%FF"), (json!(["cCD/"]), Value::Null));
    assert_eq!(list("end=p&consistency=cached"), (json!(["a"]), Value::Null));
    assert_eq!(http.get("/v1/kv").json()["entries"][4]["value"], "v");
    for query in
        ["limit=0", "limit=10001", "limit=x", "prefx=a", "prefix=a&prefix=b", "prefix=%", "consistency=x"]
    {
        http.get(&format!("/v1/kv?{query}")).assert_refused(400, "bad_request");
    }
    http.get(&format!("/v1/kv?start={}", "k".repeat(4097))).assert_refused(400, "key_too_large");
}

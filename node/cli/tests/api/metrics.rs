//! What `/metrics` says about known work.

use gmu_client::{Conditional, Error, Freshness, Operation};

use crate::{
    client::add,
    rig::{Cluster, until},
};

#[tokio::test(flavor = "multi_thread")]
async fn commits_aborts_keys_bytes_and_latencies_are_counted() {
    let cluster = Cluster::start(&[]);
    let (client, http) = (&cluster.node(0).client().await, cluster.node(0).http);
    for n in 0..30 {
        http.put(&format!("/v1/kv/{n}"), "0").text();
    }
    let mut is_first = true;
    let loses_once = client.transact(|tx| {
        let interfere = std::mem::take(&mut is_first);
        async move {
            add(&tx, "0", 1).await?;
            if interfere {
                client.put("0", "5").await?;
            }
            Ok::<_, Error>(())
        }
    });
    loses_once.await.unwrap();
    assert_eq!(http.get("/v1/kv/0").text(), "6");

    assert!(http.metric("gmu_transactions_total", r#"kind="update",outcome="committed""#) >= 32.0);
    assert!(http.metric("gmu_transactions_total", r#"kind="read_only",outcome="committed""#) >= 1.0);
    assert!(http.metric("gmu_aborts_total", r#"reason="conflict""#) >= 1.0);
    assert!(http.metric("gmu_network_bytes_total", r#"direction="sent",kind="commit""#) > 0.0);
    assert!(
        http.get("/metrics").text().lines().any(|line| line.contains("_bucket{") && line.contains("\"put\""))
    );
    let copies = || cluster.nodes().iter().map(|node| node.http.metric("gmu_keys", "")).sum::<f64>();
    until("each key is counted on two nodes", || copies() == 60.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_warm_cache_serves_99_percent_of_remote_reads() {
    // A long bound, so that the result does not depend on how busy the machine is.
    let cluster = Cluster::start(&["--max-staleness", "30s"]);
    let node = cluster.node(0);
    let client = node.client().await.with_freshness(Freshness::Cached);
    let keys: Vec<_> = (0..300).map(|n| format!("key/{n}")).collect();
    client
        .run(Conditional::new().then(keys[..200].iter().map(|key| Operation::put(key, "v"))))
        .await
        .unwrap();
    let reads = || ["cache", "remote"].map(|source| node.http.metric("gmu_reads_total", source));

    client.get_many(&keys).await.unwrap();
    let before = reads();
    for key in keys.iter().cycle().take(1500) {
        client.get(key).await.unwrap();
    }
    let (hits, misses) = (reads()[0] - before[0], reads()[1] - before[1]);
    assert!(hits > 0.0 && hits / (hits + misses) >= 0.99, "{hits} hits, {misses} misses");
}

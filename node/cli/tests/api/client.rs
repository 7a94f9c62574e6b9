//! The Rust client on a healthy cluster.

use anyhow::{Result, bail};
use futures::future::try_join_all;
use gmu_client::{Client, Condition, Conditional, Error, Freshness, Operation, Transaction};

use crate::rig::Cluster;

pub async fn number(tx: &Transaction, key: &str) -> Result<i64, Error> {
    Ok(tx.get(key).await?.map_or(0, |value| str::from_utf8(&value).unwrap().parse().unwrap()))
}

pub async fn add(tx: &Transaction, key: &str, amount: i64) -> Result<(), Error> {
    tx.put(key, (number(tx, key).await? + amount).to_string())
}

pub async fn total(client: &Client, keys: &[&str]) -> i64 {
    let sum = |tx| async move { try_join_all(keys.iter().map(|key| number(&tx, key))).await };
    client.read_only(sum).await.unwrap().into_iter().sum()
}

#[tokio::test(flavor = "multi_thread")]
async fn s6_sixty_four_clients_increment_one_key_and_all_count() {
    let cluster = Cluster::start(&[]);
    let mut tasks = Vec::new();
    for task in 0..64 {
        let freshness = if task % 2 == 0 { Freshness::Fresh } else { Freshness::Cached };
        let client = cluster.node(task % 3).client().await.with_freshness(freshness);
        tasks.push(tokio::spawn(async move {
            for _ in 0..5 {
                client.transact(|tx| async move { add(&tx, "counter", 1).await }).await.unwrap();
            }
        }));
    }
    try_join_all(tasks).await.unwrap();
    assert_eq!(total(&cluster.client().await, &["counter"]).await, 320);
}

#[tokio::test(flavor = "multi_thread")]
async fn transfers_keep_their_total_in_every_cached_snapshot() {
    const ACCOUNTS: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
    let cluster = Cluster::start(&[]);
    let writer = cluster.node(0).client().await;
    let transfers = tokio::spawn(async move {
        for n in 0..100 {
            let transfer = |tx| async move {
                add(&tx, ACCOUNTS[n % 6], -7).await?;
                add(&tx, ACCOUNTS[n * 5 % 4], 7).await
            };
            writer.transact(transfer).await.unwrap();
        }
    });
    let reader = cluster.node(1).client().await.with_freshness(Freshness::Cached);
    while !transfers.is_finished() {
        assert_eq!(total(&reader, &ACCOUNTS).await, 0);
    }
    transfers.await.unwrap();
}

#[tokio::test]
async fn a_closure_sees_its_own_writes_and_commits_only_if_all_went_well() {
    let cluster = Cluster::single();
    let client = cluster.client().await;
    client.run(Conditional::new().then(["old", "kept"].map(|key| Operation::put(key, key)))).await.unwrap();

    let changes_its_mind = client.transact(|tx| async move {
        tx.put("new", "1")?;
        tx.delete("old")?;
        assert_eq!(
            tx.get_many(["old", "kept", "new", "none"]).await?,
            [None, Some("kept".into()), Some("1".into()), None]
        );
        bail!("no")
    });
    assert_eq!((changes_its_mind.await as Result<()>).unwrap_err().to_string(), "no");

    let ignores_an_error = client.transact(|tx| async move {
        tx.put("new", "1")?;
        assert!(tx.get("").await.is_err());
        Ok::<_, Error>(())
    });
    assert_eq!(ignores_an_error.await.unwrap_err().code(), "empty_key");
    assert_eq!(
        client.read_only(|tx| async move { tx.put("new", "1") }).await.unwrap_err().code(),
        "read_only"
    );

    let escaped = client.transact(|tx| async move { Ok::<_, Error>(tx) }).await.unwrap();
    assert_eq!(escaped.put("new", "1").unwrap_err().code(), "ended");
    assert_eq!(client.get("new").await.unwrap(), None);
    assert!(client.get("old").await.unwrap().is_some());
}

#[tokio::test]
async fn a_dropped_read_does_not_answer_the_next() {
    let cluster = Cluster::single();
    let client = cluster.client().await;
    client.run(Conditional::new().then(["a", "b", "c"].map(|key| Operation::put(key, key)))).await.unwrap();
    let read = client.read_only(|tx| async move {
        tx.get("a").await?;
        assert!(futures::FutureExt::now_or_never(tx.get("b")).is_none());
        tx.get("c").await
    });
    assert_eq!(read.await.unwrap().unwrap(), "c");
}

#[tokio::test]
async fn compare_and_swap_takes_the_right_branch() {
    let cluster = Cluster::single();
    let client = cluster.client().await;
    let version = client.put("k", "1").await.unwrap();
    let swap = Conditional::new()
        .when([Condition::version("k", version), Condition::value("k", "1"), Condition::absent("x")])
        .then([Operation::put("k", "2")])
        .otherwise([Operation::get("k")]);
    let (first, second) = (client.run(swap.clone()).await.unwrap(), client.run(swap).await.unwrap());
    assert!(first.succeeded && !second.succeeded);
    assert_eq!(second.reads, [(b"k".to_vec(), client.get("k").await.unwrap())]);
    assert_eq!(second.reads[0].1.as_ref().map(|stored| stored.version), first.version);
}

#[tokio::test]
async fn a_session_token_carries_writes_to_another_client() {
    let cluster = Cluster::start(&["--strategy", "lazy", "--max-staleness", "30s"]);
    let writer = cluster.node(0).client().await;
    let mut readers = Vec::new();
    for node in cluster.nodes() {
        readers.push(node.client().await.with_freshness(Freshness::Cached));
    }
    for round in ["1", "2", "3"] {
        writer.clone().put("k", round).await.unwrap();
        for reader in &readers {
            let read = reader.with_session(&writer.session_token()).unwrap().get("k").await;
            assert_eq!(read.unwrap().unwrap().value, round);
        }
    }
    assert_eq!(writer.with_session("damaged").unwrap_err().code(), "bad_session");
}

#[tokio::test]
async fn a_session_of_another_cluster_fails_one_call_and_is_then_replaced() {
    let (old, new) = (Cluster::single(), Cluster::single());
    let writer = old.node(0).client().await;
    writer.put("key", "value").await.unwrap();
    let reader = new.node(0).client().await.with_session(&writer.session_token()).unwrap();
    assert_eq!(reader.get("key").await.unwrap_err().code(), "bad_session");
    assert_eq!(reader.get("key").await.unwrap(), None);
}

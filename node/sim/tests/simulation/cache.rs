//! What the cache promises.

use gmu_engine::Freshness::{Cached, Fresh};
use gmu_engine::{Attempt, Source};
use gmu_intent::Strategy;
use gmu_sim::{Client, Fate, Setup, Sim};

use crate::{CACHING, is_decide, is_invalidation, millis, quiet, reads, scenario, seconds, setup, treat};

/// Keeps reading a key on node 2 until the bound has passed since `writer` was acknowledged. The checker
/// judges every one of these reads.
async fn read_past_the_bound(sim: &Sim, key: &str, writer: usize) {
    let bound = sim.now() + seconds(1);
    while sim.now() < bound {
        Client::new(sim).read(2, Cached, &[key]).await.unwrap();
        sim.sleep(millis(20)).await;
    }
    assert_eq!(Client::new(sim).read(2, Cached, &[key]).await.unwrap(), [Some(writer)]);
}

async fn cached_key(sim: &Sim) -> String {
    let key = sim.key_on("x", &[0], 2);
    Client::new(sim).read(2, Cached, &[&key]).await.unwrap();
    sim.counted();
    Client::new(sim).read(2, Cached, &[&key]).await.unwrap();
    assert_eq!(reads(&sim.counted(), Source::Cache), 1);
    key
}

#[test]
fn c1_a_key_overwritten_while_the_link_is_down_is_not_read_past_the_bound() {
    for strategy in CACHING {
        scenario(setup(1, strategy), async |sim| {
            let key = cached_key(sim).await;
            sim.cut(&[0, 2], &[0, 2], true);
            let writer = Client::new(sim).update(0, &[], &[&key]).await.unwrap();
            let mend = async {
                sim.sleep(millis(700)).await;
                sim.cut(&[0, 2], &[0, 2], false);
            };
            futures::join!(mend, read_past_the_bound(sim, &key, writer));
        });
    }
}

#[test]
fn c2_the_loss_of_the_very_last_invalidation_is_noticed() {
    for strategy in CACHING {
        scenario(setup(1, strategy), async |sim| {
            let key = cached_key(sim).await;
            treat(
                sim,
                Fate::Lose,
                &[2],
                |message| matches!(message, gmu_engine::message::Message::Invalidate(invalidation) if !invalidation.keys.is_empty()),
            );
            let writer = Client::new(sim).update(0, &[], &[&key]).await.unwrap();
            read_past_the_bound(sim, &key, writer).await;
        });
    }
}

#[test]
fn c3_silence_is_noticed_though_every_read_hits() {
    for strategy in CACHING {
        scenario(setup(1, strategy), async |sim| {
            let key = cached_key(sim).await;
            treat(sim, Fate::Lose, &[2], is_invalidation);
            let writer = Client::new(sim).update(0, &[], &[&key]).await.unwrap();
            read_past_the_bound(sim, &key, writer).await;
        });
    }
}

#[test]
fn an_invalidation_that_comes_late_renews_nothing() {
    scenario(setup(1, Strategy::Batch), async |sim| {
        let key = cached_key(sim).await;
        treat(
            sim,
            Fate::Hold,
            &[2],
            |message| matches!(message, gmu_engine::message::Message::Invalidate(invalidation) if invalidation.to == 0),
        );
        sim.sleep(millis(300)).await;
        treat(sim, Fate::Lose, &[2], is_invalidation);
        let writer = Client::new(sim).update(0, &[], &[&key]).await.unwrap();
        sim.sleep(seconds(2)).await;
        sim.rule(|_, _, _| Fate::Deliver);
        sim.release_one();
        sim.sleep(millis(1)).await;
        assert_eq!(Client::new(sim).read(2, Cached, &[&key]).await.unwrap(), [Some(writer)]);
    });
}

#[test]
fn a_stuck_commit_does_not_hold_other_keys_back_past_the_bound() {
    scenario(setup(1, Strategy::Eager), async |sim| {
        let (key, stuck) = (cached_key(sim).await, sim.key_on("stuck", &[0], 2));
        treat(sim, Fate::Lose, &[0], is_decide);
        Client::new(sim).update(1, &[], &[&stuck]).await.unwrap();
        let writer = Client::new(sim).update(0, &[], &[&key]).await.unwrap();
        read_past_the_bound(sim, &key, writer).await;
        sim.release();
    });
}

#[test]
fn c5_a_collected_tombstone_brings_nothing_back_to_a_cache_or_a_replica() {
    scenario(setup(2, Strategy::Lazy), async |sim| {
        let [x, other] = &["x", "other"].map(|name| sim.key_on(name, &[0, 1], 2));
        let mut client = Client::new(sim);
        client.update(0, &[], &[x]).await.unwrap();
        sim.stop(1).await;
        sim.sleep(seconds(1)).await;
        assert_ne!(client.read(2, Cached, &[x]).await.unwrap(), [None]);

        let mut deleter = client.begin(0, Fresh, Attempt::default()).await.unwrap();
        deleter.put(other).and(deleter.delete(x)).unwrap();
        deleter.commit(None).await.unwrap();
        sim.until("the tombstone stays", || sim.health(0).unwrap().usage.garbage_bytes == 0).await.unwrap();
        assert_eq!(Client::new(sim).read(2, Cached, &[x]).await.unwrap(), [None]);

        sim.start(1);
        sim.settled().await.unwrap();
        assert_eq!(Client::new(sim).read(1, Fresh, &[x]).await.unwrap(), [None]);
    });
}

#[test]
fn a_warm_cache_hits_present_and_absent_keys_alike() {
    for strategy in CACHING {
        scenario(setup(2, strategy), async |sim| {
            let names: Vec<String> = (0..200).map(|number| format!("key {number}")).collect();
            let keys: Vec<&str> = names.iter().map(String::as_str).collect();
            let mut client = Client::new(sim);
            client.update(0, &[], &keys[..100]).await.unwrap();
            sim.sleep(millis(100)).await;
            client.read(2, Cached, &keys).await.unwrap();
            sim.counted();
            for _ in 0..50 {
                client.read(2, Cached, &keys).await.unwrap();
                sim.sleep(millis(100)).await;
            }
            let counted = sim.counted();
            let (hits, misses) = (reads(&counted, Source::Cache), reads(&counted, Source::Remote));
            assert!(hits >= 99 * misses && hits > 2000, "{strategy:?}: {hits} hits, {misses} misses");
        });
    }
}

#[test]
fn fresh_skips_the_cache_only_for_its_first_read_of_a_node() {
    scenario(setup(1, Strategy::Batch), async |sim| {
        let [x, y] = &["x", "y"].map(|name| sim.key_on(name, &[0], 2));
        let mut client = Client::new(sim);
        client.read(2, Cached, &[x, y]).await.unwrap();
        sim.counted();
        client.read(2, Fresh, &[x, y]).await.unwrap();
        let counted = sim.counted();
        assert_eq!((reads(&counted, Source::Remote), reads(&counted, Source::Cache)), (1, 1));
    });
}

#[test]
fn the_cache_keeps_to_its_size_and_follows_its_settings() {
    let mut small: Setup = setup(1, Strategy::Batch);
    small.cache.max_bytes = 10_000;
    scenario(small, async |sim| {
        let names: Vec<String> = (0..500).map(|number| format!("key {number}")).collect();
        Client::new(sim)
            .read(2, Cached, &names.iter().map(String::as_str).collect::<Vec<_>>())
            .await
            .unwrap();
        assert!((5_000..=10_000).contains(&sim.health(2).unwrap().cache_bytes));
        sim.intend(|intent| intent.cache.strategy = Strategy::None);
        quiet(sim).await;
        assert_eq!(sim.health(2).unwrap().cache_bytes, 0);
    });
}

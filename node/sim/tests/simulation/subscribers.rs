//! Caches that hold no partition.

use gmu_engine::Freshness::{Cached, Fresh};
use gmu_engine::message::Traffic;
use gmu_engine::{Key, Session, Source, read_once};
use gmu_intent::Strategy;
use gmu_sim::{Client, FIRST_SUBSCRIBER, Fate, Setup, Sim};

use crate::{is_invalidation, key, millis, one_shot, put, quiet, reads, scenario, seconds, setup, unchecked};

const CACHE: usize = FIRST_SUBSCRIBER;

fn with_subscribers(subscribers: usize) -> Setup {
    Setup { subscribers, ..Setup::default() }
}

#[test]
fn a_subscriber_commits_and_hits_with_no_view_change() {
    scenario(with_subscribers(1), async |sim| {
        let mut client = Client::new(sim);
        let writer = client.update(CACHE, &["x"], &["x", "y"]).await.ok();
        assert_eq!(client.read(CACHE, Cached, &["x", "y"]).await.unwrap(), [writer; 2]);
        sim.counted();
        assert_eq!(client.read(CACHE, Cached, &["x", "y"]).await.unwrap(), [writer; 2]);
        assert_eq!(reads(&sim.counted(), Source::Cache), 2);

        let writer = Client::new(sim).update(0, &[], &["x"]).await.ok();
        assert_eq!(Client::new(sim).read(CACHE, Fresh, &["x"]).await.unwrap(), [writer]);
        assert_eq!(sim.view().unwrap().epoch.0, 1);
    });
}

#[test]
fn a_dead_subscriber_slows_no_commit_and_is_forgotten() {
    scenario(with_subscribers(1), async |sim| {
        let timed_update = async || {
            Client::new(sim).read(CACHE, Cached, &["x"]).await.ok();
            let began = sim.now();
            Client::new(sim).update(0, &[], &["x"]).await.unwrap();
            sim.now() - began
        };
        let before = timed_update().await;
        sim.sleep(millis(100)).await;
        sim.cut(&[CACHE], &[0, 1, 2], true);
        sim.cut(&[0, 1, 2], &[CACHE], true);
        assert_eq!(timed_update().await, before);

        sim.sleep(seconds(3)).await;
        assert_eq!(sim.link(0, CACHE), None);
        assert!(Client::new(sim).read(CACHE, Cached, &["x"]).await.is_err(), "it is past the bound");
    });
}

#[test]
fn c4_warm_caches_that_reconnect_together_fetch_only_what_changed() {
    const CACHES: usize = 20;
    const VALUE_BYTES: usize = 2000;
    let reconnect = |sim: &Sim| (CACHE..CACHE + CACHES).for_each(|cache| sim.reconnect(cache));
    let change_view = |sim: &Sim| sim.scale(4);
    for disturb in [&reconnect as &dyn Fn(&Sim), &change_view] {
        unchecked(with_subscribers(CACHES), async |sim| {
            let names: Vec<String> = (0..500).map(|number| format!("key {number}")).collect();
            let keys: Vec<Key> = names.iter().map(|name| key(name)).collect();
            let fill = async |names: &[String], byte| {
                one_shot(sim, 0, names.iter().map(|name| put(name, vec![byte; VALUE_BYTES])).collect())
                    .await
                    .unwrap()
            };
            let read_all = async |keys: &[Key]| {
                let mut firsts = Vec::new();
                for cache in CACHE..CACHE + CACHES {
                    let values =
                        read_once(sim.host(cache).unwrap(), keys, Cached, &mut Session::default()).await;
                    firsts =
                        values.unwrap().into_iter().map(|stored| stored.unwrap().value.bytes[0]).collect();
                }
                firsts
            };
            fill(&names, 1).await;
            sim.sleep(millis(100)).await;
            read_all(&keys).await;

            sim.start_meter();
            disturb(sim);
            fill(&names[..10], 2).await;
            sim.settled().await.unwrap();
            for _ in 0..6 {
                sim.sleep(millis(250)).await;
                read_all(&keys[480..]).await;
            }
            sim.counted();
            assert_eq!(read_all(&keys).await, [vec![2; 10], vec![1; 490]].concat());
            assert!(reads(&sim.counted(), Source::Remote) <= 10 * CACHES as u64);
            let (sent, whole) = (sim.meter().bytes[Traffic::Read as usize], CACHES * 500 * VALUE_BYTES);
            assert!(sent < whole as u64 / 10, "{sent} bytes, where all values have {whole}");
        });
    }
}

#[test]
fn an_invalidation_from_one_replica_does_not_vouch_for_what_another_served() {
    scenario(Setup { subscribers: 1, ..setup(2, Strategy::Eager) }, async |sim| {
        let names: Vec<String> =
            (0..8).map(|number| sim.key_on(&format!("key {number} "), &[0, 1], 0)).collect();
        let keys: Vec<&str> = names.iter().map(String::as_str).collect();
        Client::new(sim).read(CACHE, Cached, &keys).await.unwrap();
        // Node 0 gets far ahead of node 1, and node 1's invalidations are lost.
        let ahead = &sim.key_on("ahead", &[0, 2], 0);
        for _ in 0..5 {
            Client::new(sim).update(0, &[], &[ahead]).await.unwrap();
        }
        sim.rule(|from, to, message| {
            if (from, to) == (1, CACHE) && is_invalidation(message) { Fate::Lose } else { Fate::Deliver }
        });
        let mut client = Client::new(sim);
        let writer = client.update(0, &[], &keys).await.ok();
        quiet(sim).await;
        assert_eq!(client.read(CACHE, Cached, &keys).await.unwrap(), [writer; 8]);
    });
}

//! What adaptive links choose.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use gmu_engine::Freshness::Cached;
use gmu_engine::message::Message;
use gmu_engine::{Key, Source};
use gmu_intent::{LinkMode, Strategy};
use gmu_sim::{Client, FIRST_SUBSCRIBER, Fate, Setup, Sim, cost};

use crate::{key, millis, reads, scenario, seconds, setup};

/// Keeps the keys of each invalidation that goes to a node.
fn listen(sim: &Sim, node: usize) -> Rc<RefCell<Vec<Vec<Key>>>> {
    let heard = Rc::new(RefCell::new(Vec::new()));
    let log = heard.clone();
    sim.rule(move |_, to, message| {
        if let (Message::Invalidate(invalidation), true) = (message, to == node) {
            log.borrow_mut().push(invalidation.keys.clone());
        }
        Fate::Deliver
    });
    heard
}

fn link(sim: &Sim) -> (LinkMode, Option<Duration>) {
    sim.link(0, 2).unwrap()
}

/// One read earns its key three refreshes, so the fourth change is the last that the cache hears of.
#[test]
fn an_invalidation_names_only_keys_that_were_fetched_and_once_for_each_fetch() {
    scenario(setup(1, Strategy::Adaptive), async |sim| {
        let [fetched, other] = &["fetched", "other"].map(|name| sim.key_on(name, &[0], 2));
        Client::new(sim).read(2, Cached, &[fetched]).await.unwrap();
        let (heard, bystander) = (listen(sim, 2), sim.link(0, 1));
        for _ in 0..6 {
            Client::new(sim).update(0, &[], &[fetched, other]).await.unwrap();
            sim.sleep(millis(300)).await;
        }
        assert_eq!(heard.borrow().concat(), vec![key(fetched); 4]);
        assert_eq!(bystander, Some((LinkMode::Quiet, None)));
    });
}

#[test]
fn a_key_that_is_in_use_is_fetched_again_before_its_next_read() {
    scenario(Setup { subscribers: 1, ..setup(1, Strategy::Adaptive) }, async |sim| {
        for reader in [2, FIRST_SUBSCRIBER] {
            let name = sim.key_on(&format!("x{reader}"), &[0], 2);
            Client::new(sim).read(reader, Cached, &[&name]).await.unwrap();
            sim.counted();
            for _ in 0..10 {
                let writer = Client::new(sim).update(0, &[], &[&name]).await.ok();
                sim.sleep(millis(400)).await;
                assert_eq!(Client::new(sim).read(reader, Cached, &[&name]).await.unwrap(), [writer]);
            }
            assert_eq!(reads(&sim.counted(), Source::Remote), 0);
        }
    });
}

#[test]
fn hits_alone_keep_a_link_going_and_it_resumes_from_quiet_with_one_miss() {
    scenario(setup(1, Strategy::Adaptive), async |sim| {
        let keys = ["x", "y", "z"].map(|name| sim.key_on(name, &[0], 2));
        let (keys, mut client) = (keys.each_ref().map(String::as_str), Client::new(sim));
        for _ in 0..50 {
            client.read(2, Cached, &keys).await.unwrap();
            sim.sleep(millis(100)).await;
        }
        assert_eq!((reads(&sim.counted(), Source::Remote), link(sim).0), (3, LinkMode::Targeted));

        sim.sleep(seconds(3)).await;
        let heard = listen(sim, 2);
        let writer = Client::new(sim).update(0, &[], &keys[..1]).await.ok();
        sim.sleep(seconds(3)).await;
        assert_eq!((heard.borrow().len(), link(sim).0), (0, LinkMode::Quiet));
        assert_eq!(client.read(2, Cached, &keys).await.unwrap(), [writer, None, None]);
        assert_eq!(reads(&sim.counted(), Source::Remote), 1);
    });
}

#[test]
fn the_interval_follows_the_misses_that_lag_causes() {
    scenario(setup(1, Strategy::Adaptive), async |sim| {
        let [still, hot] = &["still", "hot"].map(|name| sim.key_on(name, &[0], 2));
        let mut client = Client::new(sim);
        client.update(0, &[], &[still]).await.unwrap();
        let mut run = async |own_writes: bool| {
            for _ in 0..500 {
                // A session that has seen the newest commit cannot use a cache that has not.
                let other = &mut Client::new(sim);
                if own_writes { &mut client } else { other }.update(0, &[], &[hot]).await.unwrap();
                sim.sleep(millis(5)).await;
                client.read(2, Cached, &[still]).await.unwrap();
            }
            link(sim).1.unwrap()
        };
        assert_eq!(run(false).await, millis(250));
        assert!(run(true).await < millis(15));
        assert_eq!(run(false).await, millis(250));
    });
}

#[test]
fn a_link_whose_list_overflows_names_every_key_until_it_goes_quiet() {
    let mut small = setup(1, Strategy::Adaptive);
    small.cache.max_bytes = 10_000;
    scenario(small, async |sim| {
        let names: Vec<String> =
            (0..50).map(|number| sim.key_on(&format!("key {number} "), &[0], 2)).collect();
        let keys: Vec<&str> = names.iter().map(String::as_str).collect();
        Client::new(sim).read(2, Cached, &keys).await.unwrap();
        assert_eq!(link(sim).0, LinkMode::All);
        let writer = Client::new(sim).update(0, &[], &keys).await.ok();
        sim.sleep(millis(500)).await;
        assert_eq!(Client::new(sim).read(2, Cached, &keys[45..]).await.unwrap(), [writer; 5]);
        sim.sleep(seconds(3)).await;
        Client::new(sim).read(2, Cached, &keys[..1]).await.unwrap();
        assert_eq!(link(sim).0, LinkMode::Targeted);
    });
}

#[test]
fn messages_per_transaction_stay_flat_where_eagers_grow() {
    let messages = |nodes, strategy| cost(nodes, Default::default(), strategy).messages;
    let growth = |strategy| messages(24, strategy) / messages(8, strategy);
    assert!(growth(Strategy::Adaptive) < 1.15 && growth(Strategy::Eager) > 1.8);
}

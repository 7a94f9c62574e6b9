//! Schedules in which GMU and its cache, as published, return a wrong result. Node 2 holds none of the keys.

use futures::future::join;
use gmu_engine::Freshness::{Cached, Fresh};
use gmu_engine::message::Message;
use gmu_engine::{Attempt, Source};
use gmu_intent::Strategy;
use gmu_sim::{Client, Fate, Sim};

use crate::{is_decide, is_invalidation, millis, quiet, reads, scenario, setup, treat};

/// An update in a session of its own.
async fn update(sim: &Sim, node: usize, reads: &[&str], writes: &[&str]) -> Option<usize> {
    let index = Client::new(sim).update(node, reads, writes).await.unwrap();
    quiet(sim).await;
    Some(index)
}

async fn read(sim: &Sim, keys: &[&str]) -> Vec<Option<usize>> {
    Client::new(sim).read(2, Cached, keys).await.unwrap()
}

fn keys<const N: usize>(sim: &Sim, places: [(&str, usize); N]) -> [String; N] {
    places.map(|(name, node)| sim.key_on(name, &[node], 2))
}

#[test]
fn a_the_stamp_of_one_commit_does_not_expose_another() {
    scenario(setup(1, Strategy::None), async |sim| {
        let [x, y, z] = &keys(sim, [("x", 0), ("y", 1), ("z", 1)]);
        let mut client = Client::new(sim);
        let mut reader = client.begin(2, Cached, Attempt::default()).await.unwrap();
        assert_eq!(reader.get(&[x]).await.unwrap(), [None]);
        treat(sim, Fate::Hold, &[0, 1], is_decide);
        update(sim, 2, &[], &[x, y]).await;
        update(sim, 2, &[], &[z]).await;
        sim.release();
        quiet(sim).await;
        assert_eq!(reader.get(&[y]).await.unwrap(), [None]);
    });
}

#[test]
fn b_a_reader_between_two_tied_commits_sees_none_of_the_second() {
    scenario(setup(1, Strategy::None), async |sim| {
        let [x, y, z, q] = &keys(sim, [("x", 0), ("y", 0), ("z", 0), ("q", 1)]);
        update(sim, 2, &[], &[q]).await;
        treat(sim, Fate::Hold, &[0], is_decide);
        update(sim, 2, &[], &[z, q]).await;
        update(sim, 2, &[], &[x, y]).await;
        sim.release_one();
        quiet(sim).await;
        let mut client = Client::new(sim);
        let mut reader = client.begin(2, Cached, Attempt::default()).await.unwrap();
        assert_eq!(reader.get(&[x]).await.unwrap(), [None]);
        sim.release();
        quiet(sim).await;
        assert_eq!(reader.get(&[y]).await.unwrap(), [None]);
    });
}

#[test]
fn c_an_overwrite_comes_after_the_commits_that_read_the_key() {
    scenario(setup(1, Strategy::None), async |sim| {
        let [x, y] = &keys(sim, [("x", 0), ("y", 1)]);
        let mut client = Client::new(sim);
        let mut reader = client.begin(2, Cached, Attempt::default()).await.unwrap();
        assert_eq!(reader.get(&[y]).await.unwrap(), [None]);
        update(sim, 2, &[x], &[y]).await;
        update(sim, 2, &[], &[x]).await;
        assert_eq!(reader.get(&[x]).await.unwrap(), [None]);
    });
}

#[test]
fn d_a_reply_that_its_invalidation_overtook_is_not_covered() {
    scenario(setup(1, Strategy::Eager), async |sim| {
        let [x, y] = &keys(sim, [("x", 0), ("y", 0)]);
        treat(sim, Fate::Hold, &[2], |message| matches!(message, Message::ReadReply(_)));
        let overtake = async {
            quiet(sim).await;
            let writer = update(sim, 0, &[], &[x, y]).await;
            sim.release();
            writer
        };
        let (late, writer) = join(read(sim, &[x]), overtake).await;
        assert_eq!(late, [None]);
        assert_eq!(read(sim, &[x, y]).await, [writer, writer]);
    });
}

#[test]
fn e_a_version_from_a_lagging_replica_is_not_vouched_for_by_another() {
    scenario(setup(2, Strategy::Eager), async |sim| {
        let [x, y] = &["x", "y"].map(|name| sim.key_on(name, &[1, 0], 2));
        treat(sim, Fate::Hold, &[1], is_decide);
        let writer = update(sim, 0, &[], &[x, y]).await;
        assert_eq!(read(sim, &[x]).await, [None]);
        sim.release();
        quiet(sim).await;
        assert_eq!(read(sim, &[x, y]).await, [writer, writer]);
    });
}

#[test]
fn f_a_version_that_is_not_the_newest_is_not_covered() {
    scenario(setup(1, Strategy::Eager), async |sim| {
        let [x, y, z] = &keys(sim, [("x", 0), ("y", 0), ("z", 0)]);
        let mut client = Client::new(sim);
        let mut reader = client.begin(2, Cached, Attempt::default()).await.unwrap();
        reader.get(&[z]).await.unwrap();
        let writer = update(sim, 0, &[], &[x, y]).await;
        assert_eq!(reader.get(&[x]).await.unwrap(), [None]);
        assert_eq!(read(sim, &[x, y]).await, [writer, writer]);
    });
}

#[test]
fn g_under_lazy_a_retry_commits_and_hits_alone_do_not_stay_stale() {
    scenario(setup(1, Strategy::Lazy), async |sim| {
        let [x] = &keys(sim, [("x", 0)]);
        read(sim, &[x]).await;
        update(sim, 0, &[], &[x]).await;
        let mut client = Client::new(sim);
        assert_eq!(client.update(2, &[x], &[x]).await, Err(gmu_engine::Error::Conflict));
        let retried = client.update(2, &[x], &[x]).await.ok();
        quiet(sim).await;
        assert_eq!(client.read(2, Cached, &[x]).await.unwrap(), [retried]);

        let writer = update(sim, 0, &[], &[x]).await;
        assert_eq!(read(sim, &[x]).await, [retried]);
        sim.sleep(millis(1000)).await;
        assert_eq!(read(sim, &[x]).await, [writer]);
    });
}

#[test]
fn h_a_lost_invalidation_leaves_no_entry_covered() {
    scenario(setup(1, Strategy::Eager), async |sim| {
        let [x, y, z] = &keys(sim, [("x", 0), ("y", 0), ("z", 0)]);
        read(sim, &[x]).await;
        sim.counted();
        read(sim, &[x]).await;
        assert_eq!(reads(&sim.counted(), Source::Cache), 1);
        treat(sim, Fate::Lose, &[2], is_invalidation);
        let writer = update(sim, 0, &[], &[x, y]).await;
        sim.release();
        update(sim, 0, &[], &[z]).await;
        assert_eq!(read(sim, &[x, y]).await, [writer, writer]);
    });
}

#[test]
fn h_the_second_of_two_tied_commits_is_in_an_invalidation_too() {
    scenario(setup(1, Strategy::Eager), async |sim| {
        let [x, y, z, q] = &keys(sim, [("x", 0), ("y", 0), ("z", 0), ("q", 1)]);
        read(sim, &[x]).await;
        update(sim, 2, &[], &[q]).await;
        treat(sim, Fate::Hold, &[0], is_decide);
        update(sim, 2, &[], &[z, q]).await;
        let writer = update(sim, 2, &[], &[x, y]).await;
        sim.release();
        quiet(sim).await;
        assert_eq!(read(sim, &[x, y]).await, [writer, writer]);
    });
}

/// A reader has begun on the node of `data`. A writer then puts `data`, and after that `flag` on another node.
#[test]
fn two_writes_are_seen_in_order_only_if_they_share_a_session() {
    for shares_session in [true, false] {
        scenario(setup(1, Strategy::None), async |sim| {
            let [data, flag] = &keys(sim, [("data", 0), ("flag", 1)]);
            let (mut client, mut writer) = (Client::new(sim), Client::new(sim));
            let mut reader = client.begin(2, Fresh, Attempt::default()).await.unwrap();
            assert_eq!(reader.get(&[data]).await.unwrap(), [None]);
            writer.update(0, &[], &[data]).await.unwrap();
            let mut writer = if shares_session { writer } else { Client::new(sim) };
            writer.update(1, &[], &[flag]).await.unwrap();
            quiet(sim).await;
            assert_eq!(reader.get(&[flag]).await.unwrap()[0].is_none(), shares_session);
        });
    }
}

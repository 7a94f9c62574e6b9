//! Nodes that die, pause, lose their disks or lose each other.

use gmu_engine::Freshness::{Cached, Fresh};
use gmu_engine::message::Message;
use gmu_engine::node::State;
use gmu_engine::{Error, TransactionId};
use gmu_intent::Strategy;
use gmu_sim::{Client, Fate, Setup, Sim};

use crate::{fill, is_decide, key, millis, quiet, scenario, seconds, setup, treat, unchecked};

async fn members_are(sim: &Sim, count: usize) {
    sim.until("the members did not change", || sim.view().is_some_and(|view| view.members.len() == count))
        .await
        .unwrap();
    sim.sleep(millis(100)).await;
}

fn is_unavailable<T>(result: Result<T, Error>) -> bool {
    result.is_err_and(|error| error.kind() == gmu_engine::ErrorKind::Unavailable)
}

#[test]
fn a_one_shot_rides_through_a_failover_of_under_three_seconds() {
    scenario(Setup::default(), async |sim| {
        let x = &sim.key_on("x", &[0, 1], 2);
        let (mut client, killed_at) = (Client::new(sim), sim.now());
        sim.kill(0);
        let draft = client.draft(Fresh, &[x]);
        client.send(2, draft, &[x], &TransactionId::new(b"id", 1, None).unwrap()).await.unwrap();
        assert!(sim.now() - killed_at < millis(2500), "{:?}", sim.now() - killed_at);
        sim.start(0);
    });
}

#[test]
fn a_node_that_hands_over_leaves_no_pause() {
    scenario(Setup::default(), async |sim| {
        let x = &sim.key_on("x", &[0, 1], 2);
        let load = async {
            let mut client = Client::new(sim);
            for sequence in 0..200 {
                let (draft, began) = (client.draft(Fresh, &[x]), sim.now());
                client
                    .send(2, draft, &[x], &TransactionId::new(b"id", sequence, None).unwrap())
                    .await
                    .unwrap();
                assert!(sim.now() - began < millis(100), "{:?}", sim.now() - began);
            }
        };
        futures::join!(load, sim.stop(0));
        sim.start(0);
    });
}

#[test]
fn s1_a_stale_wiped_or_rolled_back_replica_serves_nothing_while_the_good_one_is_down() {
    for flaw in ["stale", "wiped", "rolled back"] {
        scenario(Setup::default(), async |sim| {
            let x = &sim.key_on("x", &[0, 1], 2);
            let mut client = Client::new(sim);
            client.update(2, &[], &[x]).await.unwrap();
            let roll_back = sim.back_up(1);
            sim.kill(1);
            members_are(sim, 2).await;
            let newest = client.update(2, &[], &[x]).await.unwrap();
            if flaw == "rolled back" {
                sim.start(1);
                sim.settled().await.unwrap();
                roll_back();
            } else if flaw == "wiped" {
                sim.wipe(1);
            }
            sim.kill(0);
            sim.start(1);
            sim.sleep(seconds(10)).await;
            assert_eq!(sim.health(1).unwrap().state, State::Serving);
            for node in [1, 2] {
                assert!(is_unavailable(Client::new(sim).read(node, Cached, &[x]).await), "{flaw}");
            }
            sim.start(0);
            sim.settled().await.unwrap();
            assert_eq!(client.read(1, Fresh, &[x]).await.unwrap(), [Some(newest)]);
        });
    }
}

#[test]
fn s2_a_node_paused_past_its_failover_gives_no_stale_read_and_takes_no_write() {
    scenario(Setup::default(), async |sim| {
        let x = &sim.key_on("x", &[0, 1], 2);
        Client::new(sim).update(0, &[], &[x]).await.unwrap();
        quiet(sim).await;
        sim.pause(0);
        // It must refuse by its own clock, without hearing of the new view.
        sim.cut(&[1, 2], &[0], true);
        sim.cut_view_store(&[0], true);
        members_are(sim, 2).await;
        let newest = Client::new(sim).update(1, &[x], &[x]).await.unwrap();
        sim.resume(0);
        assert!(is_unavailable(Client::new(sim).read(0, Fresh, &[x]).await));
        assert!(is_unavailable(Client::new(sim).update(0, &[], &[x]).await));
        sim.cut(&[1, 2], &[0], false);
        sim.settled().await.unwrap();
        assert_eq!(Client::new(sim).read(0, Fresh, &[x]).await.unwrap(), [Some(newest)]);
    });
}

#[test]
fn s3_a_coordinator_dies_at_each_step_and_a_repeat_applies_once() {
    // The receivers that lose a message, its kind, and whether the first attempt commits all the same.
    type LostMessage = (&'static [usize], fn(&Message) -> bool, bool);
    let steps: [LostMessage; 6] = [
        (&[0, 1], |message| matches!(message, Message::Prepare(_)), false),
        (&[1], |message| matches!(message, Message::Prepare(_)), false),
        (&[2], |message| matches!(message, Message::Vote { .. }), true),
        (&[0, 1], is_decide, true),
        (&[1], is_decide, true),
        (&[2], |message| matches!(message, Message::Applied { .. }), true),
    ];
    for (nodes, kind, first_commits) in steps {
        scenario(Setup::default(), async |sim| {
            let x = &sim.key_on("x", &[0, 1], 2);
            let (mut client, id) = (Client::new(sim), TransactionId::new(b"id", 1, Some(&key(x))).unwrap());
            let draft = client.draft(Fresh, &[x]);
            treat(sim, Fate::Lose, nodes, kind);
            let die = async {
                quiet(sim).await;
                sim.kill(2);
                sim.release();
            };
            let _ = futures::join!(client.send(2, draft, &[], &id), die);
            assert_eq!(client.send(0, draft, &[], &id).await.unwrap().replayed, first_commits);
            members_are(sim, 2).await;
            assert_eq!(client.read(1, Fresh, &[x]).await.unwrap(), [Some(draft)]);
            client.update(1, &[x], &[x]).await.unwrap();
            sim.start(2);
        });
    }
}

#[test]
fn a_commit_that_only_an_offline_node_can_decide_holds_its_keys_until_that_returns() {
    scenario(setup(1, Strategy::Batch), async |sim| {
        let [x, y, free] =
            &[("x", 0), ("y", 1), ("free", 1)].map(|(name, node)| sim.key_on(name, &[node], 2));
        treat(sim, Fate::Lose, &[1], is_decide);
        let writer = Client::new(sim).update(0, &[], &[x, y]).await.ok();
        sim.kill(0);
        members_are(sim, 2).await;
        sim.release();
        assert!(is_unavailable(Client::new(sim).read(2, Fresh, &[y]).await));
        assert!(is_unavailable(Client::new(sim).update(2, &[], &[y]).await));
        Client::new(sim).update(2, &[free], &[free]).await.unwrap();
        sim.start(0);
        sim.settled().await.unwrap();
        assert_eq!(Client::new(sim).read(2, Fresh, &[x, y]).await.unwrap(), [writer, writer]);
    });
}

#[test]
fn s8_a_joining_node_takes_no_request_and_a_healed_split_leaves_one_cluster() {
    scenario(Setup::default(), async |sim| {
        let x = &sim.key_on("x", &[0, 1], 2);
        let split = |on| [(&[0][..], &[1, 2][..]), (&[1, 2], &[0])].map(|(from, to)| sim.cut(from, to, on));
        split(true);
        sim.sleep(seconds(15)).await;
        assert_eq!((sim.view().unwrap().epoch.0, sim.health(0).unwrap().ready), (2, false));
        assert_eq!(Client::new(sim).read(0, Cached, &[x]).await, Err(Error::NotServing));
        let writer = Client::new(sim).update(1, &[], &[x]).await.ok();

        treat(sim, Fate::Lose, &[0], |message| matches!(message, Message::Difference(_)));
        split(false);
        sim.sleep(seconds(5)).await;
        assert_eq!((sim.health(0).unwrap().state, sim.health(0).unwrap().ready), (State::CatchingUp, false));
        sim.release();
        sim.settled().await.unwrap();
        assert!(sim.health(0).unwrap().ready);
        assert_eq!(Client::new(sim).read(0, Cached, &[x]).await.unwrap(), [writer]);
    });
}

#[test]
fn without_the_view_store_all_goes_on_but_failover() {
    scenario(Setup::default(), async |sim| {
        let [x, y] = &[("x", [0, 1]), ("y", [1, 2])].map(|(name, holders)| sim.key_on(name, &holders, 1));
        sim.cut_view_store(&[0, 1, 2], true);
        sim.sleep(seconds(30)).await;
        Client::new(sim).update(2, &[x, y], &[x, y]).await.unwrap();
        quiet(sim).await;
        sim.kill(0);
        sim.sleep(seconds(5)).await;
        Client::new(sim).update(2, &[y], &[y]).await.unwrap();
        assert!(is_unavailable(Client::new(sim).update(2, &[], &[x]).await));
        sim.cut_view_store(&[0, 1, 2], false);
        members_are(sim, 2).await;
        Client::new(sim).update(2, &[x], &[x]).await.unwrap();
        sim.start(0);
    });
}

#[test]
fn o8_an_emptied_view_store_is_filled_again_from_the_disks() {
    scenario(Setup::default(), async |sim| {
        let (cluster, writer) =
            (sim.view().unwrap().cluster, Client::new(sim).update(0, &[], &["x"]).await.ok());
        sim.empty_view_store();
        sim.settled().await.unwrap();

        (0..3).for_each(|node| sim.cut_power(node));
        sim.empty_view_store();
        sim.wipe(0);
        (0..2).for_each(|node| sim.start(node));
        sim.sleep(seconds(20)).await;
        assert!(sim.view().is_none(), "node 2 may know a later view");
        sim.start(2);
        sim.settled().await.unwrap();
        assert_eq!(sim.view().unwrap().cluster, cluster);
        assert_eq!(Client::new(sim).read(0, Fresh, &["x"]).await.unwrap(), [writer]);
    });
}

#[test]
fn o9_the_loss_of_every_copy_is_reported_and_stays_until_it_is_accepted() {
    unchecked(Setup::default(), async |sim| {
        let [lost, kept] =
            &[("lost", [0, 1]), ("kept", [1, 2])].map(|(name, holders)| sim.key_on(name, &holders, 1));
        let writer = Client::new(sim).update(2, &[], &[lost, kept]).await.ok();
        quiet(sim).await;
        for node in [0, 1] {
            sim.wipe(node);
            sim.start(node);
        }
        sim.intend(|intent| intent.accept_data_loss = Some(gmu_engine::node::Epoch(1)));
        sim.sleep(seconds(30)).await;
        let view = sim.view().unwrap();
        assert!((80..=90).contains(&view.summary().lost));
        assert!(is_unavailable(Client::new(sim).read(0, Fresh, &[lost]).await));

        sim.intend(|intent| intent.accept_data_loss = Some(view.epoch));
        sim.settled().await.unwrap();
        assert_eq!(Client::new(sim).read(0, Fresh, &[lost, kept]).await.unwrap(), [None, writer]);
    });
}

#[test]
fn under_async_a_power_cut_on_all_nodes_leaves_replicas_that_agree() {
    unchecked(Setup { is_async: true, ..Setup::default() }, async |sim| {
        let x = &sim.key_on("x", &[0, 1], 2);
        Client::new(sim).update(2, &[], &[x]).await.unwrap();
        (0..3).for_each(|node| sim.cut_power(node));
        (0..3).for_each(|node| sim.start(node));
        sim.settled().await.unwrap();
        assert_eq!(Client::new(sim).read(0, Fresh, &[x]).await, Client::new(sim).read(1, Fresh, &[x]).await);
    });
}

#[test]
fn an_old_heartbeat_does_not_make_a_good_disk_look_rolled_back() {
    unchecked(setup(1, Strategy::None), async |sim| {
        fill(sim, 100).await;
        sim.sleep(seconds(2)).await;
        let lose =
            |from, to, message: &Message| (from, to) == (1, 0) && matches!(message, Message::Heartbeat(_));
        sim.rule(move |from, to, message| if lose(from, to, message) { Fate::Lose } else { Fate::Deliver });
        // A new epoch, which node 1's disk reaches without node 0 hearing of it.
        sim.intend(|_| {});
        sim.settled().await.unwrap();
        sim.stop(1).await;
        sim.sleep(seconds(3)).await;
        sim.rule(|_, _, _| Fate::Deliver);
        sim.start(1);
        sim.settled().await.unwrap();
        assert_eq!(sim.view().unwrap().summary().lost, 0);
    });
}

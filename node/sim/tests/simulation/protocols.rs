//! What sets the protocols and their levels apart.

use futures::future::join_all;
use gmu_engine::Freshness::{Cached, Fresh};
use gmu_engine::message::Traffic;
use gmu_engine::{Attempt, Error, Operation, Retry, Session};
use gmu_intent::Isolation::{self, ReadCommitted, RepeatableRead, Serializable, WriteSkewCheck};
use gmu_intent::{Multicast, Protocol, Rules, Strategy};
use gmu_sim::checker::Violation;
use gmu_sim::{Client, Failure, Fate, Mode, Run, Setup, Sim, Trial, Variant};

use crate::{is_decide, key, millis, one_shot, quiet, scenario, seconds, setup, treat, unchecked};

fn under(protocol: Protocol, isolation: Isolation, replication_factor: usize) -> Setup {
    let rules = Rules::of(protocol).at(Some(isolation)).unwrap();
    Setup { rules, ..setup(replication_factor, Strategy::None) }
}

fn weak_setups() -> impl Iterator<Item = Setup> {
    let levels = |protocol: Protocol| protocol.levels().iter().map(move |&level| under(protocol, level, 2));
    levels(Protocol::Tom).chain(levels(Protocol::TwoPhase))
}

/// Two readers each read one key before both are written, and the other key afterwards.
async fn try_to_fork(sim: &Sim) {
    let (x, y) = (&sim.key_on("x", &[0], 2), &sim.key_on("y", &[1], 2));
    let (mut first, mut second) = (Client::new(sim), Client::new(sim));
    let mut first = first.begin(2, Fresh, Attempt::default()).await.unwrap();
    let mut second = second.begin(2, Fresh, Attempt::default()).await.unwrap();
    first.get(&[x]).await.and(second.get(&[y]).await).unwrap();
    Client::new(sim).update(0, &[], &[x]).await.and(Client::new(sim).update(1, &[], &[y]).await).unwrap();
    first.get(&[y]).await.and(second.get(&[x]).await).unwrap();
}

#[test]
fn gmu_permits_a_long_fork_and_score_does_not() {
    scenario(setup(1, Strategy::None), async |sim| {
        try_to_fork(sim).await;
        let found = sim.check_history_at(Serializable);
        assert!(
            matches!(found, Err(Failure::Violation(Violation::NotSerializable(cycle))) if cycle.len() == 4)
        );
    });
    scenario(under(Protocol::Score, Serializable, 1), async |sim| {
        try_to_fork(sim).await;
        sim.check_history_at(Serializable).unwrap();
    });
}

#[test]
fn random_runs_fork_under_gmu_only() {
    let forks = |variant| {
        (0..200).any(|seed| {
            let run = Run::new(Trial(Mode::Adaptive, variant), seed);
            run.check().unwrap();
            run.sim.check_history_at(Serializable).is_err()
        })
    };
    assert!(forks(Variant::Gmu) && !forks(Variant::Score));
}

#[test]
fn a_fresh_one_shot_read_under_score_asks_only_its_own_replica() {
    unchecked(Setup { nodes: 6, ..under(Protocol::Score, Serializable, 1) }, async |sim| {
        let x = sim.key_on("x", &[1], 0);
        sim.rule(|from, to, message| {
            assert!(
                message.traffic() == Traffic::Control || from.max(to) == 1,
                "{from} to {to}: {message:?}"
            );
            Fate::Deliver
        });
        one_shot(sim, 0, vec![Operation::Get(key(&x))]).await.unwrap();
    });
}

#[test]
fn each_weak_level_shows_what_it_allows() {
    for setup in weak_setups() {
        let level = setup.rules.isolation;
        scenario(setup, async |sim| {
            let mut client = Client::new(sim);
            let mut transaction = client.begin(0, Fresh, Attempt::default()).await.unwrap();
            transaction.get(&["x"]).await.unwrap();
            let writer = Client::new(sim).update(1, &[], &["x", "y"]).await.unwrap();
            let again = (level == ReadCommitted).then_some(writer);
            assert_eq!(transaction.get(&["x", "y"]).await.unwrap(), [again, Some(writer)]);
            transaction.put("x").unwrap();
            assert_eq!(
                transaction.commit(None).await.err(),
                (level == WriteSkewCheck).then_some(Error::Conflict)
            );
        });
    }
}

#[test]
fn one_shot_increments_are_atomic_and_none_starves_at_every_level() {
    for setup in weak_setups().chain([under(Protocol::Score, Serializable, 2)]) {
        unchecked(Setup { stragglers: Some(0.0), ..setup }, async |sim| {
            let increment = async |node: usize| {
                let (mut retry, mut session) =
                    (Retry::new(&sim.host(node % 3).unwrap(), Fresh), Session::default());
                loop {
                    let mut transaction = retry.begin(&session).await.unwrap();
                    let attempt = async {
                        let old = transaction.get(&key("tally")).await?.map_or(0, |it| it.value.bytes.len());
                        transaction.put(key("tally"), vec![b'|'; old + 1].into())?;
                        transaction.commit(None).await
                    };
                    let Err(error) = attempt.await else { break };
                    session.merge(&transaction.session());
                    drop(transaction);
                    retry.after(error).await.unwrap();
                }
            };
            let client = async |node: usize| {
                sim.sleep(millis(node as u64)).await;
                for _ in 0..5 {
                    increment(node).await;
                }
            };
            join_all((0..30).map(client)).await;
            let tally = one_shot(sim, 0, vec![Operation::Get(key("tally"))]).await.unwrap();
            assert_eq!(tally.reads[0].as_ref().unwrap().value.bytes.len(), 150);
        });
    }
}

/// Each of `count` commits writes its own node's key and the next node's, and gets to its own first.
async fn cycle(sim: &Sim, count: usize) -> Vec<Result<usize, Error>> {
    let keys: Vec<_> = (0..count).map(|node| sim.key_on("k", &[node], node)).collect();
    let commit = async |node: usize| {
        Client::new(sim).update(node, &[], &[&keys[node], &keys[(node + 1) % count]]).await
    };
    join_all((0..count).map(commit)).await
}

#[test]
fn two_phase_detects_a_deadlock_of_two_and_times_out_of_a_longer_one() {
    scenario(under(Protocol::TwoPhase, ReadCommitted, 1), async |sim| {
        for (count, time) in [(2, millis(0)..millis(50)), (3, seconds(10)..seconds(11))] {
            let began = sim.now();
            assert!(cycle(sim, count).await.contains(&Err(Error::Conflict)));
            assert!(time.contains(&(sim.now() - began)), "{count}: {:?}", sim.now() - began);
            quiet(sim).await;
        }
    });
}

#[test]
fn tom_commits_such_cycles_and_its_two_step_form_takes_one_step_less() {
    for (multicast, steps) in [(Multicast::TwoStep, 3), (Multicast::ThreeStep, 4)] {
        let mut setup = Setup { nodes: 4, ..under(Protocol::Tom, RepeatableRead, 1) };
        setup.rules.multicast = multicast;
        scenario(setup, async |sim| {
            assert!(cycle(sim, 3).await.iter().all(Result::is_ok));
            quiet(sim).await;
            let (x, y, began) = (sim.key_on("x", &[0], 0), sim.key_on("y", &[1], 1), sim.now());
            Client::new(sim).update(3, &[], &[&x, &y]).await.unwrap();
            // And one sync, which takes as long as a message.
            assert_eq!(sim.now() - began, millis(steps + 1));
        });
    }
}

#[test]
fn under_tom_a_barrier_applies_the_commits_of_a_key_in_their_order() {
    scenario(under(Protocol::Tom, ReadCommitted, 2), async |sim| {
        let x = &sim.key_on("x", &[0, 1], 2);
        treat(sim, Fate::Lose, &[0, 1], is_decide);
        // The ids of these two sort the other way.
        Client::new(sim).update(2, &[], &[x]).await.unwrap();
        let last = Client::new(sim).update(0, &[], &[x]).await.unwrap();
        sim.stop(2).await;
        sim.release();
        sim.start(2);
        sim.settled().await.unwrap();
        assert_eq!(Client::new(sim).read(1, Cached, &[x]).await.unwrap(), [Some(last)]);
    });
}

#[test]
fn under_tom_a_commit_that_stays_in_doubt_never_replaces_a_later_one() {
    scenario(under(Protocol::Tom, ReadCommitted, 1), async |sim| {
        let (x, y) = (&sim.key_on("x", &[0], 2), &sim.key_on("y", &[1], 2));
        treat(sim, Fate::Lose, &[0, 1], is_decide);
        let first = Client::new(sim).update(2, &[], &[x, y]).await.unwrap();
        let last = Client::new(sim).update(2, &[], &[x]).await.unwrap();
        sim.kill(1);
        sim.sleep(seconds(4)).await;
        assert_eq!(Client::new(sim).read(2, Fresh, &[x]).await.unwrap(), [Some(last)]);
        sim.release();
        sim.start(1);
        sim.settled().await.unwrap();
        assert_eq!(Client::new(sim).read(2, Fresh, &[x, y]).await.unwrap(), [Some(last), Some(first)]);
    });
}

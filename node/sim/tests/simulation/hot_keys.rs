//! Clients on all nodes change one key, and share rounds at its home.

use std::sync::Arc;

use futures::future::{join, join_all};
use gmu_engine::message::{Answer, Query, ReadReply};
use gmu_engine::{Condition, Ending, Outcome, Test, TransactionId, VersionId, heat, look_up};
use gmu_intent::{ClusterVersion, Protocol, Rules};
use gmu_sim::{Command, Counter, FIRST_SUBSCRIBER, SimHost};

use super::*;

const PROTOCOLS: [Protocol; 4] = [Protocol::Gmu, Protocol::Score, Protocol::Tom, Protocol::TwoPhase];
const PLACES: [usize; 4] = [0, 1, 2, FIRST_SUBSCRIBER];

async fn share(host: &SimHost, command: Command) -> Result<Option<u64>, Error> {
    command.share(host, &[key("counter")]).await
}

async fn increment(host: &SimHost) -> Result<u64, Error> {
    Command::Add.run(host, &[key("counter")]).await
}

fn home(counter: &Counter) -> usize {
    counter.sim.view().unwrap().replicas(counter.key.partition()).in_sync.first().unwrap().index()
}

fn heat_everywhere(counter: &Counter) {
    PLACES.iter().for_each(|&node| heat(&counter.sim.host(node).unwrap(), &counter.key));
}

async fn drive(counter: &Counter<'_>, node: usize, times: usize, pause: Duration) {
    for _ in 0..times {
        // The counter notes the result.
        let _ = counter.increment(node).await;
        counter.sim.sleep(pause).await;
    }
}

fn with_counter(setup: Setup, script: impl AsyncFnOnce(&Counter)) {
    unchecked(Setup { subscribers: 1, ..setup }, async |sim| {
        script(&Counter::new(sim, key("counter"))).await;
    });
}

fn rules_of(protocol: Protocol) -> Rules {
    Rules { lock_timeout: millis(200), ..Rules::of(protocol) }
}

fn is_bundle(message: &Message) -> bool {
    matches!(message, Message::Read { read, .. } if matches!(read.query, Query::Bundle(_)))
}

fn is_served(message: &Message) -> bool {
    matches!(message, Message::ReadReply(ReadReply { answer: Ok(Answer::Bundle(_)), .. }))
}

/// The updates that have committed since the last look, and those that have not.
fn commits_and_aborts(sim: &Sim) -> (usize, usize) {
    let ending = |event| if let Event::Ended { update: true, ending } = event { Some(ending) } else { None };
    let endings = Vec::from_iter(sim.counted().into_iter().filter_map(ending));
    let commits = endings.iter().filter(|&&ending| ending == Ending::Committed).count();
    (commits, endings.len() - commits)
}

#[test]
fn fifty_clients_on_all_nodes_share_commits_and_seldom_abort() {
    for protocol in PROTOCOLS {
        with_counter(
            Setup { rules: rules_of(protocol), stragglers: Some(0.0), ..Setup::default() },
            async |counter| {
                heat_everywhere(counter);
                join_all((0..50).map(|client| drive(counter, PLACES[client % 4], 40, Duration::ZERO))).await;
                let (commits, aborts) = commits_and_aborts(counter.sim);
                assert!(
                    commits * 13 < 2000 && aborts * 50 <= commits,
                    "{protocol}: {commits} commits, {aborts} aborts"
                );
                assert_eq!(counter.acknowledged(), 2000);
                assert!(counter.check().await.is_ok(), "{protocol}");
            },
        );
    }
}

/// Each round takes longer than a key stays hot with nothing to do. The requests that wait behind it are not nothing.
#[test]
fn a_key_stays_hot_through_slow_rounds() {
    with_counter(Setup { latency: millis(50), ..Setup::default() }, async |counter| {
        heat_everywhere(counter);
        let client = async |number: u64| {
            counter.sim.sleep(millis(number * 20)).await;
            drive(counter, home(counter), 5, Duration::ZERO).await;
        };
        join_all((0..8).map(client)).await;
        assert_eq!((counter.acknowledged(), commits_and_aborts(counter.sim).1), (40, 0));
    });
}

/// One node dies at a moment that the seed picks, and comes back. Messages are lost and repeated all the while.
fn is_exact_through_a_failover(seed: u64, plant: fn(&mut Message)) -> bool {
    let (rules, mut is_exact) = (rules_of(PROTOCOLS[seed as usize % 4]), false);
    let setup =
        Setup { seed, rules, loss: 0.01, duplication: 0.05, stragglers: Some(0.01), ..Setup::default() };
    with_counter(setup, async |counter| {
        let (sim, victim) = (counter.sim, (seed / 4 % 3) as usize);
        sim.rule(move |_, _, message| {
            plant(message);
            Fate::Deliver
        });
        let fault = async {
            sim.sleep(Duration::from_micros(seed * 997 % 60_000)).await;
            sim.kill(victim);
            sim.sleep(millis(seed % 7 * 500)).await;
            sim.start(victim);
        };
        let clients = (0..12).map(|client| drive(counter, client % 3, 25, millis(client as u64)));
        join(fault, join_all(clients)).await;
        is_exact = counter.check().await.is_ok();
    });
    is_exact
}

#[test]
fn no_increment_is_lost_or_repeated_through_a_failover() {
    let seeds = std::env::var("GMU_HOT_KEY_SEEDS").map_or(240, |seeds| seeds.parse().unwrap());
    (0..seeds).for_each(|seed| assert!(is_exact_through_a_failover(seed, |_| {}), "seed {seed}"));
}

#[test]
fn a_round_whose_reads_are_not_checked_is_caught() {
    let unchecked_reads = |message: &mut Message| {
        if let Message::Prepare(prepare) = message {
            Arc::make_mut(prepare).reads.clear();
        }
    };
    assert!((0..240).any(|seed| !is_exact_through_a_failover(seed, unchecked_reads)));
}

#[test]
fn a_bundle_whose_receipt_stays_on_its_home_is_caught() {
    let lost_receipts = |message: &mut Message| {
        if let Message::Prepare(prepare) = message
            && prepare.writes.len() > 1
        {
            Arc::make_mut(prepare).writes.retain(|(key, _)| key.is_users());
        }
    };
    assert!((0..240).any(|seed| !is_exact_through_a_failover(seed, lost_receipts)));
}

/// The home dies before a bundle arrives, between its commit and the answer, or with the votes on their way. In each
/// case the sender's clients get their results, and no `Unknown`.
#[test]
fn a_sender_finds_out_what_a_dead_home_did() {
    let stages: [fn(&Message) -> bool; 3] = [is_bundle, is_served, |it| matches!(it, Message::Vote { .. })];
    for (protocol, stage) in PROTOCOLS.into_iter().flat_map(|protocol| stages.map(|stage| (protocol, stage)))
    {
        with_counter(Setup { rules: rules_of(protocol), ..Setup::default() }, async |counter| {
            let (sim, home) = (counter.sim, home(counter));
            heat_everywhere(counter);
            sim.rule(move |_, _, message| if stage(message) { Fate::Lose } else { Fate::Deliver });
            let fault = async {
                quiet(sim).await;
                sim.kill(home);
                sim.release();
            };
            let senders = PLACES.into_iter().filter(|&node| node != home).flat_map(|node| [node; 2]);
            join(fault, join_all(senders.map(|node| drive(counter, node, 1, Duration::ZERO)))).await;
            sim.start(home);
            assert_eq!(counter.acknowledged(), 6, "{protocol}");
            assert!(counter.check().await.is_ok(), "{protocol}");
        });
    }
}

/// With one copy left, a bundle whose home stalls could never be looked up. The request must be refused for certain.
#[test]
fn a_keys_last_copy_gets_no_bundle() {
    with_counter(Setup::default(), async |counter| {
        let sim = counter.sim;
        sim.stop(home(counter)).await;
        sim.sleep(seconds(1)).await;
        let (last, dead) = (home(counter), (0..3).find(|&node| sim.host(node).is_none()).unwrap());
        let host = sim.host(3 - last - dead).unwrap();
        heat(&host, &key("counter"));
        sim.pause(last);
        assert!(increment(&host).await.is_err_and(|error| error != Error::Unknown));
    });
}

/// The sender gives up on a bundle that is stuck in the network, and runs its request alone. Then the bundle arrives.
#[test]
fn a_late_bundle_does_not_commit() {
    with_counter(Setup::default(), async |counter| {
        let sim = counter.sim;
        heat_everywhere(counter);
        sim.rule(|_, _, message| if is_bundle(message) { Fate::Hold } else { Fate::Deliver });
        drive(counter, (home(counter) + 1) % 3, 1, Duration::ZERO).await;
        sim.release();
        quiet(sim).await;
        assert_eq!(increment(&sim.host(0).unwrap()).await, Ok(2));
    });
}

/// Three requests are in a round. The second fails, stalls or loses its client after its write, which must then never
/// commit. The other two run again without it.
#[test]
fn a_request_that_drops_out_takes_only_its_own_write_with_it() {
    for (mishap, hops) in [("fail", 0), ("stall", 0), ("is dropped", 0), ("fail", 1), ("stall", 1)] {
        with_counter(Setup::default(), async |counter| {
            let host = counter.sim.host((home(counter) + hops) % 3).unwrap();
            heat_everywhere(counter);
            let dropout = async {
                match mishap {
                    "is dropped" => {
                        assert!(futures::poll!(Box::pin(share(&host, Command::Add))).is_pending())
                    }
                    "fail" => assert_eq!(share(&host, Command::AddAndFail).await, Ok(None)),
                    _ => assert_eq!(share(&host, Command::AddAndStall).await, Ok(None)),
                }
            };
            let (first, (), third) =
                futures::join!(share(&host, Command::Add), dropout, share(&host, Command::Add));
            assert_eq!((first, third, increment(&host).await), (Ok(Some(1)), Ok(Some(2)), Ok(3)), "{mishap}");
        });
    }
}

async fn in_rounds(host: &SimHost, request: &Conditional, name: &str) -> Executed {
    let id = TransactionId::new(name.as_bytes(), 1, None).unwrap();
    request.run_in_rounds(host, Freshness::Fresh, &mut Session::default(), Some(&id)).await.unwrap()
}

fn then(operations: impl Into<Vec<Operation>>) -> Conditional {
    Conditional { then: operations.into(), ..Conditional::default() }
}

/// Two puts share a commit, and a read between them sees the first. If the first put's client, or that reader, were told
/// the commit's version, its next compare-and-set would replace a value that it has never seen.
#[test]
fn a_write_that_its_round_replaces_has_a_version_that_never_matches() {
    for hops in [0, 1] {
        with_counter(Setup::default(), async |counter| {
            let (sim, host) = (counter.sim, counter.sim.host((home(counter) + hops) % 3).unwrap());
            let get = Operation::Get(key("counter"));
            let requests =
                [then([put("counter", "first")]), then([get.clone(), put("counter", "last"), get])];
            heat_everywhere(counter);
            sim.counted();
            let (first, last) =
                join(in_rounds(&host, &requests[0], "a"), in_rounds(&host, &requests[1], "b")).await;
            assert_eq!(commits_and_aborts(sim), (1, 0));
            let seen = Vec::from_iter(last.reads.iter().map(|stored| Some(stored.as_ref()?.version)));
            assert_eq!(seen, [first.version, last.version]);

            assert_eq!(
                in_rounds(&host, &requests[0], "a").await,
                Executed { replayed: true, ..first.clone() }
            );
            assert_eq!(
                in_rounds(&host, &requests[1], "b").await,
                Executed { replayed: true, ..last.clone() }
            );
            let id = TransactionId::new(b"a", 1, None).unwrap();
            assert_eq!(
                look_up(&host, &id, &mut Session::default()).await,
                Ok(Outcome::Committed(first.version.unwrap()))
            );

            let swap = |version: Option<VersionId>| Conditional {
                conditions: vec![Condition {
                    key: key("counter"),
                    test: Test::VersionIn(Vec::from_iter(version)),
                }],
                ..then([put("counter", "swapped")])
            };
            assert!(!in_rounds(&host, &swap(first.version), "c").await.succeeded);
            assert!(in_rounds(&host, &swap(last.version), "d").await.succeeded);
        });
    }
}

/// Each request is told one version for both of its keys, though the next request replaces one of them.
#[test]
fn a_conditional_that_writes_several_keys_is_told_the_version_that_they_got() {
    for hops in [0, 1] {
        with_counter(Setup::default(), async |counter| {
            let host = counter.sim.host((home(counter) + hops) % 3).unwrap();
            heat_everywhere(counter);
            let write = async |name| {
                (name, in_rounds(&host, &then([put("counter", name), put(name, "")]), name).await)
            };
            for (name, executed) in join_all(["a", "b", "c"].map(write)).await {
                let stored =
                    one_shot(counter.sim, 0, vec![Operation::Get(key(name))]).await.unwrap().reads.remove(0);
                assert_eq!(stored.map(|stored| stored.version), executed.version);
            }
        });
    }
}

#[test]
fn one_id_twice_in_a_round_commits_once() {
    with_counter(Setup::default(), async |counter| {
        let (host, request) = (counter.sim.host(home(counter)).unwrap(), then([put("counter", "1")]));
        let (first, second) = join(in_rounds(&host, &request, "a"), in_rounds(&host, &request, "a")).await;
        assert_eq!((first.version, first.replayed != second.replayed), (second.version, true));
    });
}

#[test]
fn no_bundle_is_sent_before_the_clusters_version_has_them() {
    with_counter(Setup { release: ClusterVersion::FIRST, ..Setup::default() }, async |counter| {
        counter.sim.rule(|_, _, message| {
            assert!(!is_bundle(message));
            Fate::Deliver
        });
        heat_everywhere(counter);
        join_all((0..6).map(|client| drive(counter, client % 3, 5, Duration::ZERO))).await;
        assert!(counter.check().await.is_ok());
    });
}

//! Read leases. In most of these, node 0 alone holds the key, and node 2 or a cache member reads it.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use futures::join;
use gmu_engine::message::{Message, Notice, Traffic};
use gmu_engine::{Error, Event, Freshness, Miss, Source};
use gmu_intent::{ClusterVersion, LeaseCounts, Protocol, Rules, Strategy};
use gmu_sim::checker::Violation;
use gmu_sim::{Client, FIRST_SUBSCRIBER, Failure, Fate, Setup, Sim};

use crate::{millis, quiet, reads, scenario, seconds, setup, treat, unchecked};

const CACHE: usize = FIRST_SUBSCRIBER;
/// The default term, and the tick at which a node notices its end.
const ONE_LEASE: Duration = Duration::from_millis(1050);

fn cluster(protocol: Protocol) -> Setup {
    Setup { subscribers: 1, rules: Rules::of(protocol), ..setup(1, Strategy::Adaptive) }
}

fn under_both(script: impl AsyncFn(&Sim)) {
    for protocol in [Protocol::Gmu, Protocol::Score] {
        scenario(cluster(protocol), async |sim| script(sim).await);
    }
}

async fn write(sim: &Sim, keys: &[&str]) -> Option<usize> {
    Some(Client::new(sim).update(0, &[], keys).await.unwrap())
}

async fn timed_write(sim: &Sim, key: &str) -> Duration {
    let began = sim.now();
    write(sim, &[key]).await;
    sim.now() - began
}

async fn read(sim: &Sim, node: usize, key: &str) -> Option<usize> {
    Client::new(sim).read_once(node, &[key]).await.unwrap()[0]
}

async fn hits(sim: &Sim, node: usize, key: &str) -> bool {
    sim.counted();
    read(sim, node, key).await;
    quiet(sim).await;
    sim.counted().contains(&Event::Hits(Freshness::Fresh, 1))
}

/// A key of node 0, on which the reader has a lease.
async fn leased(sim: &Sim, name: &str, reader: usize) -> String {
    let key = sim.key_on(name, &[0], 2);
    write(sim, &[&key]).await;
    quiet(sim).await;
    assert!(!hits(sim, reader, &key).await && hits(sim, reader, &key).await);
    key
}

fn counts(sim: &Sim) -> LeaseCounts {
    sim.health(0).unwrap().leases
}

fn is_notice(message: &Message) -> bool {
    matches!(message, Message::Notice(_))
}

#[test]
fn a_fresh_read_sends_nothing_and_sees_the_last_write() {
    under_both(async |sim| {
        for reader in [2, CACHE] {
            let key = leased(sim, &format!("x{reader}"), reader).await;
            // The lease is many terms old by then.
            sim.sleep(seconds(30)).await;
            sim.start_meter();
            assert!(hits(sim, reader, &key).await);
            assert_eq!(sim.meter().messages[Traffic::Read as usize], 0);

            let writer = write(sim, &[&key]).await;
            assert_eq!(read(sim, reader, &key).await, writer);
        }
        assert_eq!(counts(sim).revoked, 2);
    });
}

#[test]
fn a_write_waits_for_the_leaseholder_while_reads_go_on() {
    under_both(async |sim| {
        let key = leased(sim, "x", 2).await;
        let old = read(sim, 2, &key).await;
        treat(sim, Fate::Hold, &[2], is_notice);
        let meanwhile = async {
            sim.sleep(millis(100)).await;
            // The write has no stamp yet, so not even the replica's own reads wait for it.
            let began = sim.now();
            assert_eq!([read(sim, 2, &key).await, read(sim, 0, &key).await], [old; 2]);
            assert_eq!(sim.now(), began);
            sim.release();
        };
        let (waited, ()) = join!(timed_write(sim, &key), meanwhile);
        assert!(waited > millis(100) && waited < millis(120), "{waited:?}");
        assert_ne!(read(sim, 2, &key).await, old);
    });
}

/// The reply with the grant is held up until after the write. If it were taken up, the old value would stay for ever.
#[test]
fn a_grant_that_its_revocation_has_overtaken_is_ignored() {
    under_both(async |sim| {
        leased(sim, "other", 2).await;
        let key = sim.key_on("x", &[0], 2);
        treat(sim, Fate::Hold, &[2], |message| matches!(message, Message::ReadReply(_)));
        let overtake = async {
            quiet(sim).await;
            let writer = write(sim, &[&key]).await;
            sim.release();
            writer
        };
        let (old, writer) = join!(read(sim, 2, &key), overtake);
        assert_eq!((old, counts(sim).revoked), (None, 1));
        assert_eq!(read(sim, 2, &key).await, writer);
    });
}

/// The next renewal shows the gap, so the write waits for no more than that.
#[test]
fn a_lost_revocation_ends_all_of_the_leaseholders_leases() {
    under_both(async |sim| {
        let (key, other) = (leased(sim, "x", 2).await, leased(sim, "other", 2).await);
        treat(sim, Fate::Lose, &[2], |message| matches!(message, Message::Notice(it) if !it.keys.is_empty()));
        assert!(timed_write(sim, &key).await < millis(300));
        assert!(!hits(sim, 2, &other).await && !hits(sim, 2, &key).await);
    });
}

#[test]
fn a_dead_leaseholder_delays_one_write_by_at_most_one_lease() {
    for is_one_way in [false, true] {
        under_both(async |sim| {
            let (first, second) = (leased(sim, "x", CACHE).await, leased(sim, "y", CACHE).await);
            let usual = timed_write(sim, &sim.key_on("unleased", &[0], 2)).await;
            sim.cut(&[0], &[CACHE], true);
            if !is_one_way {
                sim.cut(&[CACHE], &[0], true);
            }
            let waited = timed_write(sim, &first).await;
            assert!(waited > millis(500) && waited <= ONE_LEASE + usual, "{waited:?}");
            assert!(timed_write(sim, &second).await <= 2 * usual);
            assert_eq!((counts(sim).late_leaseholders, counts(sim).held), (1, 0));

            sim.counted();
            assert_eq!(Client::new(sim).read_once(CACHE, &[&second]).await, Err(Error::Timeout));
            assert!(sim.counted().contains(&Event::Missed(Miss::LeaseLapsed)));
        });
    }
}

/// Node 1 holds `y`. Without the check after each read, the script would see only half of the write.
#[test]
fn a_request_that_loses_a_lease_between_two_reads_begins_again() {
    under_both(async |sim| {
        let (x, y) = (leased(sim, "x", 2).await, sim.key_on("y", &[1], 2));
        let mut client = Client::new(sim);
        let mut script = client.begin_one_shot(2).await.unwrap();
        script.get(&[&x]).await.unwrap();
        write(sim, &[&x, &y]).await;
        sim.counted();
        assert_eq!(script.get(&[&y]).await, Err(Error::Conflict));
        assert!(!sim.counted().iter().any(|event| matches!(event, Event::Ended { update: false, .. })));
    });
}

#[test]
fn an_update_commits_on_a_leased_read_only_if_that_is_still_current() {
    under_both(async |sim| {
        let (x, y) = (leased(sim, "x", 2).await, sim.key_on("y", &[1], 2));
        for is_overtaken in [false, true] {
            let mut client = Client::new(sim);
            let mut script = client.begin_one_shot(2).await.unwrap();
            sim.counted();
            script.get(&[&x]).await.unwrap();
            assert_eq!(reads(&sim.counted(), Source::Cache), 1);
            if is_overtaken {
                write(sim, &[&x]).await;
            }
            script.put(&y).unwrap();
            assert_eq!(script.commit(None).await.err(), is_overtaken.then_some(Error::Conflict));
        }
    });
}

/// Under SCORe, `y` gets a stamp from a counter that is ahead. One reader sees the new `y` and the leased `x`, and then
/// `x` is written. Unless the leaseholder tells how late its snapshot was, that write gets a stamp below `y`'s, and
/// another reader sees the two writes in the opposite order.
#[test]
fn a_scalar_write_comes_after_every_snapshot_that_used_the_lease() {
    for hides_its_snapshots in [false, true] {
        unchecked(cluster(Protocol::Score), async |sim| {
            let ceiling = Rc::new(Cell::new(0));
            let noted = ceiling.clone();
            sim.rule(move |_, _, message| {
                match message {
                    Message::Notice(Notice { term: Some(term), .. }) => noted.set(term.ceiling),
                    Message::Confirm(it) if hides_its_snapshots => it.used_at = Some(0),
                    // They would spread the stamp.
                    Message::Heartbeat(_) => return Fate::Lose,
                    _ => {}
                }
                Fate::Deliver
            });
            let (x, y) = (leased(sim, "x", 2).await, sim.key_on("y", &[1], 2));
            let ahead = Client::forged(sim, 0, ceiling.get() - 1000).update(1, &[], &[&y]).await.ok();
            assert_eq!(Client::new(sim).read_once(2, &[&x, &y]).await.unwrap()[1], ahead);
            write(sim, &[&x]).await;
            quiet(sim).await;
            Client::new(sim).read(0, Freshness::Cached, &[&x, &y]).await.unwrap();
            sim.release();
            let verdict = sim.verify().await;
            let is_forked = matches!(verdict, Err(Failure::Violation(Violation::NotSerializable(_))));
            assert!(if hides_its_snapshots { is_forked } else { verdict.is_ok() }, "{verdict:?}");
        });
    }
}

#[test]
fn a_key_that_is_written_as_often_as_it_is_read_is_not_leased_until_that_ends() {
    scenario(cluster(Protocol::Gmu), async |sim| {
        let key = sim.key_on("x", &[0], 2);
        for round in 0..100 {
            for _ in 0..1 + round % 2 {
                read(sim, 2, &key).await;
            }
            write(sim, &[&key]).await;
        }
        assert!(counts(sim).revoked <= 2, "{:?}", counts(sim));
        for _ in 0..5 {
            hits(sim, 2, &key).await;
        }
        assert!(hits(sim, 2, &key).await);
    });
}

/// Each key is written for the first time, so no key's own record could have kept it from a lease.
#[test]
fn leases_that_cost_more_than_they_save_are_all_given_back() {
    for hits_for_each_write in [1, 2] {
        scenario(cluster(Protocol::Gmu), async |sim| {
            let keys = Vec::from_iter((0..300).map(|number| sim.key_on(&format!("key {number} "), &[0], 2)));
            Client::new(sim).read_once(2, &Vec::from_iter(keys.iter().map(String::as_str))).await.unwrap();
            quiet(sim).await;
            for key in &keys {
                for _ in 0..hits_for_each_write {
                    read(sim, 2, key).await;
                }
                write(sim, &[key]).await;
            }
            let LeaseCounts { held, revoked, .. } = counts(sim);
            assert_eq!((held, revoked < 200), (0, hits_for_each_write == 1), "{revoked}");
        });
    }
}

/// The cache member hears of no new view. If the barrier had not ended its lease, it would serve the old value.
#[test]
fn a_view_change_waits_for_the_leases_of_cache_members_and_no_longer() {
    for is_reached in [true, false] {
        under_both(async |sim| {
            let key = leased(sim, "x", CACHE).await;
            sim.rule(move |_, to, message| {
                if to == CACHE && !(is_reached && is_notice(message)) { Fate::Lose } else { Fate::Deliver }
            });
            let (began, epoch) = (sim.now(), sim.view().unwrap().epoch);
            sim.intend(|intent| intent.goal.replication_factor = 2);
            let is_open = || gmu_engine::Host::reader(&sim.host(0).unwrap()).unwrap().view().epoch > epoch;
            sim.until("the next epoch opens", is_open).await.unwrap();
            assert_eq!(sim.now() - began < millis(500), is_reached);
            sim.settled().await.unwrap();
            write(sim, &[&key]).await;
            assert!(Client::new(sim).read_once(CACHE, &[&key]).await.is_err());
        });
    }
}

/// Node 0 hears nothing from its leaseholder. The others would open an epoch at once when it says that it leaves.
#[test]
fn a_replica_leaves_only_when_its_leases_have_ended() {
    scenario(Setup { subscribers: 1, ..setup(2, Strategy::Adaptive) }, async |sim| {
        let keys = Vec::from_iter((0..20).map(|number| format!("key {number}")));
        let keys = Vec::from_iter(keys.iter().map(String::as_str));
        Client::new(sim).read_once(CACHE, &keys).await.unwrap();
        quiet(sim).await;
        assert!(counts(sim).held > 0);
        sim.rule(|from, to, message| match message {
            Message::Welcome { .. } => Fate::Lose,
            _ if (from, to) == (0, CACHE) => Fate::Lose,
            _ => Fate::Deliver,
        });
        sim.stop(0).await;
        let writer = Client::new(sim).update(1, &[], &keys).await.ok();
        sim.counted();
        let seen = futures::future::join_all(
            keys.iter().map(async |key| Client::new(sim).read_once(CACHE, &[key]).await),
        );
        assert!(writer.is_some() && seen.await.iter().all(Result::is_err));
        sim.release();
        sim.start(0);
        sim.settled().await.unwrap();
    });
}

#[test]
fn there_are_none_where_they_are_off_and_turning_them_off_ends_them() {
    let off = Setup {
        cache: gmu_intent::CacheSettings { leases: false, ..Default::default() },
        ..cluster(Protocol::Gmu)
    };
    let old = Setup { release: ClusterVersion::FIRST, ..cluster(Protocol::Gmu) };
    for setup in [off, old, cluster(Protocol::Tom)] {
        scenario(setup, async |sim| {
            let key = sim.key_on("x", &[0], 2);
            for reader in [2, 2, 2, CACHE, CACHE, CACHE] {
                assert!(!hits(sim, reader, &key).await);
            }
            assert_eq!(counts(sim), LeaseCounts::default());
        });
    }
    scenario(cluster(Protocol::Gmu), async |sim| {
        let key = leased(sim, "x", CACHE).await;
        sim.intend(|intent| intent.cache.leases = false);
        sim.until("no lease is left", || counts(sim).held == 0).await.unwrap();
        assert!(!hits(sim, CACHE, &key).await);
    });
}

#[test]
fn a_replica_keeps_track_of_only_so_many() {
    let cache = gmu_intent::CacheSettings { max_bytes: 64 << 10, ..Default::default() };
    scenario(Setup { cache, ..cluster(Protocol::Gmu) }, async |sim| {
        let read_many = async |name: &str| {
            for number in 0..400 {
                read(sim, 2, &sim.key_on(&format!("{name} {number}"), &[0], 2)).await;
            }
        };
        read_many("early").await;
        assert!((50..300).contains(&counts(sim).held), "{:?}", counts(sim));
        // In time, the leases on keys that nobody reads make way.
        sim.sleep(seconds(60)).await;
        let granted = counts(sim).granted;
        read_many("late").await;
        assert!(counts(sim).granted > granted + 50);
    });
}

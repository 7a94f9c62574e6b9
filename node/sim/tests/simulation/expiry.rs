//! Deadlines, under skewed clocks and lagging caches.

use futures::future::join_all;
use gmu_engine::Freshness::{Cached, Fresh};
use gmu_engine::{Deadline, Options, Scan, Transaction, Value, reap};
use gmu_intent::{Protocol, Rules};
use gmu_sim::SimHost;

use super::*;

fn expiring(sim: &Sim, name: &str, after: Duration) -> Operation {
    let deadline = Some(Deadline::at((sim.now() + after).as_millis() as u64));
    put(name, Value { deadline, ..Value::from("value") })
}

/// Asks in one of the three ways to read.
async fn is_there(
    host: &SimHost,
    way: usize,
    name: &str,
    freshness: Freshness,
    session: &mut Session,
) -> bool {
    if way == 0 {
        let get = Conditional { then: vec![Operation::Get(key(name))], ..Conditional::default() };
        get.run(host, freshness, session, None).await.unwrap().reads[0].is_some()
    } else if way == 1 {
        let options = Options { freshness, session: session.clone(), read_only: true, ..Options::default() };
        let mut transaction = Transaction::begin(host.clone(), options).await.unwrap();
        let found = transaction.get(&key(name)).await.unwrap().is_some();
        *session = transaction.session();
        found
    } else {
        let mut scan = Scan::begin(host.clone(), name.as_bytes(), freshness, session.clone()).await.unwrap();
        let found = scan.next_page().await.unwrap().is_some();
        *session = scan.session();
        found
    }
}

#[test]
fn s9_an_expired_key_never_returns_under_skewed_clocks_and_a_lagging_replica() {
    for way in 0..3 {
        unchecked(Setup::default(), async |sim| {
            let (name, hosts) =
                (sim.key_on("lease", &[0, 1], 2), [0, 1, 2].map(|node| sim.host(node).unwrap()));
            one_shot(sim, 0, vec![expiring(sim, &name, seconds(60))]).await.unwrap();
            assert!(is_there(&hosts[2], way, &name, Cached, &mut Session::default()).await);

            sim.skew(0, seconds(100));
            sim.rule(|_, to, message| {
                if to == 1 && is_decide(message) || is_invalidation(message) {
                    Fate::Hold
                } else {
                    Fate::Deliver
                }
            });
            let mut session = Session::default();
            assert!(!is_there(&hosts[0], way, &name, Fresh, &mut session).await);

            let later = hosts.iter().map(async |host| {
                is_there(host, way, &name, Cached, &mut session.clone()).await
                    || is_there(host, way, &name, Fresh, &mut Session::default()).await
            });
            let catch_up = async {
                sim.sleep(millis(100)).await;
                sim.rule(|_, _, _| Fate::Deliver);
                sim.release();
            };
            assert_eq!(futures::join!(join_all(later), catch_up).0, [false; 3]);

            sim.kill(0);
            sim.sleep(seconds(4)).await;
            assert!(!is_there(&hosts[1], way, &name, Fresh, &mut Session::default()).await);
        });
    }
}

#[test]
fn a_cache_that_has_missed_a_renewal_does_not_expire_the_key() {
    for way in 0..2 {
        unchecked(Setup::default(), async |sim| {
            let (name, host) = (sim.key_on("lease", &[0, 1], 2), sim.host(2).unwrap());
            one_shot(sim, 0, vec![expiring(sim, &name, millis(100))]).await.unwrap();
            quiet(sim).await;
            assert!(is_there(&host, way, &name, Cached, &mut Session::default()).await);
            treat(sim, Fate::Hold, &[2], is_invalidation);
            one_shot(sim, 0, vec![expiring(sim, &name, seconds(60))]).await.unwrap();
            sim.sleep(millis(150)).await;
            assert!(is_there(&host, way, &name, Cached, &mut Session::default()).await);
            assert!(is_there(&host, way, &name, Fresh, &mut Session::default()).await);
        });
    }
}

#[test]
fn a_transaction_judges_every_deadline_at_its_start() {
    unchecked(Setup::default(), async |sim| {
        one_shot(sim, 0, ["a", "b"].map(|name| expiring(sim, name, millis(100))).to_vec()).await.unwrap();
        let mut transaction = Transaction::begin(sim.host(1).unwrap(), Options::default()).await.unwrap();
        assert!(transaction.get(&key("a")).await.unwrap().is_some());
        sim.sleep(millis(200)).await;
        assert!(transaction.get(&key("b")).await.unwrap().is_some());
    });
}

#[test]
fn deadlines_move_with_their_keys_and_the_reaper_takes_only_the_overdue() {
    unchecked(Setup::default(), async |sim| {
        let rows = (0..5000)
            .map(|row| expiring(sim, &format!("row {row}"), seconds(if row < 4990 { 20 } else { 900 })));
        one_shot(sim, 0, rows.collect()).await.unwrap();
        one_shot(sim, 0, vec![put("row 0", "kept")]).await.unwrap();
        sim.scale(4);
        sim.settled().await.unwrap();
        sim.sleep(seconds(20)).await;
        for host in (0..4).map(|node| sim.host(node).unwrap()) {
            reap(&host).await.unwrap();
        }
        quiet(sim).await;
        assert_eq!((0..4).map(|node| sim.health(node).unwrap().usage.keys).sum::<u64>(), 2 * 11);
    });
}

#[test]
fn a_snapshot_keeps_an_overdue_key_that_was_renamed_after_it() {
    unchecked(Setup { nodes: 1, ..setup(1, Strategy::None) }, async |sim| {
        one_shot(sim, 0, vec![expiring(sim, "old", millis(100))]).await.unwrap();
        let mut rename = Transaction::begin(sim.host(0).unwrap(), Options::default()).await.unwrap();
        let value = rename.get(&key("old")).await.unwrap().unwrap().value.bytes;
        rename.put(key("new"), value.into()).and_then(|()| rename.delete(key("old"))).unwrap();
        sim.sleep(millis(200)).await;
        let mut scan = Scan::begin(sim.host(0).unwrap(), b"", Fresh, Session::default()).await.unwrap();
        rename.commit(None).await.unwrap();
        assert_eq!(scan.next_page().await.unwrap().unwrap()[0].0, key("old"));
    });
}

#[test]
fn d3_a_snapshot_hides_an_expired_key_only_if_it_sees_all_before_the_delete() {
    for protocol in [Protocol::Gmu, Protocol::Score] {
        for is_overtaken in [true, false] {
            unchecked(Setup { rules: Rules::of(protocol), ..Setup::default() }, async |sim| {
                let host = sim.host(0).unwrap();
                one_shot(sim, 0, vec![expiring(sim, "lock", millis(100)), put("y", "old")]).await.unwrap();
                let mut writer = Transaction::begin(host.clone(), Options::default()).await.unwrap();
                assert!(writer.get(&key("lock")).await.unwrap().is_some());
                sim.sleep(millis(200)).await;

                let options = Options { read_only: true, ..Options::default() };
                let mut reader = Transaction::begin(host, options).await.unwrap();
                assert_eq!(reader.get(&key("y")).await.unwrap().unwrap().value.bytes, "old");
                if is_overtaken {
                    writer.put(key("y"), "new".into()).unwrap();
                    writer.commit(None).await.unwrap();
                }
                assert_eq!(reader.get(&key("lock")).await.unwrap().is_some(), is_overtaken);
            });
        }
    }
}

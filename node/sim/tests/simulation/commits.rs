//! What commits promise while every node is up.

use std::cell::RefCell;
use std::rc::Rc;

use futures::future::join_all;
use gmu_engine::Freshness::{Cached, Fresh};
use gmu_engine::message::{Message, Traffic};
use gmu_engine::{
    Attempt, Condition, Conditional, Error, Operation, Outcome, Scan, Session, Test, TransactionId, look_up,
    reap,
};
use gmu_intent::Strategy;
use gmu_sim::{Client, Fate, Setup, Sim};

use crate::{fill, is_decide, key, millis, one_shot, put, quiet, scenario, seconds, setup, treat, unchecked};

/// Keeps the receiver and kind of every message but those that go out all the time.
fn listen(sim: &Sim) -> Rc<RefCell<Vec<(usize, Traffic)>>> {
    let heard = Rc::new(RefCell::new(Vec::new()));
    let log = heard.clone();
    sim.rule(move |_, to, message| {
        log.borrow_mut().extend(
            (!matches!(message, Message::Heartbeat(_) | Message::Audit(_) | Message::Audited { .. }))
                .then(|| (to, message.traffic())),
        );
        Fate::Deliver
    });
    heard
}

#[test]
fn a_commit_sends_only_invalidations_to_nodes_that_hold_none_of_its_keys() {
    scenario(Setup { nodes: 6, ..setup(2, Strategy::Eager) }, async |sim| {
        let (view, name) = (sim.view().unwrap(), "some key");
        let holders: Vec<usize> =
            view.holders(key(name).partition()).iter().map(|node| node.index()).collect();
        let coordinator = (0..6).find(|node| !holders.contains(node)).unwrap();
        let heard = listen(sim);
        let mut client = Client::new(sim);
        let (draft, id) =
            (client.draft(Fresh, &[name]), TransactionId::new(b"id", 1, Some(&key(name))).unwrap());
        client.send(coordinator, draft, &[name], &id).await.unwrap();
        sim.sleep(seconds(2)).await;
        let heard = heard.borrow();
        assert!(holders.iter().all(|&holder| heard.contains(&(holder, Traffic::Commit))));
        let mut others = heard.iter().filter(|(to, _)| *to != coordinator && !holders.contains(to));
        assert!(others.all(|&(_, traffic)| traffic == Traffic::Invalidation));
    });
}

#[test]
fn read_only_and_doomed_transactions_send_no_commit_message() {
    scenario(setup(1, Strategy::None), async |sim| {
        let [x, y] = &["x", "y"].map(|name| sim.key_on(name, &[0], 2));
        let (mut first, mut second) = (Client::new(sim), Client::new(sim));
        let mut reader = first.begin(2, Fresh, Attempt::default()).await.unwrap();
        let mut doomed = second.begin(2, Fresh, Attempt::default()).await.unwrap();
        reader.get(&[x]).await.and(doomed.get(&[x]).await).unwrap();
        Client::new(sim).update(0, &[], &[x, y]).await.unwrap();
        let heard = listen(sim);
        assert_eq!(reader.get(&[y]).await.unwrap(), [None]);
        reader.commit(None).await.unwrap();
        doomed.get(&[y]).await.unwrap();
        assert_eq!(doomed.put(y), Err(Error::Conflict));
        assert!(heard.borrow().iter().all(|&(_, traffic)| traffic == Traffic::Read));
    });
}

#[test]
fn a_transaction_waits_for_the_locks_of_its_own_last_one() {
    scenario(setup(2, Strategy::Batch), async |sim| {
        let x = &sim.key_on("x", &[0, 1], 2);
        let mut client = Client::new(sim);
        treat(sim, Fate::Hold, &[0, 1], is_decide);
        client.update(2, &[], &[x]).await.unwrap();
        let release = async {
            sim.sleep(millis(100)).await;
            sim.release();
        };
        futures::join!(async { client.update(2, &[], &[x]).await.unwrap() }, release);
    });
}

#[test]
fn s6_sixty_four_clients_update_one_key_and_none_starves() {
    scenario(Setup { stragglers: Some(0.0), ..setup(2, Strategy::Batch) }, async |sim| {
        let increments = async |node: usize| {
            let (mut client, mut most_attempts) = (Client::new(sim), 0);
            for _ in 0..10 {
                let mut attempt = Attempt {
                    number: 0,
                    first_began_unix_micros: sim.now().as_micros() as u64 + node as u64,
                };
                loop {
                    let mut transaction = client.begin(node % 3, Cached, attempt).await.unwrap();
                    transaction.get(&["counter"]).await.unwrap();
                    match async { transaction.put("counter").map(|()| &mut transaction)?.commit(None).await }
                        .await
                    {
                        Ok(()) => break,
                        Err(error) => assert_eq!(error, Error::Conflict),
                    }
                    attempt.number += 1;
                }
                most_attempts = most_attempts.max(attempt.number + 1);
            }
            most_attempts
        };
        // The checker proves the total: each of the 640 commits read the one before it.
        let most_attempts = join_all((0..64).map(increments)).await.into_iter().max().unwrap();
        assert!(most_attempts <= 8, "{most_attempts} attempts");
    });
}

#[test]
fn a_repeated_id_gives_the_first_result_and_a_lookup_is_final() {
    unchecked(Setup::default(), async |sim| {
        let (host, session) = (&sim.host(0).unwrap(), &mut Session::default());
        let request = Conditional {
            conditions: vec![Condition { key: key("x"), test: Test::Absent }],
            then: vec![put("x", "made"), Operation::Get(key("x"))],
            otherwise: vec![put("x", "found")],
        };
        let [used, unused] = [b"used", b"else"].map(|name| TransactionId::new(name, 0, None).unwrap());
        let first = request.run(host, Fresh, session, Some(&used)).await.unwrap();
        let again =
            request.run(&sim.host(1).unwrap(), Fresh, &mut Session::default(), Some(&used)).await.unwrap();
        assert!(first.succeeded && !first.replayed && again.replayed);
        assert_eq!((again.succeeded, &again.reads, again.version), (true, &first.reads, first.version));
        assert_eq!(one_shot(sim, 2, vec![Operation::Get(key("x"))]).await.unwrap().reads, first.reads);

        assert_eq!(look_up(host, &used, session).await, Ok(Outcome::Committed(first.version.unwrap())));
        assert_eq!(look_up(host, &unused, session).await, Ok(Outcome::NotCommitted));
        assert_eq!(request.run(host, Fresh, session, Some(&unused)).await, Err(Error::IdRetired));
    });
}

#[test]
fn receipts_are_hidden_and_go_after_ten_minutes() {
    unchecked(Setup { nodes: 1, ..setup(1, Strategy::None) }, async |sim| {
        let (host, id) = (&sim.host(0).unwrap(), TransactionId::new(b"id", 0, None).unwrap());
        let delete = Conditional { then: vec![Operation::Delete(key("x"))], ..Conditional::default() };
        delete.run(host, Fresh, &mut Session::default(), Some(&id)).await.unwrap();
        assert!(Client::new(sim).scan(0, Fresh, &[]).await.unwrap().is_empty());
        for (wait, is_kept) in [(590, true), (20, false)] {
            sim.sleep(seconds(wait)).await;
            reap(host).await.unwrap();
            let usage = sim.health(0).unwrap().usage;
            assert_eq!((usage.keys, usage.data_bytes > 0), (0, is_kept));
        }
    });
}

#[test]
fn a_scan_pages_through_one_snapshot_in_order() {
    unchecked(Setup::default(), async |sim| {
        fill(sim, 12_000).await;
        one_shot(sim, 0, vec![put("rov", "before"), put("{tag}a", "1"), put("{tag}b", "2")]).await.unwrap();
        let rows = async |prefix: &str, meanwhile: Vec<Operation>| {
            let mut scan = Scan::begin(sim.host(1).unwrap(), prefix.as_bytes(), Fresh, Session::default())
                .await
                .unwrap();
            let (mut rows, mut meanwhile) = (Vec::new(), Some(meanwhile));
            while let Some(page) = scan.next_page().await.unwrap() {
                rows.extend(
                    page.into_iter().map(|(key, stored)| (key.as_bytes().to_vec(), stored.value.bytes)),
                );
                one_shot(sim, 2, meanwhile.take().unwrap_or_default()).await.unwrap();
                quiet(sim).await;
            }
            rows
        };
        let mut expected: Vec<_> =
            (0..12_000).map(|row| (format!("row {row}").into(), format!("value {row}").into())).collect();
        expected.sort();
        let changes =
            vec![put("row 9998", "new"), Operation::Delete(key("row 9999")), put("row 99999", "new")];
        assert!(rows("row", changes).await == expected);
        assert_eq!(rows("row 9999", Vec::new()).await, [(b"row 99999".to_vec(), "new".into())]);
        assert_eq!(rows("{tag}", Vec::new()).await.len(), 2);
    });
}

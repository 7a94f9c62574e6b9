//! The change feed through failovers and moves, its bounds, and scans beside deletes.

use gmu_engine::{
    Cause, Cursor, Deadline, Edit, Error, Filter, Follower, Freshness, Host, Operation, Scan, Session, Value,
    reap,
};
use gmu_intent::Strategy;
use gmu_sim::{Fate, Setup, Sim};

use crate::{fill, is_decide, key, millis, one_shot, put, seconds, setup, treat, unchecked};

fn all_keys() -> Filter {
    Filter::prefixes(["".into()])
}

async fn now(sim: &Sim, node: usize) -> Cursor {
    Follower::from_now(sim.host(node).unwrap(), all_keys()).await.unwrap().cursor()
}

/// All that has committed since a cursor, which it moves on.
async fn since(sim: &Sim, node: usize, cursor: &mut Cursor) -> Result<Vec<Edit>, Error> {
    let (end, mut edits) = (now(sim, node).await, Vec::new());
    let mut follower = Follower::from_cursor(sim.host(node).unwrap(), all_keys(), *cursor);
    while !follower.cursor().has_reached(end) {
        edits.extend(follower.next(millis(1)).await?.steps.into_iter().flat_map(|step| step.edits));
    }
    *cursor = follower.cursor();
    Ok(edits)
}

#[test]
fn a_cursor_outlives_a_crash_and_moving_data_makes_no_event() {
    unchecked(setup(2, Strategy::Adaptive), async |sim| {
        let mut cursor = now(sim, 0).await;
        fill(sim, 3000).await;
        sim.kill(0);
        sim.sleep(seconds(4)).await;
        sim.start(0);
        sim.settled().await.unwrap();
        sim.scale(5);
        sim.sleep(seconds(1)).await;
        sim.settled().await.unwrap();
        one_shot(sim, 4, vec![put("last", "v")]).await.unwrap();

        let edits = since(sim, 4, &mut cursor).await.unwrap();
        assert_eq!((edits.len(), &edits[3000].key), (3001, &key("last")));
        assert_eq!(since(sim, 0, &mut cursor).await, Ok(Vec::new()));
    });
}

/// Both replicas have voted, and the coordinator dies before either hears the decision. So the barrier decides.
#[test]
fn a_commit_that_a_barrier_decides_comes_once() {
    unchecked(setup(2, Strategy::None), async |sim| {
        let (name, mut cursor) = (sim.key_on("k", &[1, 2], 0), now(sim, 1).await);
        treat(sim, Fate::Lose, &[1, 2], is_decide);
        let crash = async {
            sim.sleep(millis(100)).await;
            sim.kill(0);
        };
        drop(futures::join!(one_shot(sim, 0, vec![put(&name, "v")]), crash));
        sim.release();
        sim.sleep(seconds(4)).await;
        let edits = since(sim, 2, &mut cursor).await.unwrap();
        assert_eq!(Vec::from_iter(edits.into_iter().map(|edit| edit.key)), [key(&name)]);
    });
}

/// Node 2 stores a view of its own, and never learns that the others have replaced it.
#[test]
fn a_node_that_is_left_behind_gives_the_present_cursor_only_for_its_own_keys() {
    unchecked(setup(1, Strategy::None), async |sim| {
        let (theirs, own) = (sim.key_on("k", &[0], 0), sim.key_on("k", &[2], 2));
        let members = || sim.view().unwrap().members.len();
        sim.cut(&[0, 1], &[2], true);
        sim.cut(&[2], &[0, 1], true);
        sim.cut_view_store(&[0, 1], true);
        sim.until("node 2 is alone", || members() == 1).await.unwrap();
        sim.sleep(seconds(2)).await;
        sim.cut_view_store(&[2], true);
        sim.cut_view_store(&[0, 1], false);
        sim.until("the others go on", || members() == 2).await.unwrap();
        sim.sleep(seconds(2)).await;
        one_shot(sim, 0, vec![put(&theirs, "v")]).await.unwrap();

        let start = async |filter| Ok(Follower::from_now(sim.host(2).unwrap(), filter).await?.cursor());
        let cursor = start(all_keys()).await;
        assert!(matches!(cursor, Err(Error::PartitionUnavailable(_))), "{cursor:?}");
        start(Filter::prefixes([format!("{{{own}}}").into()])).await.unwrap();
    });
}

#[test]
fn a_follower_that_stays_away_holds_nothing_up_and_is_told_that_it_is_too_old() {
    for (garbage_limit_bytes, away) in [(64 << 10, millis(1)), (u64::MAX, seconds(301))] {
        unchecked(Setup { garbage_limit_bytes, ..setup(2, Strategy::None) }, async |sim| {
            let mut cursor = now(sim, 0).await;
            fill(sim, 3000).await;
            sim.sleep(away).await;
            assert_eq!(since(sim, 1, &mut cursor).await, Err(Error::CursorTooOld));
        });
    }
}

#[test]
fn an_expiry_and_a_new_deadline_are_told_from_other_writes() {
    unchecked(setup(3, Strategy::None), async |sim| {
        let (host, mut cursor) = (sim.host(0).unwrap(), now(sim, 0).await);
        let living = |span: u64| Value {
            deadline: Some(Deadline::at(host.unix_micros() / 1000 + span)),
            ..Value::from("v")
        };
        for operation in [
            put("k", living(9000)),
            Operation::Delete(key("k")),
            put("k", living(9000)),
            put("k", living(50)),
        ] {
            one_shot(sim, 0, vec![operation]).await.unwrap();
        }
        sim.sleep(millis(100)).await;
        for node in 0..3 {
            reap(&sim.host(node).unwrap()).await.unwrap();
        }
        let causes = Vec::from_iter(since(sim, 1, &mut cursor).await.unwrap().iter().map(|edit| edit.cause));
        assert_eq!(causes, [Cause::Write, Cause::Write, Cause::Write, Cause::Deadline, Cause::Expiry]);
    });
}

/// The tombstones are collected while the scan pauses. Only one within its own range may end it.
#[test]
fn a_slow_scan_outlasts_deletes_outside_its_prefix() {
    for (inside, expected) in [(None, Ok(20_000)), (Some("row 9999"), Err(Error::TooOld))] {
        unchecked(setup(2, Strategy::None), async |sim| {
            fill(sim, 20_000).await;
            let mut scan = Scan::begin(sim.host(0).unwrap(), b"row ", Freshness::Fresh, Session::default())
                .await
                .unwrap();
            let mut count = scan.next_page().await.unwrap().unwrap().len();
            let outside = (0..8000).map(|number| format!("{} {number}", ["lock", "session"][number % 2]));
            let deletes = outside.chain(inside.map(String::from)).map(|name| Operation::Delete(key(&name)));
            one_shot(sim, 0, deletes.collect()).await.unwrap();
            sim.sleep(seconds(50)).await;
            let rest = async {
                while let Some(page) = scan.next_page().await? {
                    count += page.len();
                }
                Ok(count)
            };
            assert_eq!(rest.await, expected);
        });
    }
}

//! Copies that cannot be trusted, that are stale, or that are too few.

use std::sync::Arc;

use gmu_engine::node::Epoch;

use super::*;

const ROWS: usize = 60;

async fn write_rows(sim: &Sim, node: usize, rows: usize, value: &'static str) {
    one_shot(sim, node, (0..rows).map(|row| put(&format!("row {row}"), value)).collect()).await.unwrap();
    // Until every replica has applied it, and has told the others how far its disk is.
    sim.sleep(seconds(1)).await;
}

async fn read_rows(sim: &Sim, node: usize) -> Result<Vec<String>, Error> {
    let gets = (0..ROWS).map(|row| Operation::Get(key(&format!("row {row}"))));
    let text =
        |stored: Option<gmu_engine::Stored>| stored.map(|it| it.value.bytes.escape_ascii().to_string());
    Ok(one_shot(sim, node, gets.collect())
        .await?
        .reads
        .into_iter()
        .map(|it| text(it).unwrap_or_default())
        .collect())
}

async fn accept_loss(sim: &Sim) {
    sim.until("partitions are lost", || sim.view().is_some_and(|view| view.summary().lost > 0))
        .await
        .unwrap();
    sim.sleep(seconds(5)).await;
    assert!(matches!(read_rows(sim, 2).await, Err(Error::PartitionUnavailable(_))));
    let epoch = sim.view().unwrap().epoch;
    sim.intend(|intent| intent.accept_data_loss = Some(Epoch(epoch.0)));
    sim.settled().await.unwrap();
}

/// What every node reads.
async fn agreed_rows(sim: &Sim) -> Vec<String> {
    let rows = read_rows(sim, 0).await.unwrap();
    for node in [1, 2] {
        assert_eq!(read_rows(sim, node).await.unwrap(), rows);
    }
    rows
}

#[test]
fn d1_a_disk_from_earlier_in_the_epoch_is_never_served() {
    unchecked(Setup::default(), async |sim| {
        write_rows(sim, 0, ROWS, "old").await;
        let restore = sim.back_up(0);
        write_rows(sim, 0, ROWS, "new").await;
        restore();
        (0..3).for_each(|node| sim.kill(node));
        // Alone, it has no witness, so it waits.
        sim.start(0);
        sim.sleep(seconds(30)).await;
        assert!(!sim.health(0).unwrap().ready);
        (1..3).for_each(|node| sim.start(node));
        sim.settled().await.unwrap();
        assert_eq!(agreed_rows(sim).await, ["new"; ROWS]);
        assert!(sim.health(0).unwrap().was_rolled_back && !sim.health(1).unwrap().was_rolled_back);
    });
}

#[test]
fn d1_snapshots_taken_apart_come_back_as_the_newest_of_each_partition() {
    [true, false].into_iter().for_each(restore_snapshots_taken_apart);
}

/// A cluster whose resource was deleted has lost its stored view too.
fn restore_snapshots_taken_apart(keeps_the_view: bool) {
    unchecked(Setup::default(), async |sim| {
        let mut restores = Vec::new();
        for (node, value) in ["first", "second", "third"].into_iter().enumerate() {
            write_rows(sim, 0, ROWS, value).await;
            restores.push(sim.back_up(node));
        }
        write_rows(sim, 0, ROWS, "never copied").await;
        let view = sim.view().unwrap();
        restores.into_iter().for_each(|restore| restore());
        if !keeps_the_view {
            sim.empty_view_store();
        }
        (0..3).for_each(|node| sim.start(node));
        accept_loss(sim).await;
        for (row, value) in agreed_rows(sim).await.into_iter().enumerate() {
            let last = view.holders(key(&format!("row {row}")).partition()).iter().last().unwrap();
            assert_eq!(value, ["first", "second", "third"][last.index()]);
        }
    });
}

#[test]
fn d2_accepting_a_loss_keeps_the_stale_copy() {
    unchecked(Setup::default(), async |sim| {
        write_rows(sim, 0, ROWS, "old").await;
        sim.stop(1).await;
        write_rows(sim, 0, 20, "new").await;
        sim.wipe(0);
        (0..2).for_each(|node| sim.start(node));
        accept_loss(sim).await;
        let rows = agreed_rows(sim).await;
        assert!(rows[..20].contains(&"new".to_owned()) && !rows.contains(&String::new()));
        assert_eq!(rows[20..], ["old"; ROWS - 20]);
    });
}

/// Has node 1 take a commit with other writes than node 0 does.
async fn diverge(sim: &Sim, change: fn(&mut gmu_engine::message::Prepare)) {
    write_rows(sim, 0, ROWS, "old").await;
    sim.rule(move |_, to, message| {
        if let (1, Message::Prepare(prepare)) = (to, message) {
            change(Arc::make_mut(prepare));
        }
        Fate::Deliver
    });
    write_rows(sim, 0, ROWS, "new").await;
    sim.release();
}

#[test]
fn copies_that_differ_on_revival_wait_for_a_person() {
    unchecked(Setup::default(), async |sim| {
        diverge(sim, |prepare| prepare.writes.truncate(1)).await;
        (0..3).for_each(|node| sim.kill(node));
        (0..3).for_each(|node| sim.start(node));
        accept_loss(sim).await;
        agreed_rows(sim).await;
    });
}

#[test]
fn the_audit_reports_a_value_that_differs_and_no_other() {
    unchecked(Setup::default(), async |sim| {
        diverge(sim, |prepare| prepare.writes[0].1 = Some("other".into())).await;
        for _ in 0..150 {
            one_shot(sim, 2, (0..100).map(|row| put(&format!("busy {row}"), "value")).collect())
                .await
                .unwrap();
            sim.sleep(seconds(1)).await;
        }
        assert_eq!((0..3).map(|node| sim.health(node).unwrap().differing.iter().count()).sum::<usize>(), 1);
    });
}

#[test]
fn min_copies_refuses_writes_that_would_rest_on_one_disk() {
    unchecked(Setup { replication_factor: 3, min_copies: Some(2), ..Setup::default() }, async |sim| {
        sim.stop(2).await;
        write_rows(sim, 0, ROWS, "two copies").await;
        sim.stop(1).await;
        assert!(matches!(
            one_shot(sim, 0, vec![put("row 0", "one copy")]).await,
            Err(Error::TooFewCopies(_))
        ));
        assert_eq!(read_rows(sim, 0).await.unwrap(), ["two copies"; ROWS]);
        sim.start(2);
        sim.until("two copies are in sync", || {
            sim.view().unwrap().partitions.iter().all(|it| it.in_sync.len() == 2)
        })
        .await
        .unwrap();
        write_rows(sim, 0, ROWS, "two again").await;
    });
}

#[test]
fn d9_copying_stops_before_it_takes_the_room_of_writes() {
    unchecked(Setup { replace_after: seconds(5), ..Setup::default() }, async |sim| {
        fill(sim, 5000).await;
        quiet(sim).await;
        let limit = (0..3).map(|node| sim.health(node).unwrap().usage.data_bytes).max().unwrap() * 10 / 8;
        sim.intend(|intent| intent.data_limit_bytes = limit);
        sim.kill(2);
        sim.sleep(seconds(40)).await;
        assert!((0..2).all(|node| sim.health(node).unwrap().copying_lacks_room));
        one_shot(sim, 0, (0..100).map(|row| put(&format!("new {row}"), "value")).collect()).await.unwrap();

        sim.intend(|intent| intent.data_limit_bytes = 2 * limit);
        sim.until("copying goes on", || sim.view().unwrap().summary().under_replicated == 0).await.unwrap();
        assert!(!sim.health(0).unwrap().copying_lacks_room);
    });
}

//! The cursors of watches.

use gmu_engine::Cursor;
use gmu_fuzz::{Rng, mutate, number, pick};
use gmu_proto::v1;
use gmu_proto::v1::store_client::StoreClient;
use tokio::runtime::Runtime;
use tokio::time::timeout;
use tonic::transport::Channel;
use tonic::{Status, Streaming};

use super::{BRIEF_WAIT, CLUSTERS, FAR_EPOCH, assert_no_panic, forged, forged_epoch};
use crate::grpc::{cause, put};
use crate::rig::{Cluster, PATIENCE};

const WORDS: &[&[u8]] = &[b"-", b"+", b"0", b"9", b"F", b" ", b"\xc3\xa9", b"18446744073709551615"];

#[test]
fn a_changed_cursor_is_refused_or_is_written_as_it_was_read() {
    gmu_fuzz::run(1, |rng| {
        let text = format!("{:016x}-{}-{}", number(rng), number(rng).max(1), number(rng).min(u64::MAX - 1));
        assert_eq!(text.parse::<Cursor>().unwrap().to_string(), text);
        let changed = String::from_utf8_lossy(&mutate(text.as_bytes(), WORDS, rng)).parse::<Cursor>();
        changed.map(|cursor| assert_eq!(cursor.to_string().parse(), Ok(cursor))).is_ok()
    });
}

/// A cursor made from a real one, and its epoch.
fn forge(real: &str, rng: &mut Rng) -> (String, u64) {
    let [cluster, epoch, stamp] = Vec::from_iter(real.split('-'))[..] else { panic!("{real} is no cursor") };
    let (cluster, epoch) =
        (if rng.u8(..16) == 0 { "ab" } else { cluster }, forged_epoch(epoch.parse().unwrap(), rng));
    (format!("{cluster}-{epoch}-{}", forged(stamp.parse().unwrap(), rng)), epoch)
}

async fn watch(
    node: &mut StoreClient<Channel>,
    from: String,
) -> Result<Streaming<v1::WatchResponse>, Status> {
    Ok(node.watch(v1::WatchRequest { from, ..Default::default() }).await?.into_inner())
}

/// The cursor of the event in which a key gets this value.
async fn cursor_after(events: &mut Streaming<v1::WatchResponse>, value: &str) -> Result<String, Status> {
    loop {
        let event = events.message().await?.unwrap();
        if event
            .changes
            .iter()
            .flat_map(|change| &change.stored)
            .any(|stored| stored.value == value.as_bytes())
        {
            return Ok(event.cursor);
        }
    }
}

#[test]
fn a_forged_cursor_is_refused_or_misses_no_later_change() {
    let runtime = Runtime::new().unwrap();
    for flags in CLUSTERS {
        let cluster = Cluster::start(flags);
        let mut nodes = Vec::from_iter(cluster.nodes().iter().map(|node| runtime.block_on(node.stub())));
        let mut honest = runtime.block_on(watch(&mut nodes[0], String::new())).unwrap();
        let mut real = runtime.block_on(honest.message()).unwrap().unwrap().cursor;
        gmu_fuzz::run(500, |rng| {
            let (mut node, (cursor, epoch)) = (pick(&nodes, rng).clone(), forge(&real, rng));
            let (key, value) = (format!("key-{}", rng.u8(..8)), rng.u64(..).to_string());
            let case = async {
                if epoch >= FAR_EPOCH {
                    assert!(!matches!(timeout(BRIEF_WAIT, watch(&mut node, cursor)).await, Ok(Ok(_))));
                    return false;
                }
                let events = watch(&mut node, cursor.clone()).await;
                node.put(put(&key, &*value)).await.unwrap();
                real = cursor_after(&mut honest, &value).await.unwrap();
                let outcome = async { cursor_after(&mut events?, &value).await }.await;
                let check = |status: Status| {
                    assert!(matches!(cause(&status).1, "bad_cursor" | "cursor_too_old"), "{cursor}: {status}")
                };
                outcome.map_err(check).is_ok()
            };
            runtime.block_on(async { timeout(PATIENCE, case).await }).expect("a watch has missed a change")
        });
        assert_no_panic(&cluster);
    }
}

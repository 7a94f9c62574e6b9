//! Heavy requests slow their own clients, and nobody else's.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use gmu_intent::Durability;

use crate::cluster::Cluster;
use crate::report;
use crate::resp::Resp;

/// Runs heavy clients for a while, beside a light one on each node.
fn beside(cluster: &Cluster, what: &str, clients: usize, heavy: impl Fn(&mut Resp, usize) -> bool + Sync) {
    let (addresses, epoch) = (cluster.links.addresses, cluster.summary().epoch);
    let (is_over, done, end) =
        (AtomicBool::new(false), AtomicU64::new(0), Instant::now() + Duration::from_secs(8));
    let light = |node: usize| {
        let (mut client, mut replies) = (Resp::connect(addresses.resp(node)), Vec::new());
        while Instant::now() < end {
            replies.push(client.ask(&format!("SET light-{node}-{} value", replies.len() % 100)));
        }
        replies
    };
    let replies = thread::scope(|scope| {
        for number in 0..clients {
            let (heavy, is_over, done) = (&heavy, &is_over, &done);
            scope.spawn(move || {
                while !is_over.load(Relaxed) {
                    done.fetch_add(
                        heavy(&mut Resp::connect(addresses.resp(number % 3)), number).into(),
                        Relaxed,
                    );
                }
            });
        }
        let replies = [0, 1, 2].map(|node| scope.spawn(move || light(node))).map(|it| it.join());
        is_over.store(true, Relaxed);
        replies.map(Result::unwrap).concat()
    });
    report(format!("{what}: {done:?} done, beside {} small writes", replies.len()));
    assert_eq!(Vec::from_iter(replies.iter().filter(|reply| *reply != "OK")), [""; 0]);
    assert_eq!(cluster.summary().epoch, epoch, "the view has changed");
    assert!(done.into_inner() > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn d7_heavy_requests_change_no_view_and_fail_no_other_request() {
    let cluster = Cluster::start(Durability::Sync).await;
    let fields = String::from_iter((0..50_000).map(|number| format!(" field-{number} value")));
    assert_eq!(Resp::connect(cluster.links.addresses.resp(0)).ask(&format!("HSET hash{fields}")), "50000");
    beside(&cluster, "50 clients on a hash of 50,000 fields", 50, |client, number| {
        client.ask(&format!("HSET hash field-{number} changed")) == "0"
    });
    let value = vec![b'x'; 8 << 20];
    beside(&cluster, "16 clients with values of 8 MiB", 16, |client, number| {
        // A node that has no room for the command closes its connection.
        let reply = client.try_call(&[b"SET", format!("large-{number}").as_bytes(), &value]);
        reply.is_ok_and(|reply| reply.to_string() == "OK") || {
            thread::sleep(Duration::from_millis(100));
            false
        }
    });
}

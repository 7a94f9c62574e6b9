//! The other protocols, through the same front ends.

use std::thread;

use gmu_client::{Conditional, Operation, Outcome, TransactionId};
use rustix::process::Signal;

use crate::rig::{Cluster, gmu, run, until};

const RAM_DUR: [&str; 4] = ["--protocol", "ram-dur", "--cache-nodes", "2"];

#[test]
fn every_member_of_a_new_ram_dur_cluster_knows_its_version_once_it_is_ready() {
    let cluster = Cluster::start(&RAM_DUR);
    for (place, node) in cluster.nodes().iter().rev().enumerate() {
        assert_eq!(node.resp().ask("RPUSH list element"), (place + 1).to_string());
    }
}

#[test]
fn commands_that_read_and_write_are_atomic_under_each_protocol_at_its_lowest_level() {
    let weakest =
        |protocol| ["--protocol", protocol, "--isolation", "read-committed", "--lock-timeout", "50ms"];
    for flags in [&["--protocol", "score"][..], &weakest("tom"), &weakest("two-phase"), &RAM_DUR] {
        let cluster = Cluster::start(flags);
        let nodes = cluster.nodes();
        thread::scope(|scope| {
            for node in nodes.iter().cycle().take(10) {
                let mut resp = node.resp();
                scope.spawn(move || {
                    (0..20).for_each(|_| assert!(resp.ask("INCR counter").parse::<u32>().unwrap() <= 200))
                });
            }
        });
        let (first, last) = (&nodes[0], &nodes[nodes.len() - 1]);
        assert_eq!(last.resp().ask("GET counter"), "200", "{flags:?}");

        let (mut watcher, old) = (last.resp(), first.http.get("/v1/kv/counter"));
        watcher.ask("WATCH counter");
        first.resp().ask("SET counter 0");
        assert_eq!(["MULTI", "SET counter 1", "EXEC"].map(|command| watcher.ask(command))[2], "nil");
        let stale = [("If-Match", old.header("etag").unwrap())];
        last.http.send("PUT", "/v1/kv/counter", &stale, b"2").assert_refused(412, "precondition_failed");
        assert_eq!(first.gmu(&["scan"]).text(), "counter\t0\n");
    }
}

#[test]
fn a_cluster_resumes_with_its_data_under_any_protocol_but_ram_dur() {
    let mut cluster = Cluster::start(&[]);
    cluster.node(0).gmu(&["put", "kept", "v"]).text();
    cluster.stop(Signal::INT);
    cluster.dev(&["--protocol", "ram-dur"]).assert_failed(2, "gmu backup");
    cluster.dev(&["--isolation", "read-committed"]).assert_failed(2, "GMU does not offer");
    cluster.resume(&["--protocol", "tom"]);
    assert_eq!(cluster.node(1).gmu(&["scan"]).text(), "kept\tv\n");
    assert!(cluster.node(1).gmu(&["status"]).text().contains("TOM (WriteSkewCheck, ThreeStep)"));
}

#[tokio::test(flavor = "multi_thread")]
async fn ram_dur_restores_a_backup_expires_keys_and_keeps_receipts_through_a_restart() {
    let (old, mut new, folder) = (Cluster::single(), Cluster::start(&RAM_DUR), tempfile::tempdir().unwrap());
    let (from, vnode, place) = (old.node(0), new.node(4), folder.path().to_str().unwrap());
    let pairs = Vec::from_iter((0..5000).map(|number| format!("key{number} value{number}")));
    for command in [&format!("MSET {}", pairs.join(" ")), "HSET city name Lisboa", "SETEX session 3600 v"] {
        assert!(!from.resp().ask(command).starts_with("ERR"));
    }
    from.gmu(&["backup", place]).text();
    vnode.gmu(&["restore", place]).text();
    vnode.resp().ask("PSETEX brief 300 v");
    until("nobody reads it, and it goes", || new.node(0).http.metric("gmu_keys", "") == 5002.0);

    let id = TransactionId::new("once");
    let add = async |cluster: &Cluster| {
        let (client, put) = (cluster.node(3).client().await, Operation::put("session", "new"));
        client.with_cache(1 << 20).run(Conditional::new().then([put]).with_id(id.clone())).await
    };
    assert!(vnode.gmu(&["export"]).stdout == from.gmu(&["export"]).stdout);
    let first = add(&new).await;
    new.stop(Signal::INT);
    new.resume(&[]);
    let (first, again) = (first.unwrap(), add(&new).await.unwrap());
    assert_eq!((first.replayed, again.replayed, first.version), (false, true, again.version));
    assert_ne!(new.client().await.look_up(&id).await.unwrap(), Outcome::NotCommitted);
    assert_eq!(new.node(4).resp().ask("DBSIZE"), "5002");
}

#[test]
fn protocols_and_vnodes_are_compared() {
    let bench = |arguments: &str| {
        run(
            gmu().arg("bench").args(arguments.split(' ')).args(["--duration=1s", "--warm-up=0s", "--json"]),
            b"",
        )
    };
    let report =
        bench("radargun-high --protocol tom --isolation read-committed --against two-phase/20ms").json();
    assert_eq!(
        (&report["abort_rate"], &report["against"][0]["rules"]["lockTimeout"]),
        (&0.0.into(), &"20ms".into())
    );
    let report = bench("dur-small --protocol ram-dur --nodes 1 --vnodes 2").json();
    assert!(report["hit_rate"].as_f64().unwrap() > 0.5, "{report}");
    bench("ycsb-a --against paxos").assert_failed(2, "is no strategy, protocol");
    bench("ycsb-a --vnodes 2").assert_failed(2, "only --protocol ram-dur");
}

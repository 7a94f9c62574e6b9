//! From the last release to this tree and back, node by node, under the checker.
//!
//! These tests need that release's programs, which take too long to build for every change. `e2e/upgrade` builds them
//! and runs the tests.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use gmu_intent::{ClusterVersion, Durability, Protocol, Rules};
use rustix::process::Signal;

use crate::cluster::{Cluster, GMU, until};
use crate::links::VNODES;
use crate::load::Load;
use crate::report;
use crate::resp::Resp;

const SCRIPT: &str = "return redis.call('HGET', KEYS[1], 'river')";
/// This cache member is never upgraded.
const OLD_CACHE: usize = VNODES[0];

fn released(program: &str) -> PathBuf {
    Path::new(&std::env::var_os("GMU_RELEASE_BIN").expect("run these tests with e2e/upgrade")).join(program)
}

/// Keys that lie still beside the load.
struct Keepsakes {
    script_name: String,
    /// As the released command lists them: with their values, types, versions and deadlines.
    rows: String,
}

impl Keepsakes {
    fn write(cluster: &Cluster) -> Self {
        let mut redis = Resp::connect(cluster.links.addresses.resp(0));
        for number in 0..200 {
            assert_eq!(redis.ask(&format!("SET still:{number} value{number}")), "OK");
        }
        assert_eq!(redis.ask("HSET still:city name Lisboa river Tejo"), "2");
        assert_eq!(redis.ask("SET still:lease held PXAT 9000000000000"), "OK");
        assert_eq!(redis.call(&["SET", "still:large", &"not all zeros ".repeat(10_000)]).to_string(), "OK");
        let script_name = redis.call(&["SCRIPT", "LOAD", SCRIPT]).to_string();
        let rows = Self::list(cluster, 0, &released("gmu"));
        assert_eq!(rows.lines().count(), 203);
        Self { script_name, rows }
    }

    fn list(cluster: &Cluster, node: usize, program: &Path) -> String {
        let endpoint = cluster.links.addresses.grpc(node).to_string();
        let ran = Command::new(program)
            .args(["scan", "still:", "--json", "--endpoint", &endpoint])
            .output()
            .unwrap();
        assert!(ran.status.success(), "{}", String::from_utf8_lossy(&ran.stderr));
        String::from_utf8(ran.stdout).unwrap()
    }

    /// Through every node, with both releases of the command.
    fn check(&self, cluster: &Cluster) {
        for node in cluster.running() {
            for program in [released("gmu"), GMU.into()] {
                assert!(Self::list(cluster, node, &program) == self.rows, "{program:?} on node {node}");
            }
            let mut redis = Resp::connect(cluster.links.addresses.resp(node));
            assert_eq!(redis.ask(&format!("EVALSHA {} 1 still:city", self.script_name)), "Tejo");
            assert_eq!(redis.ask("PEXPIRETIME still:lease"), "9000000000000");
        }
    }
}

/// A program that was built with the released Rust client. It checks what it reads until its input ends.
struct ReleasedClient(Child);

impl ReleasedClient {
    fn start(cluster: &Cluster) -> Self {
        let mut command = Command::new(released("client"));
        command.args((0..3).map(|node| cluster.links.addresses.grpc(node).to_string()));
        Self(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap())
    }

    fn finish(self) -> String {
        let ran = self.0.wait_with_output().unwrap();
        assert!(ran.status.success(), "the released client failed");
        String::from_utf8(ran.stdout).unwrap()
    }
}

async fn restart(cluster: &mut Cluster, load: &Load, node: usize, program: &Path) {
    cluster.end(node, Signal::TERM).await;
    cluster.program = program.into();
    cluster.run(node);
    cluster.whole().await;
    load.progress().await;
}

fn files(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries
        .flat_map(
            |path| {
                if path.is_dir() { files(&path) } else { [(path.clone(), fs::read(path).unwrap())].into() }
            },
        )
        .collect()
}

async fn assert_old_program_refuses_the_folder(cluster: &mut Cluster, node: usize) {
    let label = cluster.path(node, "/identity.json");
    until("the folder has its label", async || {
        fs::read_to_string(&label).unwrap().contains(r#""format": 2"#)
    })
    .await;
    cluster.end(node, Signal::TERM).await;
    let before = files(&cluster.path(node, ""));
    cluster.program = released("gmu");
    let mut old = cluster.command(node).spawn().unwrap();
    until("the released node gives up", async || old.try_wait().unwrap().is_some()).await;
    assert!(cluster.log(node).ends_with("it has format 2, and this gmu reads up to 1; run a newer gmu\n"));
    assert!(files(&cluster.path(node, "")) == before, "the released node changed the folder");
}

async fn there_and_back_and_there_again(protocol: Protocol) {
    let (old, new) = (&released("gmu"), Path::new(GMU));
    let rules = Rules { lock_timeout: Duration::from_millis(200), ..Rules::of(protocol) };
    let cluster = &mut Cluster::start_as(old, rules, Durability::Sync).await;
    VNODES[..2].iter().for_each(|&cache| cluster.run(cache));
    cluster.intent.hold_version = true;
    cluster.publish();
    cluster.whole().await;
    let (keepsakes, load) = (Keepsakes::write(cluster), Load::start(cluster).await);
    let client = ReleasedClient::start(cluster);

    for (node, program) in [(VNODES[1], new), (2, new), (1, new), (0, new), (1, old), (1, new)] {
        restart(cluster, &load, node, program).await;
        assert_eq!(cluster.summary().cluster_version, ClusterVersion::FIRST);
        keepsakes.check(cluster);
    }
    cluster.intent.hold_version = false;
    cluster.publish();
    until("the version rises", async || cluster.summary().cluster_version == ClusterVersion::NEWEST).await;
    cluster.whole().await;
    keepsakes.check(cluster);

    assert_old_program_refuses_the_folder(cluster, 1).await;
    restart(cluster, &load, 1, new).await;
    restart(cluster, &load, OLD_CACHE, old).await;
    keepsakes.check(cluster);
    let version_seen = cluster.status(VNODES[1]).await.unwrap().view.unwrap().cluster_version;
    assert_eq!(version_seen, ClusterVersion::NEWEST);

    let (said, summary) = (client.finish(), load.check(cluster).await);
    report(format!("{protocol}: {summary}; the released client: {}", said.trim()));
    assert_eq!(summary.failed, 0);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it needs the last release; run e2e/upgrade"]
async fn partitioned_clusters_upgrade_go_back_and_upgrade_again() {
    for protocol in [Protocol::Gmu, Protocol::Score, Protocol::Tom, Protocol::TwoPhase] {
        there_and_back_and_there_again(protocol).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it needs the last release; run e2e/upgrade"]
async fn ram_dur_upgrades_goes_back_and_upgrades_again() {
    there_and_back_and_there_again(Protocol::RamDur).await;
}

/// Its disk is empty, so only the other nodes can keep it out.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "it needs the last release; run e2e/upgrade"]
async fn a_released_node_is_not_admitted_after_the_rise() {
    for protocol in [Protocol::Gmu, Protocol::RamDur] {
        let mut cluster = Cluster::start_under(Rules::of(protocol), Durability::Sync).await;
        let load = Load::start(&cluster).await;
        cluster.end(2, Signal::TERM).await;
        cluster.wipe(2);
        cluster.program = released("gmu");
        cluster.run(2);
        until("the others go on without it", async || cluster.serving() == [0, 1]).await;
        for _ in 0..5 {
            load.progress().await;
            assert_eq!(cluster.serving(), [0, 1]);
        }
        assert!(!cluster.status(2).await.unwrap().ready);
        assert!(protocol == Protocol::RamDur || cluster.log(2).contains("a newer gmu"));
        restart(&mut cluster, &load, 2, GMU.as_ref()).await;
        load.check(&cluster).await;
    }
}

/// The released programs know only strings and flat hashes. They must get a hash as before, and never misread a list.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "it needs the last release; run e2e/upgrade"]
async fn released_programs_read_a_paged_hash_and_refuse_a_list() {
    for protocol in [Protocol::Gmu, Protocol::RamDur] {
        let mut cluster = Cluster::start_under(Rules::of(protocol), Durability::Sync).await;
        cluster.end(OLD_CACHE, Signal::TERM).await;
        cluster.program = released("gmu");
        cluster.run(OLD_CACHE);
        cluster.whole().await;
        let addresses = cluster.links.addresses;
        let [mut new, mut old] = [0, OLD_CACHE].map(|node| Resp::connect(addresses.resp(node)));
        let words = String::from_iter((0..1000).map(|number| format!(" field-{number} {number}")));
        assert_eq!(
            [new.ask(&format!("HSET hash{words}")), new.ask(&format!("RPUSH list{words}"))],
            ["1000", "2000"]
        );

        assert!(old.ask("HGETALL hash") == new.ask("HGETALL hash"));
        assert_eq!([new.ask("HSET hash field-7 new"), old.ask("HGET hash field-7")], ["0", "new"]);
        assert_eq!([old.ask("HSET hash one more"), new.ask("HLEN hash")], ["1", "1001"]);
        assert!(old.ask("GET list").starts_with("TRYAGAIN"));
        assert_eq!(old.ask("DBSIZE"), "2");

        let folder = tempfile::TempDir::new().unwrap();
        let [backup, export] =
            ["backup", "export"].map(|name| folder.path().join(name).display().to_string());
        let run = |program: &Path, args: &[&str]| {
            Command::new(program)
                .args(args)
                .arg(format!("--endpoint={}", addresses.grpc(0)))
                .output()
                .unwrap()
        };
        let assert_refused = |args: &[&str], cause: &str| {
            let ran = run(&released("gmu"), args);
            assert!(!ran.status.success() && String::from_utf8_lossy(&ran.stderr).contains(cause), "{ran:?}");
        };
        assert_refused(&["export"], "holds a list");
        assert_refused(&["backup", &backup], "holds a list");
        assert!(run(GMU.as_ref(), &["backup", &backup]).status.success());
        fs::write(&export, run(GMU.as_ref(), &["export"]).stdout).unwrap();
        assert_refused(&["restore", &backup, "--check"], "it has format 2");
        assert_refused(&["import", &export], "needs a gmu newer than 0.1");
    }
}

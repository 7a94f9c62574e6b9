//! A continuous backup to a folder. One process and one log must last through all the faults.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use humantime::parse_rfc3339;
use serde_json::Value;
use tokio::process::{Child, Command};
use tokio::time::sleep;

use crate::cluster::{Cluster, until};

pub struct Backup {
    program: PathBuf,
    place: PathBuf,
    log: PathBuf,
    process: Child,
}

impl Backup {
    pub async fn start(cluster: &Cluster) -> Self {
        let [place, log] = ["backup", "backup.log"].map(|name| cluster.path(0, "").with_file_name(name));
        let mut command = calling(cluster, &[1, 2, 0], "backup");
        command.arg(&place).arg("--follow").stderr(File::create(&log).unwrap());
        let process = command.spawn().unwrap();
        let mut backup = Self { program: cluster.program.clone(), place, log, process };
        until("the backup has a base", async || backup.checked_log().contains("saved a base")).await;
        backup
    }

    pub fn process_id(&self) -> u32 {
        self.process.id().unwrap()
    }

    /// Waits until the folder has every change up to now.
    pub async fn catch_up(&mut self) {
        let now = SystemTime::now();
        until("the backup has caught up", async || {
            // Each look starts a process.
            sleep(Duration::from_millis(500)).await;
            self.checked_log();
            let mut list = Command::new(&self.program);
            let listing = output(list.arg("restore").arg(&self.place).args(["--list", "--json"])).await;
            let newest: Value = serde_json::from_str(listing.lines().last().unwrap()).unwrap();
            newest["until"].as_str().is_some_and(|until| parse_rfc3339(until).unwrap() >= now)
        })
        .await;
    }

    fn checked_log(&mut self) -> String {
        let (ended, log) = (self.process.try_wait().unwrap(), fs::read_to_string(&self.log).unwrap());
        assert_eq!(ended, None, "the backup has ended: {log}");
        assert!(!log.contains("a new one begins"), "the backup has a gap: {log}");
        log
    }

    /// Restores into `empty`, and compares every key with its type and value. All writes must have ended.
    pub async fn check(mut self, cluster: &Cluster, empty: &Cluster) -> String {
        self.catch_up().await;
        self.process.kill().await.unwrap();
        let began = Instant::now();
        let restored = output(calling(empty, &[0], "restore").arg(&self.place).arg("--json")).await;
        let (took, restored) = (began.elapsed(), serde_json::from_str::<Value>(&restored).unwrap());

        let original = output(&mut calling(cluster, &[0], "export")).await;
        let copy = output(&mut calling(empty, &[0], "export")).await;
        let [original_lines, copied_lines] = [&original, &copy].map(|it| BTreeSet::from_iter(it.lines()));
        let differing = original_lines.symmetric_difference(&copied_lines).take(10);
        let differing = Vec::from_iter(differing.map(|line| format!("{line:.200}")));
        assert!(original == copy, "the restored cluster differs: {differing:#?}");
        format!(
            "backup: a base and {} changes were restored in {took:.0?}, and all {} lines of the exports are equal",
            restored["changes"],
            original_lines.len()
        )
    }
}

/// A command of `gmu` that uses these nodes, in this order.
fn calling(cluster: &Cluster, nodes: &[usize], name: &str) -> Command {
    let endpoints = Vec::from_iter(nodes.iter().map(|&node| cluster.links.addresses.grpc(node).to_string()));
    let mut command = Command::new(&cluster.program);
    command.args([name, "--endpoint", &endpoints.join(",")]).kill_on_drop(true);
    command
}

async fn output(command: &mut Command) -> String {
    let output = command.output().await.unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

//! Node processes that a test starts and ends itself. It plays the operator's part.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use gmu_client::{Client, NodeStatus};
use gmu_intent::{CacheSettings, Durability, Intent, IntentMember, Rules, Summary};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::time::{sleep, timeout};

use crate::links::{Links, MOST_NODES, VNODES};

pub const GMU: &str = env!("CARGO_BIN_EXE_gmu");
/// Only there to end a test that hangs.
const PATIENCE: Duration = Duration::from_secs(120);

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds().await {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        sleep(Duration::from_millis(25)).await;
    }
}

pub struct Cluster {
    pub links: Links,
    /// Its members have no addresses, since each node knows the others by its own.
    pub intent: Intent,
    /// What nodes run from now on.
    pub program: PathBuf,
    processes: BTreeMap<usize, Child>,
    root: TempDir,
}

impl Cluster {
    pub async fn start(durability: Durability) -> Self {
        Self::start_under(Rules::default(), durability).await
    }

    /// Under RAM-DUR it has two vnodes that own keys, and one that only caches.
    pub async fn start_under(rules: Rules, durability: Durability) -> Self {
        Self::start_as(GMU.as_ref(), rules, durability).await
    }

    pub async fn start_as(program: &Path, rules: Rules, durability: Durability) -> Self {
        let intent = Intent {
            eviction: Default::default(),
            rebalance: None,
            cluster: "chaos".to_owned(),
            revision: 0,
            members: Vec::new(),
            replication_factor: 2,
            rules,
            owners: Some(2),
            replace_after: Duration::from_secs(300),
            accept_data_loss: None,
            durability,
            cache: CacheSettings::default(),
            min_copies: None,
            failover_after: None,
            hold_version: false,
        };
        let (links, root) = (Links::new().await, TempDir::new().unwrap());
        let mut cluster = Self { links, intent, program: program.into(), processes: BTreeMap::new(), root };
        cluster.scale(3);
        VNODES.into_iter().filter(|_| rules.is_ram_dur()).for_each(|vnode| cluster.run(vnode));
        cluster.whole().await;
        cluster
    }

    /// New nodes start. Those beyond drain, and keep running.
    pub fn scale(&mut self, nodes: usize) {
        let member = |ordinal| IntentMember {
            name: format!("node-{ordinal}"),
            client_address: Some(self.links.addresses.grpc(ordinal).to_string()),
            draining: ordinal >= nodes,
            ..IntentMember::default()
        };
        let known = self.intent.members.len();
        self.intent.members = (0..nodes.max(known)).map(member).collect();
        self.publish();
        (known..nodes).for_each(|node| self.run(node));
    }

    /// Hands the intent to the nodes.
    pub fn publish(&mut self) {
        self.intent.revision += 1;
        for from in 0..MOST_NODES {
            let mut intent = self.intent.clone();
            for (to, member) in intent.members.iter_mut().enumerate() {
                member.address = self.links.addresses.relay((from, to)).to_string();
            }
            fs::write(self.path(from, ".new"), serde_json::to_vec(&intent).unwrap()).unwrap();
            fs::rename(self.path(from, ".new"), self.path(from, ".json")).unwrap();
        }
    }

    /// Starts a node, unless it runs.
    pub fn run(&mut self, node: usize) {
        let mut command = self.command(node);
        self.processes.entry(node).or_insert_with(|| command.spawn().unwrap());
    }

    pub fn command(&self, node: usize) -> Command {
        let mut command = Command::new(&self.program);
        let at = self.links.addresses;
        if VNODES.contains(&node) {
            let cores = (0..MOST_NODES).map(|core| at.relay((node, core)).to_string());
            command.args(["cache-node", "--join", &Vec::from_iter(cores).join(",")]);
            command.args(self.intent.rules.is_ram_dur().then(|| format!("--vnode={}", at.peer(node))));
        } else {
            command.args(["node", &format!("--peer={}", at.peer(node))]);
            command.arg("--intent").arg(self.path(node, ".json")).arg("--data-dir").arg(self.path(node, ""));
            command.arg("--view-file").arg(self.root.path().join("view.json"));
        }
        command.args(["--end-with-parent", "--name", &format!("node-{node}")]);
        for (flag, address) in [("grpc", at.grpc(node)), ("http", at.http(node)), ("resp", at.resp(node))] {
            command.arg(format!("--{flag}={address}"));
        }
        let log = File::options().create(true).append(true).open(self.path(node, ".log")).unwrap();
        command.stdin(Stdio::piped()).stderr(log);
        command
    }

    pub fn running(&self) -> Vec<usize> {
        self.processes.keys().copied().collect()
    }

    pub fn process_id(&self, node: usize) -> u32 {
        self.processes[&node].id()
    }

    pub fn signal(&self, node: usize, signal: Signal) {
        self.processes.get(&node).inspect(|child| kill_process(Pid::from_child(child), signal).unwrap());
    }

    /// Returns when the process is gone.
    pub async fn end(&mut self, node: usize, signal: Signal) {
        self.signal(node, signal);
        self.signal(node, Signal::CONT);
        if let Some(child) = self.processes.get_mut(&node) {
            until("a node has ended", async || child.try_wait().unwrap().is_some()).await;
        }
        self.processes.remove(&node);
    }

    pub fn wipe(&self, node: usize) {
        fs::remove_dir_all(self.path(node, "")).unwrap();
    }

    /// Flips a bit in the middle of what each of the store's files holds.
    pub fn damage(&self, node: usize) {
        let mut paths = vec![self.path(node, if self.intent.rules.is_ram_dur() { "/core" } else { "/log" })];
        while let Some(path) = paths.pop() {
            if path.is_dir() {
                paths.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
            } else if let mut bytes = fs::read(&path).unwrap()
                && let Some(last) = bytes.iter().rposition(|&byte| byte != 0).filter(|&last| last > 1000)
            {
                bytes[last / 2] ^= 1;
                fs::write(path, bytes).unwrap();
            }
        }
    }

    /// No view can be stored while the result is held.
    pub fn block_view_store(&self) -> Option<File> {
        File::create(self.root.path().join("view.lock")).ok().filter(|file| file.try_lock().is_ok())
    }

    /// A new session that uses these nodes, in this order.
    pub async fn client(&self, nodes: &[usize]) -> Client {
        let endpoints = nodes.iter().map(|&node| self.links.addresses.grpc(node).to_string());
        Client::connect(endpoints).await.unwrap()
    }

    /// The members of the stored view.
    pub fn serving(&self) -> Vec<usize> {
        let members = self.summary().members.into_iter().enumerate();
        members.filter(|(_, member)| member.serving).map(|(node, _)| node).collect()
    }

    /// Waits until every node is ready in the stored view, and every copy is where the intent wants it.
    pub async fn whole(&mut self) {
        until("the cluster is whole", async || {
            for (node, child) in &mut self.processes {
                assert_eq!(child.try_wait().unwrap(), None, "node {node} ended by itself");
            }
            let summary = self.summary();
            let statuses = futures::future::join_all(self.processes.keys().map(|&node| self.status(node)));
            let agrees = |status: NodeStatus| {
                // A node of the first release does not tell the version.
                let cluster_version = summary.cluster_version;
                status.ready && status.view.is_some_and(|view| Summary { cluster_version, ..view } == summary)
            };
            (summary.revision, summary.moving, summary.under_replicated) == (self.intent.revision, 0, 0)
                && summary
                    .members
                    .iter()
                    .zip(&self.intent.members)
                    .all(|(member, wanted)| member.serving && (member.partitions == 0) == wanted.draining)
                && statuses.await.into_iter().all(|status| status.is_some_and(agrees))
        })
        .await;
    }

    pub async fn status(&self, node: usize) -> Option<NodeStatus> {
        let endpoint = self.links.addresses.grpc(node).to_string();
        let status = async { Client::connect([endpoint]).await?.status().await };
        timeout(Duration::from_secs(2), status).await.ok()?.ok()
    }

    pub fn log(&self, node: usize) -> String {
        fs::read_to_string(self.path(node, ".log")).unwrap()
    }

    pub fn summary(&self) -> Summary {
        let Ok(text) = fs::read(self.root.path().join("view.json")) else { return Summary::default() };
        serde_json::from_value(serde_json::from_slice::<serde_json::Value>(&text).unwrap()["summary"].take())
            .unwrap()
    }

    pub fn path(&self, node: usize, suffix: &str) -> PathBuf {
        self.root.path().join(format!("node-{node}{suffix}"))
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for child in self.processes.values_mut() {
            let _ = child.kill().and_then(|()| child.wait());
        }
        if std::thread::panicking() {
            self.root.disable_cleanup(true);
            eprintln!("the nodes' logs and data are in {}\n{:?}", self.root.path().display(), self.summary());
        }
    }
}

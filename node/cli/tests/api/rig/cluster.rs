//! A `gmu dev` on free ports, which ends with the test.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus},
    thread,
};

use gmu_client::Client;
use gmu_proto::v1::store_client::StoreClient;
use rustix::process::{Pid, Signal, kill_process};
use serde::Deserialize;
use serde_json::Value;
use tempfile::TempDir;
use tonic::transport::Channel;

use super::{Http, PATIENCE, Ran, eventually, gmu, resp::Resp, run, until};

pub struct Cluster {
    dev: Child,
    root: TempDir,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Node {
    pub name: String,
    pub pid: u32,
    pub running: bool,
    pub grpc: String,
    pub http: Http,
    pub resp: String,
}

impl Cluster {
    /// Returns when every node is ready.
    pub fn start(flags: &[&str]) -> Self {
        Self::start_as(gmu(), flags)
    }

    /// The nodes inherit the command's environment.
    pub fn start_as(dev: Command, flags: &[&str]) -> Self {
        Self::start_in(TempDir::new().unwrap(), dev, flags)
    }

    /// Resumes the cluster whose folder is in an archive.
    pub fn unpack(archive: &Path, flags: &[&str]) -> Self {
        let root = TempDir::new().unwrap();
        let folder = root.path().join("data");
        fs::create_dir(&folder).unwrap();
        unpack_into(archive, &folder);
        Self::start_in(root, gmu(), flags)
    }

    fn start_in(root: TempDir, dev: Command, flags: &[&str]) -> Self {
        let mut cluster = Self { dev: spawn(dev, &root, &[flags, &["--base-port", "0"]].concat()), root };
        cluster.wait_for_banner();
        cluster
    }

    pub fn single() -> Self {
        Self::start(&["--nodes", "1"])
    }

    /// Ends `gmu dev`, but keeps its folder.
    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        eventually("gmu dev has ended", || self.dev.try_wait().unwrap())
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.dev), signal).unwrap();
    }

    pub fn resume(&mut self, flags: &[&str]) {
        self.dev = spawn(gmu(), &self.root, flags);
        self.wait_for_banner();
    }

    pub fn folder(&self) -> PathBuf {
        self.root.path().join("data")
    }

    pub fn file(&self, name: &str) -> Value {
        serde_json::from_slice(&fs::read(self.folder().join(name)).unwrap()).unwrap()
    }

    /// All that `gmu dev` has printed.
    pub fn output(&self) -> String {
        fs::read_to_string(self.root.path().join("output")).unwrap()
    }

    pub fn nodes(&self) -> Vec<Node> {
        serde_json::from_value(self.file("cluster.json")["nodes"].take()).unwrap()
    }

    pub fn node(&self, ordinal: usize) -> Node {
        self.nodes().swap_remove(ordinal)
    }

    /// Runs `gmu dev ARGS` on this cluster's folder.
    pub fn dev(&self, args: &[&str]) -> Ran {
        run(gmu().arg("dev").args(args).arg("--data-dir").arg(self.folder()), b"")
    }

    /// A client that knows every node.
    pub async fn client(&self) -> Client {
        Client::connect(self.nodes().iter().map(|node| &node.grpc)).await.unwrap().with_timeout(PATIENCE)
    }

    /// Waits until every node is ready and every partition has all its copies.
    pub fn wait_until_whole(&self) {
        until("the cluster is whole", || {
            self.nodes().iter().all(|node| {
                node.http.try_get("/v1/status").map(|reply| reply.json()).is_some_and(|status| {
                    status["ready"] == true
                        && status["view"]["underReplicated"] == 0
                        && status["view"]["moving"] == 0
                })
            })
        });
    }

    fn wait_for_banner(&mut self) {
        until("gmu dev is ready", || {
            assert_eq!(self.dev.try_wait().unwrap(), None, "gmu dev ended");
            self.output().contains("Ctrl-C")
        });
        self.wait_until_whole();
    }

    fn print_logs(&self) {
        eprintln!("--- gmu dev\n{}", self.output());
        let files = fs::read_dir(self.folder()).into_iter().flatten().flatten().map(|entry| entry.path());
        for log in files.filter(|path| path.extension().is_some_and(|extension| extension == "log")) {
            let text = fs::read_to_string(&log).unwrap_or_default();
            let lines: Vec<_> = text.lines().collect();
            eprintln!("--- {}\n{}", log.display(), lines[lines.len().saturating_sub(30)..].join("\n"));
        }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if thread::panicking() {
            self.print_logs();
        }
        if let Ok(None) = self.dev.try_wait() {
            let _ = kill_process(Pid::from_child(&self.dev), Signal::INT);
            let _ = kill_process(Pid::from_child(&self.dev), Signal::CONT);
            let _ = self.dev.wait();
        }
    }
}

pub fn unpack(archive: &Path) -> TempDir {
    let folder = TempDir::new().unwrap();
    unpack_into(archive, folder.path());
    folder
}

fn unpack_into(archive: &Path, folder: &Path) {
    let unpacked = Command::new("tar").arg("-xzf").arg(archive).current_dir(folder).status();
    assert!(unpacked.expect("install tar").success());
}

fn spawn(mut dev: Command, root: &TempDir, flags: &[&str]) -> Child {
    let output = File::create(root.path().join("output")).unwrap();
    dev.args(["dev", "--data-dir"]).arg(root.path().join("data")).args(flags);
    dev.stdout(output.try_clone().unwrap()).stderr(output).spawn().unwrap()
}

impl Node {
    /// A process that is told to stop can still answer until each of its threads has been scheduled.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid as i32).unwrap(), signal).unwrap();
        let threads = || fs::read_dir(format!("/proc/{}/task", self.pid)).into_iter().flatten().flatten();
        let runs = |thread: fs::DirEntry| {
            fs::read_to_string(thread.path().join("stat")).is_ok_and(|it| !it.contains(") T "))
        };
        until("the node has stopped", || signal != Signal::STOP || !threads().any(runs));
    }

    /// `gmu ARGS`, aimed at this node.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = gmu();
        command.args(args).args(["--endpoint", &self.grpc]);
        command
    }

    pub fn gmu(&self, args: &[&str]) -> Ran {
        run(&mut self.command(args), b"")
    }

    pub async fn client(&self) -> Client {
        Client::connect([&self.grpc]).await.unwrap().with_timeout(PATIENCE)
    }

    pub fn resp(&self) -> Resp {
        Resp::connect(&self.resp)
    }

    pub async fn channel(&self) -> Channel {
        Channel::from_shared(format!("http://{}", self.grpc)).unwrap().connect().await.unwrap()
    }

    /// The generated client, which checks and retries nothing.
    pub async fn stub(&self) -> StoreClient<Channel> {
        StoreClient::new(self.channel().await).max_decoding_message_size(usize::MAX)
    }
}

/// An orphan that has ended stays a zombie if the system's first process does not reap it.
pub fn is_alive(pid: u32) -> bool {
    match fs::read_to_string(format!("/proc/{pid}/stat")) {
        Ok(stat) => !stat.contains(") Z "),
        Err(_) => rustix::process::test_kill_process(Pid::from_raw(pid as i32).unwrap()).is_ok(),
    }
}

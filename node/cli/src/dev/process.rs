//! One node of a local cluster, and its process.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    net::SocketAddr,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use futures::future::join_all;
use gmu_client::Client;
use gmu_intent::Role;
use rustix::process::{Pid, Signal, kill_process};
use serde::{Deserialize, Serialize};

use super::{
    folder::{Folder, INTENT, VIEW},
    ports::Ports,
    settings::Settings,
};

const STATUS_TIMEOUT: Duration = Duration::from_millis(500);
const LOG_TAIL_BYTES: u64 = 4096;

/// `cluster.json`.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Cluster {
    pub nodes: Vec<Listing>,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Listing {
    pub name: String,
    pub role: Role,
    /// Its last process, if it is not running.
    pid: u32,
    running: bool,
    pub grpc: SocketAddr,
    pub http: SocketAddr,
    pub resp: SocketAddr,
}

pub struct Node {
    pub name: String,
    pub ports: Ports,
    role: Role,
    /// When to start it. Unset while it runs, and if it stays down.
    pub start_at: Option<Instant>,
    /// When it was asked to end for good.
    pub retired_at: Option<Instant>,
    child: Option<Child>,
    pid: u32,
}

impl Node {
    pub fn new(role: Role, ordinal: usize, ports: Ports) -> Self {
        Self {
            name: if role == Role::Storage { name_of(ordinal) } else { format!("cache-{ordinal}") },
            role,
            ports,
            start_at: Some(Instant::now()),
            retired_at: None,
            child: None,
            pid: 0,
        }
    }

    /// Call it on the main thread: Linux tells a node that its parent has died when that thread ends.
    pub fn start(
        &mut self,
        program: &Path,
        folder: &Folder,
        settings: &Settings,
        endpoints: &str,
    ) -> Result<()> {
        let log = self.log_path(folder);
        let log = File::options()
            .create(true)
            .append(true)
            .open(&log)
            .with_context(|| format!("cannot write {}", log.display()))?;
        let mut command = Command::new(program);
        if self.role == Role::Storage {
            command.args(["node", "--peer", &self.ports.peer().to_string()]);
            for (flag, file) in [("--intent", INTENT), ("--view-file", VIEW), ("--data-dir", &self.name)] {
                command.arg(flag).arg(folder.join(file));
            }
        } else {
            command.args(["cache-node", "--join", endpoints]);
            command.args(settings.rules.is_ram_dur().then(|| format!("--vnode={}", self.ports.peer())));
        }
        command.args(["--end-with-parent", "--name", &self.name]);
        for (flag, address) in
            [("grpc", self.ports.grpc()), ("http", self.ports.http()), ("resp", self.ports.resp())]
        {
            command.arg(format!("--{flag}={address}"));
        }
        command.args(settings.memory_limit_bytes.map(|bytes| format!("--memory-limit={bytes}")));
        // In a group of its own, a node gets Ctrl-C only from the supervisor, which then expects its end.
        command.stdin(Stdio::piped()).stdout(log.try_clone()?).stderr(log).process_group(0);
        let child = command.spawn().with_context(|| format!("cannot start {}", program.display()))?;
        (self.pid, self.child, self.start_at) = (child.id(), Some(child), None);
        Ok(())
    }

    pub fn is_running(&self) -> bool {
        self.child.is_some()
    }

    /// Says once how the process ended.
    pub fn reap(&mut self) -> Option<ExitStatus> {
        let status = self.child.as_mut()?.try_wait().ok()??;
        self.child = None;
        Some(status)
    }

    pub fn signal(&self, signal: Signal) {
        if let Some(child) = &self.child {
            // A child keeps its id until it is reaped, so this can only fail if it has already ended.
            let _ = kill_process(Pid::from_child(child), signal);
        }
    }

    pub fn listing(&self) -> Listing {
        Listing {
            name: self.name.clone(),
            role: self.role,
            pid: self.pid,
            running: self.is_running(),
            grpc: self.ports.grpc(),
            http: self.ports.http(),
            resp: self.ports.resp(),
        }
    }

    pub fn log_path(&self, folder: &Folder) -> PathBuf {
        folder.join(&format!("{}.log", self.name))
    }

    /// The end of the log, which says why a node gave up.
    pub fn last_log_line(&self, folder: &Folder) -> io::Result<String> {
        let (mut log, mut tail) = (File::open(self.log_path(folder))?, Vec::new());
        log.seek(SeekFrom::Start(log.metadata()?.len().saturating_sub(LOG_TAIL_BYTES)))?;
        log.read_to_end(&mut tail)?;
        let tail = String::from_utf8_lossy(&tail);
        Ok(tail.lines().last().unwrap_or_default().trim_start_matches("gmu: ").to_owned())
    }
}

pub fn name_of(ordinal: usize) -> String {
    format!("node-{ordinal}")
}

/// Says what the first node that is not ready is doing.
pub async fn first_not_ready(nodes: Vec<Listing>) -> Option<String> {
    let ask = |node: Listing| async move {
        let status = async { Client::connect([node.grpc.to_string()]).await?.status().await };
        match tokio::time::timeout(STATUS_TIMEOUT, status).await {
            Ok(Ok(status)) => (!status.ready).then(|| format!("waiting for {}: {}", node.name, status.state)),
            _ => Some(format!("waiting for {} to answer", node.name)),
        }
    };
    join_all(nodes.into_iter().map(ask)).await.into_iter().flatten().next()
}

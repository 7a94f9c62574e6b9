//! Keeps the wished-for nodes running, and the intent in step with them.

use std::{
    env,
    ops::Range,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use gmu_intent::{Intent, IntentMember, MAX_MEMBERS, Role};
use humantime::format_duration;
use rustix::process::Signal;
use tokio::time::sleep;

use super::{
    POLL_EVERY,
    folder::{CLUSTER, Folder, INTENT, SETTINGS, VIEW, WISH},
    ports::Ports,
    process::{Cluster, Listing, Node, name_of},
    settings::{DEFAULT_NODES, Flags, Settings},
};
use crate::output::{counted, note};

const REPLACE_AFTER: Duration = Duration::from_secs(300);
/// How long a node may take to end before it is killed.
const STOP_TIMEOUT: Duration = Duration::from_secs(15);

pub struct Supervisor {
    pub folder: Folder,
    pub settings: Settings,
    program: PathBuf,
    /// The nodes below this ordinal should run. The others drain.
    wish: usize,
    /// By ordinal. A member is known by its place in the intent, so only the last may leave.
    nodes: Vec<Node>,
    caches: Vec<Node>,
    /// What the two files hold.
    intent: Option<Intent>,
    cluster: Cluster,
    has_started: bool,
}

impl Supervisor {
    /// Takes up what the folder holds. Nothing in it changes until the flags and ports have been accepted.
    pub fn new(folder: Folder, flags: &Flags) -> Result<Self> {
        let wish = flags.nodes.or(folder.read(WISH)?).unwrap_or(DEFAULT_NODES);
        let stored = folder.read(SETTINGS)?;
        let is_resumed = stored.is_some();
        let settings = Settings::resolve(flags, stored, wish)?;
        let intent: Option<Intent> = folder.read(INTENT)?;
        let members = intent.as_ref().map_or(0, |intent| intent.members.len());
        let nodes = new_nodes(&settings, 0..if settings.is_durable() { wish.max(members) } else { wish })?;
        // Their ports follow those of the most storage nodes that there can be.
        let cache = |number| {
            Ok(Node::new(Role::Cache, number, Ports::claim(settings.base_port, MAX_MEMBERS + number)?))
        };
        let caches = (0..settings.cache_nodes).map(cache).collect::<Result<_>>()?;
        if is_resumed && !settings.is_durable() {
            // The keys ended with the last run. Its view would make the nodes report them as lost.
            folder.remove(VIEW)?;
        }
        folder.remove(CLUSTER)?;
        folder.write(WISH, &wish)?;
        folder.write(SETTINGS, &settings)?;
        let program = env::current_exe().context("cannot find the gmu program")?;
        Ok(Self {
            folder,
            settings,
            program,
            wish,
            nodes,
            caches,
            intent,
            cluster: Cluster::default(),
            has_started: false,
        })
    }

    /// The nodes that are meant to stay.
    pub fn wanted(&self) -> Vec<Listing> {
        self.nodes[..self.wish].iter().chain(&self.caches).map(Node::listing).collect()
    }

    /// From now on a node that gives up is restarted, instead of ending the cluster.
    pub fn mark_started(&mut self) {
        self.has_started = true;
    }

    pub fn step(&mut self) -> Result<()> {
        self.reap()?;
        self.follow_wish()?;
        self.write_intent()?;
        self.retire_drained()?;
        self.start_due()?;
        self.write_cluster()
    }

    pub async fn stop(&mut self) {
        let deadline = Instant::now() + STOP_TIMEOUT;
        for node in self.nodes.iter().chain(&self.caches) {
            node.signal(Signal::INT);
            node.signal(Signal::CONT);
        }
        while self.nodes.iter().chain(&self.caches).any(Node::is_running) {
            sleep(POLL_EVERY).await;
            for node in self.nodes.iter_mut().chain(&mut self.caches) {
                if node.reap().is_none() && Instant::now() > deadline {
                    node.signal(Signal::KILL);
                }
            }
        }
        if let Err(cause) = self.folder.remove(CLUSTER) {
            note(format_args!("{cause:#}"));
        }
    }

    fn reap(&mut self) -> Result<()> {
        for node in self.nodes.iter_mut().chain(&mut self.caches) {
            let Some(status) = node.reap().filter(|_| node.retired_at.is_none()) else { continue };
            let gave_up = status.code().is_some_and(|code| code != 0);
            let cause = if gave_up { node.last_log_line(&self.folder).ok() } else { None };
            let cause = cause.unwrap_or_else(|| status.to_string());
            if gave_up && !self.has_started {
                bail!("{} cannot start: {cause}", node.name);
            }
            let delay = self.settings.restart_delay;
            node.start_at = delay.and_then(|delay| Instant::now().checked_add(delay));
            let next = delay
                .map_or("stays down".to_owned(), |delay| format!("restarts in {}", format_duration(delay)));
            note(format_args!("{} ended ({cause}) and {next}", node.name));
        }
        Ok(())
    }

    /// A wish that cannot be met is taken back, which `gmu dev scale` notices.
    fn follow_wish(&mut self) -> Result<()> {
        let wish = self.folder.read(WISH).map(|wish| wish.unwrap_or(self.wish));
        if let Err(cause) = wish.and_then(|wish| self.take_up(wish)) {
            note(format_args!("cannot scale: {cause:#}"));
            self.folder.write(WISH, &self.wish)?;
        }
        Ok(())
    }

    fn take_up(&mut self, wish: usize) -> Result<()> {
        self.settings.check_nodes(wish)?;
        if self.nodes.last().is_some_and(|last| last.retired_at.is_some()) {
            // Nothing is added behind a node that is leaving. The wish is read again when it has left.
            return Ok(());
        }
        self.nodes.extend(new_nodes(&self.settings, self.nodes.len()..wish)?);
        if wish != self.wish {
            note(format_args!("scaling to {}", counted(wish as u64, "node")));
            self.wish = wish;
        }
        Ok(())
    }

    fn write_intent(&mut self) -> Result<()> {
        let member = |(ordinal, node): (usize, &Node)| IntentMember {
            name: node.name.clone(),
            address: node.ports.peer().to_string(),
            client_address: Some(node.ports.grpc().to_string()),
            zone: None,
            draining: ordinal >= self.wish,
        };
        let members: Vec<_> = self.nodes.iter().enumerate().map(member).collect();
        let Settings { rules, owners, durability, cache, min_copies, failover_after, hold_version, .. } =
            self.settings;
        let replication_factor = self.settings.copies(self.wish);
        let mut intent = Intent {
            cluster: "dev".to_owned(),
            revision: 1,
            members,
            replication_factor,
            rules,
            owners,
            replace_after: REPLACE_AFTER,
            accept_data_loss: self.intent.as_ref().and_then(|old| old.accept_data_loss),
            durability,
            cache,
            min_copies,
            failover_after,
            hold_version,
            eviction: self.settings.eviction,
            rebalance: self.settings.rebalance_connections.then_some(gmu_intent::Rebalance::All),
        };
        if let Some(old) = &self.intent {
            intent.revision = old.revision + u64::from(intent.needs_revision_after(old));
        }
        if self.intent.as_ref() != Some(&intent) {
            self.folder.write(INTENT, &intent)?;
            self.intent = Some(intent);
        }
        Ok(())
    }

    /// A node's folder goes before its place in the intent, so that no later node can inherit it.
    fn retire_drained(&mut self) -> Result<()> {
        let is_due = self.nodes.len() > self.wish && self.is_last_drained();
        let last = self.nodes.last_mut().expect("a cluster has a node");
        match last.retired_at {
            None if is_due => {
                last.signal(Signal::TERM);
                (last.start_at, last.retired_at) = (None, Some(Instant::now()));
            }
            Some(_) if !last.is_running() => {
                self.folder.remove(&last.name)?;
                note(format_args!("{} has left", last.name));
                self.nodes.pop();
                self.write_intent()?;
            }
            Some(at) if at.elapsed() > STOP_TIMEOUT => last.signal(Signal::KILL),
            _ => {}
        }
        Ok(())
    }

    fn is_last_drained(&self) -> bool {
        let (Some(intent), Some(summary)) = (&self.intent, self.folder.summary()) else { return false };
        let name = name_of(self.nodes.len() - 1);
        let last = summary.members.iter().find(|member| member.name == name);
        summary.revision == intent.revision
            && last.is_none_or(|last| last.partitions + last.target_partitions == 0)
    }

    fn start_due(&mut self) -> Result<()> {
        let now = Instant::now();
        let endpoints: Vec<_> =
            self.nodes[..self.wish].iter().map(|node| node.ports.peer().to_string()).collect();
        let mut due = self
            .nodes
            .iter_mut()
            .chain(&mut self.caches)
            .filter(|node| node.start_at.is_some_and(|at| at <= now));
        due.try_for_each(|node| node.start(&self.program, &self.folder, &self.settings, &endpoints.join(",")))
    }

    fn write_cluster(&mut self) -> Result<()> {
        let cluster = Cluster { nodes: self.nodes.iter().chain(&self.caches).map(Node::listing).collect() };
        if cluster != self.cluster {
            self.folder.write(CLUSTER, &cluster)?;
            self.cluster = cluster;
        }
        Ok(())
    }
}

fn new_nodes(settings: &Settings, ordinals: Range<usize>) -> Result<Vec<Node>> {
    ordinals
        .map(|ordinal| Ok(Node::new(Role::Storage, ordinal, Ports::claim(settings.base_port, ordinal)?)))
        .collect()
}

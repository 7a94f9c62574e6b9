//! The cluster of a run.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use gmu_client::Client;
use gmu_engine::node::{NodeId, View};
use gmu_engine::{Freshness, Host, Key, Session};
use gmu_intent::{CacheSettings, Intent, IntentMember, LinkMode, NodeStatus, Rules};
use gmu_server::{Counts, Embedded, Handle, Latency, embed, embed_vnode};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use crate::site::{Site, client_level};
use crate::{Shape, page_cache};

const READY_WITHIN: Duration = Duration::from_secs(60);
const CLIENT_CACHE_BYTES: u64 = 256 << 20;

pub struct Cluster {
    /// For each home, the site at which its drivers run.
    pub sites: Vec<Site>,
    /// For each home, a tag that places keys there.
    pub tags: Vec<String>,
    pub status: NodeStatus,
    handles: Vec<Handle>,
    own: Option<Own>,
}

/// What the nodes start with, when the benchmark runs them in its own process.
struct Own {
    folder: TempDir,
    latency: Option<Latency>,
    fatal: mpsc::UnboundedSender<anyhow::Error>,
}

impl Own {
    fn node(&self, name: String, peers: TcpListener, memory_limit_bytes: Option<u64>) -> Embedded<'_> {
        let (folder, latency, fatal) = (self.folder.path(), self.latency.clone(), self.fatal.clone());
        Embedded { name, folder, peers, latency, memory_limit_bytes, fatal }
    }

    async fn vnode(&self, number: usize) -> Result<Handle> {
        embed_vnode(self.node(format!("vnode-{number}"), TcpListener::bind("127.0.0.1:0").await?, None))
    }
}

impl Cluster {
    pub async fn start(shape: Shape, memory_limit_bytes: Option<u64>) -> Result<Self> {
        let folder = TempDir::with_prefix("gmu-bench-").context("cannot make a temporary folder")?;
        let (mut listeners, mut members) = (Vec::new(), Vec::new());
        for ordinal in 0..shape.nodes {
            let listener = TcpListener::bind("127.0.0.1:0").await?;
            let (name, address) = (format!("node-{ordinal}"), listener.local_addr()?.to_string());
            listeners.push((name.clone(), listener));
            members.push(IntentMember { name, address, ..IntentMember::default() });
        }
        let intent = Intent {
            cluster: "bench".to_owned(),
            revision: 1,
            members,
            replication_factor: shape.replication_factor,
            rules: shape.rules,
            owners: Some(shape.vnodes),
            replace_after: Duration::from_secs(3600),
            accept_data_loss: None,
            durability: shape.durability,
            cache: CacheSettings {
                strategy: shape.strategy,
                leases: shape.leases,
                ..CacheSettings::default()
            },
            ..Intent::default()
        };
        std::fs::write(folder.path().join("intent.json"), serde_json::to_vec(&intent)?)?;

        let latency = (!shape.rtt.is_zero()).then(|| Latency::new(shape.rtt));
        let ((fatal, mut failed), mut handles) = (mpsc::unbounded_channel(), Vec::new());
        let own = Own { folder, latency, fatal };
        for (name, peers) in listeners {
            handles.push(embed(own.node(name, peers, memory_limit_bytes)).await?);
        }
        for number in 0..shape.vnodes {
            handles.push(own.vnode(number).await?);
        }
        tokio::select! {
            formed = until(|| handles.iter().all(Handle::is_ready) && handles[0].status().view.is_some()) => formed.context("the nodes did not form a cluster")?,
            Some(error) = failed.recv() => return Err(error),
        }
        let (homes, tags) = homes(&shape, &handles)?;
        let sites =
            homes.iter().map(|&node| Site::Inside(handles[node].clone(), Session::default())).collect();
        Ok(Self { sites, tags, status: handles[0].status(), handles, own: Some(own) })
    }

    /// Starts a cache-only vnode, and returns when it is ready.
    pub async fn add_vnode(&self) -> Result<Handle> {
        let own = self.own.as_ref().filter(|_| self.rules().is_ram_dur());
        let vnode = own
            .context("only a RamDur cluster of its own can add a vnode")?
            .vnode(self.handles.len())
            .await?;
        until(|| vnode.is_ready()).await.context("the new vnode did not join").map(|()| vnode)
    }

    pub async fn join(
        endpoints: &[String],
        access: &gmu_client::Access,
        freshness: Freshness,
    ) -> Result<Self> {
        let client = Client::connect_with(endpoints, access)
            .await?
            .with_freshness(client_level(freshness))
            .with_cache(CLIENT_CACHE_BYTES);
        let status = client.status().await?;
        let is_ram_dur = status.view.as_ref().is_some_and(|view| view.rules.is_ram_dur());
        let is_ready = || is_ram_dur || client.cache_status().is_some_and(|cache| cache.ready);
        until(is_ready).await.context("the client's cache cannot subscribe to the nodes")?;
        let homes = status.view.as_ref().map_or(1, |view| view.members.len());
        let (sites, tags) =
            (vec![Site::Outside(client); homes], (0..homes).map(|home| format!("home{home}")).collect());
        Ok(Self { sites, tags, status, handles: Vec::new(), own: None })
    }

    pub fn rules(&self) -> Rules {
        self.status.view.as_ref().map(|view| view.rules).unwrap_or_default()
    }

    pub async fn drop_page_cache(&self) -> Result<()> {
        let Some(folder) = self.own.as_ref().map(|own| own.folder.path().to_owned()) else { return Ok(()) };
        Ok(tokio::task::spawn_blocking(move || page_cache::drop_under(&folder)).await?)
    }

    pub fn is_own(&self) -> bool {
        self.own.is_some()
    }

    pub fn vnodes(&self) -> usize {
        self.handles.len().saturating_sub(self.nodes())
    }

    pub fn nodes(&self) -> usize {
        self.status.view.as_ref().map_or(1, |view| view.members.len())
    }

    /// The sum over all nodes. For a client, its cache's reads.
    pub fn counts(&self) -> Counts {
        let mut sum = Counts::default();
        for counts in self.handles.iter().map(|handle| handle.services().metrics.counts()) {
            sum.reads = std::array::from_fn(|source| sum.reads[source] + counts.reads[source]);
            sum.sent_bytes = std::array::from_fn(|kind| sum.sent_bytes[kind] + counts.sent_bytes[kind]);
        }
        if let Site::Outside(client) = &self.sites[0] {
            sum.reads = client.cache_status().map_or([0; 3], |cache| [0, cache.hits, cache.misses]);
        }
        sum
    }

    /// The intervals of the links that are not quiet.
    pub fn link_intervals(&self) -> Vec<Duration> {
        let links = self.handles.iter().flat_map(|handle| handle.status().links);
        links.filter(|link| link.mode != LinkMode::Quiet).filter_map(|link| link.interval).collect()
    }

    pub async fn close(&self) -> Result<()> {
        futures::future::try_join_all(self.handles.iter().map(Handle::close)).await.map(drop)
    }
}

async fn until(holds: impl Fn() -> bool) -> Result<()> {
    let wait = async {
        while !holds() {
            sleep(Duration::from_millis(10)).await;
        }
    };
    Ok(timeout(READY_WITHIN, wait).await?)
}

/// For each home, its node and its tag.
fn homes(shape: &Shape, handles: &[Handle]) -> Result<(Vec<usize>, Vec<String>)> {
    if shape.rules.is_ram_dur() {
        let homes = if shape.vnodes == 0 { 0..shape.nodes } else { shape.nodes..handles.len() };
        return Ok(homes.map(|node| (node, format!("home{node}"))).unzip());
    }
    // Nodes with adjacent ordinals tend to share partitions, and a neighbour's keys should be remote.
    let copies = shape.replication_factor;
    let ring = Vec::from_iter((0..copies).flat_map(|first| (first..shape.nodes).step_by(copies)));
    let tags = tags(handles[0].reader().context("a ready node has a view")?.view(), &ring)?;
    Ok((ring, tags))
}

/// Each home's keys are on its node. Where it can be, they are on neither node beside it, and no node gets
/// more homes than another.
fn tags(view: &View, ring: &[usize]) -> Result<Vec<String>> {
    let nodes: Vec<NodeId> = ring.iter().copied().filter_map(NodeId::new).collect();
    let (mut tags, mut homes_on) = (Vec::new(), vec![0; nodes.len()]);
    for (home, &node) in nodes.iter().enumerate() {
        let [before, after] = [nodes.len() - 1, 1].map(|step| nodes[(home + step) % nodes.len()]);
        let candidates = (0..2000).map(|number| format!("home{home}-{number}")).filter_map(|tag| {
            let holders = view.holders(Key::new(tag.as_bytes()).ok()?.partition());
            let others = holders
                .iter()
                .filter(|&other| other != node)
                .map(|other| homes_on[other.index()])
                .sum::<usize>();
            holders.contains(node).then_some((
                (holders.contains(before), holders.contains(after), others),
                holders,
                tag,
            ))
        });
        let Some((_, holders, tag)) = candidates.min_by_key(|(cost, ..)| *cost) else {
            bail!("node {home} holds nothing")
        };
        holders.iter().filter(|&other| other != node).for_each(|other| homes_on[other.index()] += 1);
        tags.push(tag);
    }
    Ok(tags)
}

//! Loads a storage node, and starts its tasks.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use gmu_cluster::view_store::ViewStore;
use gmu_cluster::{intent, view_store};
use gmu_engine::node::{DiskId, Node, NodeId, Recovered, RunId};
use gmu_host::{Handle, Services};
use gmu_intent::{Durability, Intent, Protocol, Rules};
use gmu_ram_dur::CoreConfig;
use gmu_runtime::clock;
use gmu_storage::Owner;
use tokio::net::TcpListener;
use tokio::runtime;
use tokio::runtime::Runtime;
use tokio::sync::mpsc;
use tokio::time::sleep;

use crate::backends::StorageNode;
use crate::background::{INTENT_POLL, evict, follow_intent, reap, repack, tick};
use crate::driver::{Driver, DriverSlot, Outlets, Queues};
use crate::links::{Latency, Links};
use crate::{concerns, peer_port, sweeper, threads};

pub struct Start {
    pub intent: PathBuf,
    pub data_dir: PathBuf,
    pub view_store: ViewStore,
    pub peers: TcpListener,
    pub latency: Option<Latency>,
    /// Several nodes share this process and its threads, so this one starts none for its links.
    pub is_embedded: bool,
    /// Gets the engine's driver, unless the protocol is RAM-DUR.
    pub driver: DriverSlot,
    pub fatal: mpsc::UnboundedSender<anyhow::Error>,
}

pub async fn start(config: Start, handle: &Handle) -> anyhow::Result<()> {
    let ((me, intent), path) = (find_self(&config.intent, handle).await?, config.intent.clone());
    let owner = Owner { cluster: intent.cluster.clone(), node: handle.services().name.clone() };
    let driver = config.driver.clone();
    if intent.rules.is_ram_dur() {
        let Start { data_dir, view_store, peers, latency, fatal, .. } = config;
        let (ordinal, added_round_trip) = (me.index(), latency.map(|latency| latency.round_trip()));
        let core = CoreConfig { ordinal, data_dir, owner, view_store, peers, added_round_trip, fatal };
        gmu_ram_dur::start_core(core, handle).await?;
    } else {
        start_driver(config, (me, intent), owner, handle).await?;
    }
    tokio::spawn(sweeper::run(handle.clone()));
    tokio::spawn(follow_intent(path, handle.clone(), driver));
    Ok(())
}

/// A vnode has an empty intent until the leader sends it one.
pub fn start_vnode(
    services: Services,
    cores: Vec<String>,
    peers: TcpListener,
    latency: Option<Latency>,
    fatal: mpsc::UnboundedSender<anyhow::Error>,
) -> anyhow::Result<Handle> {
    let handle = Handle::new(services, Intent { rules: Rules::of(Protocol::RamDur), ..Intent::default() });
    gmu_ram_dur::start_vnode(cores, peers, latency.map(|latency| latency.round_trip()), fatal, &handle)?;
    Ok(handle)
}

async fn start_driver(
    config: Start,
    (me, intent): (NodeId, Intent),
    owner: Owner,
    handle: &Handle,
) -> anyhow::Result<()> {
    let began = Instant::now();
    let (recovered, disk) = if intent.durability == Durability::None {
        (Recovered::blank(DiskId(clock::random_id())), None)
    } else {
        let folder = config.data_dir.clone();
        let (recovered, disk) =
            tokio::task::spawn_blocking(move || gmu_storage::open(&folder, &owner)).await??;
        (recovered, Some(disk))
    };
    tracing::info!(
        node = handle.services().name,
        cluster = intent.cluster,
        keys = recovered.store.usage().keys,
        load_ms = began.elapsed().as_millis() as u64,
        "loaded"
    );

    let cluster = if config.is_embedded { runtime::Handle::current() } else { cluster_runtime()? };
    let view_store = config.view_store.clone();
    let views = cluster.spawn(async move { view_store::Client::connect(&view_store).await }).await??;
    let bus = gmu_cluster::bus::service(handle.clone());
    // From here on, tasks and sockets belong to that runtime. Nothing below may wait.
    let entered = cluster.enter();
    let listener = TcpListener::from_std(config.peers.into_std()?)?;
    let ((view_calls, calls), (bundles, to_serve)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
    let (writes, writer) = disk.map(|disk| disk.into_writer(intent.durability)).unzip();
    let links = Links::new(me, &intent, listener.local_addr()?.port(), config.latency, handle);
    let settings = intent::settings(&intent, &handle.services().budget, false);
    let node = Node::new(me, RunId(clock::random_id()), settings, recovered, clock::now());
    let outlets =
        Outlets { links, subscribers: Queues::default(), writes, bundles, view_calls, fatal: config.fatal };
    let driver = config.driver.get_or_init(|| Arc::new(Driver::new(node, outlets))).clone();
    handle.attach(StorageNode(driver.clone()));

    writer.map(|writer| driver.spawn_writer(writer)).transpose()?;
    tokio::spawn(driver.clone().serve_view_calls(views, calls));
    tokio::spawn(peer_port::serve(listener, handle.clone(), driver.clone(), bus));
    tokio::spawn(tick(driver.clone()));
    drop(entered);
    tokio::spawn(driver.clone().serve_bundles(handle.clone(), to_serve));
    tokio::spawn(reap(handle.clone()));
    tokio::spawn(evict(handle.clone()));
    tokio::spawn(repack(handle.clone()));
    tokio::spawn(concerns::report(handle.clone(), driver));
    Ok(())
}

/// Threads for the links, the ticks and the view store, so that no heartbeat waits behind a client's request. They
/// end with the caller's runtime.
fn cluster_runtime() -> std::io::Result<runtime::Handle> {
    struct ShutdownOnDrop(Option<Runtime>);
    impl Drop for ShutdownOnDrop {
        fn drop(&mut self) {
            self.0.take().into_iter().for_each(Runtime::shutdown_background);
        }
    }

    let mut builder = runtime::Builder::new_multi_thread();
    let runtime =
        builder.worker_threads(threads::for_links()).thread_name("gmu-cluster").enable_all().build()?;
    let (handle, guard) = (runtime.handle().clone(), ShutdownOnDrop(Some(runtime)));
    tokio::spawn(async move {
        std::future::pending::<()>().await;
        drop(guard);
    });
    Ok(handle)
}

/// A new pod can start before the intent that lists it has reached its volume.
async fn find_self(path: &Path, handle: &Handle) -> anyhow::Result<(NodeId, Intent)> {
    let (name, mut warned) = (&handle.services().name, false);
    loop {
        let intent = intent::read(path)?;
        handle.set_intent(intent.clone());
        if let Some(me) = intent::ordinal(&intent, name) {
            return Ok((me, intent));
        }
        if !std::mem::replace(&mut warned, true) {
            tracing::warn!(node = name, "the intent has no member of this name; waiting until it does");
        }
        sleep(INTENT_POLL).await;
    }
}

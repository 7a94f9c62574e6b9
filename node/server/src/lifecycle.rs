//! A node's life: start, load, serve, hand over, stop.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use gmu_engine::node::{DiskId, Input, Node, NodeId, Recovered, RunId, State};
use gmu_intent::{Durability, Intent};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::driver::{Driver, Outlets};
use crate::listen::listen;
use crate::memory::{self, Budget};
use crate::peers::{self, Links};
use crate::storage::{self, Owner};
use crate::view_store::{self, Backend};
use crate::{Config, Handle, ViewStore, clock, grpc, http, intent};

const INTENT_POLL: Duration = Duration::from_millis(250);
const REAP_EVERY: Duration = Duration::from_secs(60);
/// How long a pod serves on after SIGTERM, while Kubernetes takes it out of its Service.
const ENDPOINTS_LAG: Duration = Duration::from_secs(2);
const FINISH_REQUESTS_WITHIN: Duration = Duration::from_secs(5);
const HAND_OVER_WITHIN: Duration = Duration::from_secs(3);

/// Runs a node until a signal or a fatal error. SIGTERM hands over first. SIGINT only syncs.
pub async fn run(config: Config) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let budget = Budget::of(config.memory_limit_bytes.unwrap_or_else(memory::limit_bytes));
    let handle = Handle::new(config.name.clone(), intent::read(&config.intent)?, budget);
    let peer_listener = listen(config.peer, "peers")?;
    let (stop, mut front_ends) = (CancellationToken::new(), JoinSet::new());
    front_ends.spawn(grpc::serve(listen(config.grpc, "gRPC")?, handle.clone(), stop.clone()));
    front_ends.spawn(http::serve(listen(config.http, "HTTP")?, handle.clone(), stop.clone()));

    let (fatal, mut failed) = mpsc::unbounded_channel();
    let driver = tokio::select! {
        started = start(&config, &handle, peer_listener, fatal) => started?,
        _ = terminate.recv() => return Ok(()),
        _ = interrupt.recv() => return Ok(()),
    };
    let leave = async {
        terminate.recv().await;
        tracing::info!("handing over");
        handle.0.unready.cancel();
        if matches!(config.view_store, ViewStore::ConfigMap(_)) {
            sleep(ENDPOINTS_LAG).await;
        }
        stop.cancel();
    };
    let serve = async {
        tokio::select! {
            () = leave => {}
            Some(ended) = front_ends.join_next() => ended?.context("a front end failed")?,
        }
        let _ = timeout(FINISH_REQUESTS_WITHIN, front_ends.join_all()).await;
        hand_over(&driver).await;
        anyhow::Ok(())
    };
    tokio::select! {
        served = serve => served?,
        _ = interrupt.recv() => {}
        Some(error) = failed.recv() => return Err(error),
    }
    if let Some(writes) = &driver.outlets.writes {
        writes.close().await?;
    }
    tracing::info!("stopped");
    Ok(())
}

async fn start(
    config: &Config,
    handle: &Handle,
    peer_listener: TcpListener,
    fatal: mpsc::UnboundedSender<anyhow::Error>,
) -> anyhow::Result<Arc<Driver>> {
    let (me, intent) = find_self(config, handle).await?;
    let began = Instant::now();
    let (recovered, disk) = if intent.durability == Durability::None {
        (Recovered::blank(DiskId(clock::random_id())), None)
    } else {
        let (folder, owner) =
            (config.data_dir.clone(), Owner { cluster: intent.cluster.clone(), node: config.name.clone() });
        let (recovered, disk) = tokio::task::spawn_blocking(move || storage::open(&folder, &owner)).await??;
        (recovered, Some(disk))
    };
    tracing::info!(
        node = config.name,
        cluster = intent.cluster,
        keys = recovered.store.usage().keys,
        load_ms = began.elapsed().as_millis() as u64,
        "loaded"
    );

    let backend = Backend::connect(&config.view_store).await?;
    let (view_calls, calls) = mpsc::unbounded_channel();
    let (writes, writer) =
        disk.map(|disk| disk.into_writer(intent.durability, handle.0.metrics.clone())).unzip();
    let links = Links::new(me, &intent, peer_listener.local_addr()?.port(), handle.0.metrics.clone());
    let settings = intent::settings(&intent, &handle.0.budget, false);
    let node = Node::new(me, RunId(clock::random_id()), settings, recovered, clock::now());
    let outlets = Outlets { links, writes, view_calls, fatal, runtime: tokio::runtime::Handle::current() };
    let driver = handle.0.driver.get_or_init(|| Arc::new(Driver::new(node, outlets))).clone();

    writer.map(|writer| writer.spawn(driver.clone())).transpose()?;
    tokio::spawn(view_store::serve(backend, calls, driver.clone()));
    tokio::spawn(peers::serve(peer_listener, driver.clone()));
    tokio::spawn(tick(driver.clone()));
    tokio::spawn(follow_intent(config.clone(), handle.clone(), driver.clone()));
    tokio::spawn(reap_receipts(handle.clone()));
    Ok(driver)
}

/// A new pod can start before the intent that lists it has reached its volume.
async fn find_self(config: &Config, handle: &Handle) -> anyhow::Result<(NodeId, Arc<Intent>)> {
    let mut warned = false;
    loop {
        let intent = Arc::new(intent::read(&config.intent)?);
        handle.0.intent.store(intent.clone());
        if let Some(me) = intent::ordinal(&intent, &config.name) {
            return Ok((me, intent));
        }
        if !std::mem::replace(&mut warned, true) {
            tracing::warn!(
                node = config.name,
                "the intent has no member of this name; waiting until it does"
            );
        }
        sleep(INTENT_POLL).await;
    }
}

async fn tick(driver: Arc<Driver>) {
    loop {
        driver.feed([Input::Tick]);
        sleep(driver.tick_interval()).await;
    }
}

async fn follow_intent(config: Config, handle: Handle, driver: Arc<Driver>) {
    let mut complaint = String::new();
    loop {
        sleep(INTENT_POLL).await;
        let old = handle.0.intent.load_full();
        match intent::read(&config.intent).and_then(|new| intent::check_change(&old, new, &config.name)) {
            Ok(new) if new == *old => {}
            Ok(new) => {
                tracing::info!(revision = new.revision, strategy = ?new.cache.strategy, "intent changed");
                driver.outlets.links.follow(&new);
                driver.outlets.writes.iter().for_each(|writes| writes.set_durability(new.durability));
                handle.0.intent.store(Arc::new(new));
            }
            Err(error) if format!("{error:#}") == complaint => {}
            Err(error) => {
                complaint = format!("{error:#}");
                tracing::warn!("{complaint}; keeping the last good intent");
            }
        }
        let disk_full = driver.outlets.writes.as_ref().is_some_and(|writes| writes.is_disk_full());
        let settings = intent::settings(&handle.0.intent.load(), &handle.0.budget, disk_full);
        if settings != driver.settings() {
            driver.feed([Input::Settings(Box::new(settings))]);
        }
    }
}

async fn reap_receipts(handle: Handle) {
    loop {
        sleep(REAP_EVERY).await;
        if let Err(error) = gmu_engine::reap_receipts(&handle).await {
            tracing::debug!(%error, "some expired receipts wait for the next round");
        }
    }
}

async fn hand_over(driver: &Driver) {
    driver.feed([Input::Leave]);
    let left = async {
        while driver.health().state != State::Left {
            sleep(Duration::from_millis(10)).await;
        }
    };
    if timeout(HAND_OVER_WITHIN, left).await.is_err() {
        tracing::warn!("no view without this node was stored in time; stopping all the same");
    }
}

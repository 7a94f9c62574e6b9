//! A node's life: start, serve, hand over, stop.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use gmu_engine::node::{Input, State};
use gmu_engine::subscriber::RETIREMENT_NOTICE;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::driver::Driver;
use crate::listen::listen;
use crate::memory::Budget;
use crate::security::Security;
use crate::start::{Start, start};
use crate::{CacheConfig, Config, Handle, ViewStore, dur, grpc, http, intent, resp};

/// How long a pod serves on after SIGTERM, while Kubernetes takes it out of its Service.
const ENDPOINTS_LAG: Duration = Duration::from_secs(2);
const FINISH_REQUESTS_WITHIN: Duration = Duration::from_secs(5);
const HAND_OVER_WITHIN: Duration = Duration::from_secs(3);

/// Runs a node until a signal or a fatal error. SIGTERM hands over first. SIGINT only syncs.
pub async fn run(config: Config) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let Config { name, intent, data_dir, view_store, grpc, http, resp, peer, memory_limit_bytes, security } =
        config;
    let security = Security::load(security, &[grpc, http, resp], Some(peer))?;
    let handle = Handle::of_storage(name, intent::read(&intent)?, Budget::of(memory_limit_bytes), security);
    let lag = if matches!(view_store, ViewStore::ConfigMap(_)) { ENDPOINTS_LAG } else { Duration::ZERO };
    let (peers, front_ends) = (listen(peer, "peers")?, FrontEnds::open(&handle, grpc, http, resp)?);

    let (fatal, mut failed) = mpsc::unbounded_channel();
    tokio::select! {
        started = start(Start { intent, data_dir, view_store, peers, latency: None, fatal }, &handle) => started?,
        _ = terminate.recv() => return Ok(()),
        _ = interrupt.recv() => return Ok(()),
    }
    let serve = async {
        front_ends.serve_until(&mut terminate, &handle, lag).await?;
        if let Some(driver) = handle.driver() {
            hand_over(driver).await;
        }
        anyhow::Ok(())
    };
    tokio::select! {
        served = serve => served?,
        _ = interrupt.recv() => {}
        Some(error) = failed.recv() => return Err(error),
    }
    handle.close().await?;
    tracing::info!("stopped");
    Ok(())
}

/// Runs a cache member until a signal. SIGTERM finishes its requests first.
pub async fn run_cache(config: CacheConfig) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let security = Security::load(config.security, &[config.grpc, config.http, config.resp], config.vnode)?;
    let (budget, (fatal, mut failed)) =
        (Budget::of_cache(config.memory_limit_bytes), mpsc::unbounded_channel());
    let handle = match config.vnode {
        None => Handle::of_cache(config.name, config.peers, budget, security),
        Some(address) => {
            let handle = Handle::of_vnode(config.name, budget, security);
            dur::start_vnode(config.peers, listen(address, "other vnodes")?, None, fatal, &handle)?;
            handle
        }
    };
    let lag =
        if std::env::var_os("KUBERNETES_SERVICE_HOST").is_some() { ENDPOINTS_LAG } else { Duration::ZERO };
    let front_ends = FrontEnds::open(&handle, config.grpc, config.http, config.resp)?;
    tracing::info!(node = handle.0.name, "started as a cache member");
    tokio::select! {
        served = front_ends.serve_until(&mut terminate, &handle, lag) => served,
        _ = interrupt.recv() => Ok(()),
        Some(error) = failed.recv() => Err(error),
    }
}

struct FrontEnds {
    stop: CancellationToken,
    tasks: JoinSet<std::io::Result<()>>,
}

impl FrontEnds {
    fn open(handle: &Handle, grpc: SocketAddr, http: SocketAddr, resp: SocketAddr) -> anyhow::Result<Self> {
        let (stop, mut tasks) = (CancellationToken::new(), JoinSet::new());
        tasks.spawn(grpc::serve(listen(grpc, "gRPC")?, handle.clone(), stop.clone()));
        tasks.spawn(http::serve(listen(http, "HTTP")?, handle.clone(), stop.clone()));
        tasks.spawn(resp::serve(listen(resp, "the Redis protocol")?, handle.clone(), stop.clone()));
        Ok(Self { stop, tasks })
    }

    /// Returns when the requests that were in progress after the signal and the lag have ended.
    async fn serve_until(
        mut self,
        terminate: &mut Signal,
        handle: &Handle,
        lag: Duration,
    ) -> anyhow::Result<()> {
        tokio::select! {
            _ = terminate.recv() => {}
            Some(ended) = self.tasks.join_next() => ended?.context("a front end failed")?,
        }
        tracing::info!("handing over");
        handle.0.unready.cancel();
        handle.driver().inspect(|driver| driver.feed([Input::Retire]));
        if let Some(member) = handle.member() {
            member.hand_over().await;
        }
        let has_subscribers =
            handle.driver().is_some_and(|driver| driver.with_node(|node| node.has_subscribers()));
        sleep(if has_subscribers { lag.max(RETIREMENT_NOTICE) } else { lag }).await;
        self.stop.cancel();
        let _ = timeout(FINISH_REQUESTS_WITHIN, self.tasks.join_all()).await;
        Ok(())
    }
}

async fn hand_over(driver: &Driver) {
    // Once it has left, it could not tell cache members what became of their commits.
    holds_in_time(|| !driver.with_node(|node| node.is_coordinating())).await;
    driver.feed([Input::Leave]);
    if !holds_in_time(|| driver.health().state == State::Left).await {
        tracing::warn!("no view without this node was stored in time; stopping all the same");
    }
}

async fn holds_in_time(condition: impl Fn() -> bool) -> bool {
    let wait = async {
        while !condition() {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(HAND_OVER_WITHIN, wait).await.is_ok()
}

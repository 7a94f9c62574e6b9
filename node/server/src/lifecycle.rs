//! A node's life: start, serve, hand over, stop.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use gmu_cluster::view_store::ViewStore;
use gmu_cluster::{bus, intent};
use gmu_engine::node::NodeId;
use gmu_host::listen::listen;
use gmu_host::security::Security;
use gmu_host::{Budget, Handle, Services};
use gmu_intent::Intent;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::backends::CacheMember;
use crate::config::{CacheConfig, Config};
use crate::driver::DriverSlot;
use crate::links::Latency;
use crate::start::{Start, start, start_vnode};
use crate::watches::Watches;
use crate::{connections, grpc, http, spreading};

/// How long a pod serves on after SIGTERM, while Kubernetes takes it out of its Service.
const ENDPOINTS_LAG: Duration = Duration::from_secs(2);
const FINISH_REQUESTS_WITHIN: Duration = Duration::from_secs(5);

/// Runs a node until a signal or a fatal error. SIGTERM hands over first. SIGINT only syncs.
pub async fn run(config: Config) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let Config {
        name,
        intent,
        data_dir,
        view_store,
        grpc,
        http,
        resp,
        peer,
        memory_limit_bytes,
        max_clients,
        added_round_trip,
        security,
    } = config;
    let security = Security::load(security, &[grpc, http, resp], Some(peer))?;
    let handle =
        Handle::new(Services::new(name, Budget::of(memory_limit_bytes), security), intent::read(&intent)?);
    let driver = DriverSlot::default();
    let lag = if matches!(view_store, ViewStore::ConfigMap(_)) { ENDPOINTS_LAG } else { Duration::ZERO };
    let (peers, front_ends) =
        (listen(peer, "peers")?, FrontEnds::open(&handle, driver.clone(), [grpc, http, resp], max_clients)?);

    let (fatal, mut failed) = mpsc::unbounded_channel();
    let config = Start {
        intent,
        data_dir,
        view_store,
        peers,
        latency: added_round_trip.map(Latency::new),
        is_embedded: false,
        driver: driver.clone(),
        fatal,
    };
    tokio::select! {
        started = start(config, &handle) => started?,
        _ = terminate.recv() => return Ok(()),
        _ = interrupt.recv() => return Ok(()),
    }
    bus::start_hub(&handle, move |ordinal| driver.get()?.outlets.links.address_of(NodeId::new(ordinal)?));
    let serve = async {
        front_ends.serve_until(&mut terminate, &handle, lag).await?;
        if let Some(backend) = handle.backend() {
            backend.leave().await;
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
    let services = Services::new(config.name, budget, security);
    let handle = match config.vnode {
        Some(address) => {
            start_vnode(services, config.peers.clone(), listen(address, "other vnodes")?, None, fatal)?
        }
        None => {
            let handle = Handle::new(services, Intent::default());
            handle.attach(CacheMember::start(config.peers.clone(), handle.services()));
            handle
        }
    };
    bus::start_leaf(&handle, config.peers);
    let lag =
        if std::env::var_os("KUBERNETES_SERVICE_HOST").is_some() { ENDPOINTS_LAG } else { Duration::ZERO };
    let front_ends = FrontEnds::open(
        &handle,
        DriverSlot::default(),
        [config.grpc, config.http, config.resp],
        config.max_clients,
    )?;
    tracing::info!(node = handle.services().name, "started as a cache member");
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
    fn open(
        handle: &Handle,
        driver: DriverSlot,
        [grpc, http, resp]: [SocketAddr; 3],
        max_clients: usize,
    ) -> anyhow::Result<Self> {
        let (stop, mut tasks) = (CancellationToken::new(), JoinSet::new());
        let watches = Watches::new(handle, &stop);
        let routers = [
            (listen(grpc, "gRPC")?, grpc::router(handle, driver, &watches, &stop)?),
            (listen(http, "HTTP")?, http::router(handle, &watches)),
        ];
        for (listener, router) in routers {
            tasks.spawn(connections::serve(listener, router, handle.clone(), stop.clone()));
        }
        let listener = listen(resp, "the Redis protocol")?;
        tasks.spawn(gmu_redis::serve(listener, handle.clone(), max_clients, stop.clone()));
        tokio::spawn(spreading::run(handle.clone()));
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
        handle.services().unready.cancel();
        let notice = match handle.backend() {
            Some(backend) => backend.retire().await,
            None => Duration::ZERO,
        };
        sleep(lag.max(notice)).await;
        self.stop.cancel();
        let _ = timeout(FINISH_REQUESTS_WITHIN, self.tasks.join_all()).await;
        Ok(())
    }
}

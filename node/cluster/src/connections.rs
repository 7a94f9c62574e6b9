//! Both ends of the HTTP/2 connections between members.

use std::sync::Arc;
use std::time::Duration;

use axum::routing::get;
use axum::{Extension, Json, Router};
use gmu_host::Handle;
use gmu_host::listen::{MAX_CONNECTIONS, accept};
use gmu_transport::{Authorized, Dialer};
use hyper::server::conn::http2::Builder;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::service::Routes;
use tonic::transport::Endpoint;

/// How long a call waits for a connection to another member, which has its own limits for DNS, TCP and TLS.
pub const CONNECT_WITHIN: Duration = Duration::from_secs(1);
/// A connection ends if a ping has no answer for this long.
pub const PONG_WITHIN: Duration = Duration::from_secs(3);
const PING_EVERY: Duration = Duration::from_secs(1);
/// How much one link may have on its way.
const WINDOW_BYTES: u32 = 4 << 20;

/// Connects to a member's peer port.
pub async fn connect(dialer: &Dialer, address: String) -> anyhow::Result<Authorized> {
    let endpoint = Endpoint::from_shared(format!("http://{address}"))?
        .http2_keep_alive_interval(PING_EVERY)
        .keep_alive_timeout(PONG_WITHIN);
    Ok(dialer.channel(&endpoint).await?)
}

/// Serves `routes` to members, and `/v1/status` to the operator. A connection may have `streams` calls at once.
pub async fn serve_routes(listener: TcpListener, routes: Routes, streams: u32, handle: Handle) {
    let (described, handshakes) = (handle.clone(), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
    let router = routes.into_axum_router().route("/v1/status", get(async move || Json(described.status())));
    while let Ok(permit) = handshakes.clone().acquire_owned().await {
        tokio::spawn(converse(accept(&listener).await, permit, router.clone(), streams, handle.clone()));
    }
}

async fn converse(
    socket: TcpStream,
    permit: OwnedSemaphorePermit,
    router: Router,
    streams: u32,
    handle: Handle,
) {
    let Ok(caller) = socket.peer_addr() else { return };
    let stream = match handle.services().security.accept_member(socket).await {
        Ok(stream) => stream,
        Err(cause) => return tracing::debug!(%caller, %cause, "a caller is not a member"),
    };
    drop(permit);
    let mut builder = Builder::new(TokioExecutor::new());
    builder
        .timer(TokioTimer::new())
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_concurrent_streams(streams)
        // A call that is given up resets its stream.
        .max_pending_accept_reset_streams(streams as usize)
        .keep_alive_interval(5 * PING_EVERY)
        .keep_alive_timeout(PONG_WITHIN);
    // However it ends, it is for the caller to connect again.
    let _ = builder
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router.layer(Extension(caller))))
        .await;
}

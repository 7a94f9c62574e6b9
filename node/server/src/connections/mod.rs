//! Accepts HTTP/1 and HTTP/2 connections, bounds them, and ends them in order.

mod guard;
mod need;

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::http::header::CONNECTION;
use axum::http::{HeaderValue, Request, Version};
use axum::{Router, middleware};
use futures::TryFutureExt;
use gmu_host::Handle;
use gmu_host::listen::{MAX_CONNECTIONS, accept};
use hyper::body::Incoming;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use self::guard::guard;

const MAX_STREAMS: u32 = 1024;
/// Fits the longest key with every byte percent-encoded, and a session.
const MAX_HEAD_BYTES: u32 = 64 << 10;
/// How long a connection may stay silent before its first request, and in HTTP/1 before each.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
/// Finds HTTP/2 clients that vanished.
const PING_EVERY: Duration = Duration::from_secs(20);
/// How long requests in progress may go on after a stop. A commit has its outcome by then.
const FINISH_TIMEOUT: Duration = Duration::from_secs(5);

/// Serves `router` until `stop`, then until the requests in progress have ended.
pub(crate) async fn serve(
    listener: TcpListener,
    router: Router,
    handle: Handle,
    stop: CancellationToken,
) -> io::Result<()> {
    let router = router.layer(middleware::from_fn_with_state(handle.clone(), guard));
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            () = stop.cancelled() => break,
            Some(_) = connections.join_next() => {}
            socket = accept(&listener), if connections.len() < MAX_CONNECTIONS => {
                connections.spawn(converse(socket, router.clone(), handle.clone(), stop.child_token()));
            }
        }
    }
    drop(listener);
    connections.join_all().await;
    Ok(())
}

async fn converse(socket: TcpStream, router: Router, handle: Handle, stop: CancellationToken) {
    let accepted = stop
        .run_until_cancelled(timeout(IDLE_TIMEOUT, handle.services().security.accept_client(socket)))
        .await;
    let Some(Ok(Ok((socket, wire)))) = accepted else { return };
    let (used, moving) = (Arc::new(AtomicBool::new(false)), CancellationToken::new());
    let (flow, metrics) = (handle.services().flows.open(false), &handle.services().metrics.clients);
    let (router, mark, go_away) = (TowerToHyperService::new(router), used.clone(), moving.clone());
    let moved = metrics.moved_connections.clone();
    let service = service_fn(move |mut request: Request<Incoming>| {
        request.extensions_mut().insert(wire);
        mark.store(true, Ordering::Relaxed);
        flow.count(1);
        let moves = flow.should_move() && !go_away.is_cancelled();
        moved.inc_by(moves.into());
        if moves && request.version() == Version::HTTP_2 {
            go_away.cancel();
        }
        // HTTP/1 can say it only in a response. Closing between two could meet the next request on its way.
        let closes = moves && request.version() != Version::HTTP_2;
        router.call(request).map_ok(move |mut response| {
            response.headers_mut().extend(closes.then_some((CONNECTION, HeaderValue::from_static("close"))));
            response
        })
    });
    let mut connection = pin!(builder().serve_connection(TokioIo::new(socket), service).into_owned());
    let (mut idle, mut is_moving) = (pin!(sleep(IDLE_TIMEOUT)), false);
    metrics.http_connections.inc();
    loop {
        tokio::select! {
            _ = connection.as_mut() => break,
            () = stop.cancelled() => {
                connection.as_mut().graceful_shutdown();
                let _ = timeout(FINISH_TIMEOUT, connection).await;
                break;
            }
            // Its calls in progress go on for as long as they like.
            () = moving.cancelled(), if !is_moving => {
                is_moving = true;
                connection.as_mut().graceful_shutdown();
            }
            () = &mut idle, if !used.load(Ordering::Relaxed) => if !used.load(Ordering::Relaxed) { break },
        }
    }
    metrics.http_connections.dec();
}

fn builder() -> Builder<TokioExecutor> {
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(PING_EVERY)
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEAD_BYTES)
        // A rollback resets its stream, so the default limits on resets would cut off busy clients.
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .max_local_error_reset_streams(None);
    builder
}

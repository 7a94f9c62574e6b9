//! The receiving end of links.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::routing::get;
use axum::{Extension, Json, Router};
use gmu_engine::message::Direction;
use gmu_engine::node::{Input, NodeId};
use gmu_intent::ClusterVersion;
use gmu_proto::peer::peer_server::{Peer, PeerServer};
use gmu_proto::peer::{Closed, Frame, Hello};
use hyper::server::conn::http2::Builder;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use super::outbound::{PING_EVERY, PONG_WITHIN};
use crate::driver::Driver;
use crate::front::connections::{MAX_CONNECTIONS, accept};
use crate::{Handle, subscribers};

/// How much one link may have on its way.
const WINDOW_BYTES: u32 = 4 << 20;

/// Serves links and cache members.
pub async fn serve(listener: TcpListener, handle: Handle, driver: Arc<Driver>) {
    let links = PeerServer::new(Inbound(driver)).max_decoding_message_size(gmu_wire::MAX_FRAME_BYTES);
    serve_routes(
        listener,
        Routes::new(links).add_service(subscribers::for_members(handle.clone())),
        1,
        handle,
    )
    .await;
}

/// Serves members, with this many streams on each connection, and the operator's admin API, which is the status.
pub async fn serve_routes(listener: TcpListener, routes: Routes, streams: u32, handle: Handle) {
    let (described, handshakes) = (handle.clone(), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
    let router = routes.into_axum_router().route("/v1/status", get(async move || Json(described.status())));
    while let Ok(turn) = handshakes.clone().acquire_owned().await {
        tokio::spawn(converse(accept(&listener).await, turn, router.clone(), streams, handle.clone()));
    }
}

async fn converse(
    socket: TcpStream,
    turn: OwnedSemaphorePermit,
    router: Router,
    streams: u32,
    handle: Handle,
) {
    let Ok(caller) = socket.peer_addr() else { return };
    let stream = match handle.0.security.accept_member(socket).await {
        Ok(stream) => stream,
        Err(cause) => return tracing::debug!(%caller, %cause, "a caller is not a member"),
    };
    drop(turn);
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

struct Inbound(Arc<Driver>);

#[tonic::async_trait]
impl Peer for Inbound {
    async fn link(&self, request: Request<Streaming<Frame>>) -> Result<Response<Closed>, Status> {
        let (links, caller) = (&self.0.outlets.links, request.extensions().get::<SocketAddr>().copied());
        let mut frames = request.into_inner();
        let hello = frames.message().await?.and_then(|frame| frame.hello).unwrap_or_default();
        let version = self.0.health().view.map(|view| view.version).unwrap_or_default();
        let from = check(&hello, &links.hello, version).map_err(Status::failed_precondition)?;
        let newest = ClusterVersion::announced(hello.newest_version);
        if let (Some(caller), Ok(port)) = (caller, hello.port.try_into()) {
            links.note_caller(from, SocketAddr::new(caller.ip().to_canonical(), port));
        }
        while let Some(frame) = frames.message().await? {
            let envelopes =
                gmu_wire::decode(&frame.messages, newest, links.metrics.byte_counter(Direction::Received))
                    .map_err(|error| Status::invalid_argument(error.to_string()))?;
            self.0.feed(envelopes.into_iter().map(|envelope| Input::Message(from.into(), envelope)));
        }
        Ok(Response::new(Closed {}))
    }
}

fn check(theirs: &Hello, ours: &Hello, version: ClusterVersion) -> Result<NodeId, String> {
    if theirs.wire_version != ours.wire_version {
        Err(format!("this node speaks wire version {}, not {}", ours.wire_version, theirs.wire_version))
    } else if theirs.cluster != ours.cluster {
        Err("this node belongs to another cluster".to_owned())
    } else if ClusterVersion::announced(theirs.newest_version) < version {
        Err(format!("the cluster has version {version}; run a newer gmu on node {}", theirs.from))
    } else if theirs.to != ours.from {
        Err(format!("this is node {}, not node {}", ours.from, theirs.to))
    } else {
        NodeId::new(theirs.from as usize).ok_or_else(|| format!("no node has the ordinal {}", theirs.from))
    }
}

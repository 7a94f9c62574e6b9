//! The receiving end of links.

use std::net::SocketAddr;
use std::sync::Arc;

use gmu_engine::node::{Input, NodeId};
use gmu_proto::peer::peer_server::{Peer, PeerServer};
use gmu_proto::peer::{Closed, Frame, Hello};
use tokio::net::TcpListener;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status, Streaming};

use super::outbound::{PING_EVERY, PONG_WITHIN};
use crate::driver::Driver;
use crate::{Handle, subscribers};
use gmu_engine::wire::{self, Direction};

/// How much one link may have on its way.
const WINDOW_BYTES: u32 = 4 << 20;

pub async fn serve(listener: TcpListener, handle: Handle, driver: Arc<Driver>) {
    let service = PeerServer::new(Inbound(driver.clone())).max_decoding_message_size(wire::MAX_FRAME_BYTES);
    let served = Server::builder()
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_concurrent_streams(1)
        .http2_keepalive_interval(Some(5 * PING_EVERY))
        .http2_keepalive_timeout(Some(PONG_WITHIN))
        .add_service(service)
        .add_service(subscribers::for_members(handle))
        .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)))
        .await;
    if let Err(error) = served {
        driver.fail(anyhow::Error::new(error).context("the peer listener failed"));
    }
}

struct Inbound(Arc<Driver>);

#[tonic::async_trait]
impl Peer for Inbound {
    async fn link(&self, request: Request<Streaming<Frame>>) -> Result<Response<Closed>, Status> {
        let (links, caller) = (&self.0.outlets.links, request.remote_addr());
        let mut frames = request.into_inner();
        let hello = frames.message().await?.and_then(|frame| frame.hello).unwrap_or_default();
        let from = check(&hello, &links.hello).map_err(Status::failed_precondition)?;
        if let (Some(caller), Ok(port)) = (caller, hello.port.try_into()) {
            links.note_caller(from, SocketAddr::new(caller.ip().to_canonical(), port));
        }
        while let Some(frame) = frames.message().await? {
            let envelopes = wire::decode(&frame.messages, links.metrics.byte_counter(Direction::Received))
                .map_err(|error| Status::invalid_argument(format!("a message does not decode: {error}")))?;
            self.0.feed(envelopes.into_iter().map(|envelope| Input::Message(from.into(), envelope)));
        }
        Ok(Response::new(Closed {}))
    }
}

fn check(theirs: &Hello, ours: &Hello) -> Result<NodeId, String> {
    if theirs.wire_version != ours.wire_version {
        Err(format!("this node speaks wire version {}, not {}", ours.wire_version, theirs.wire_version))
    } else if theirs.cluster != ours.cluster {
        Err("this node belongs to another cluster".to_owned())
    } else if theirs.to != ours.from {
        Err(format!("this is node {}, not node {}", ours.from, theirs.to))
    } else {
        NodeId::new(theirs.from as usize).ok_or_else(|| format!("no node has the ordinal {}", theirs.from))
    }
}

//! A storage node's peer port: the receiving end of links, and the streams of cache members.

use std::net::SocketAddr;
use std::sync::Arc;

use gmu_cluster::bus;
use gmu_cluster::connections::serve_routes;
use gmu_engine::message::Direction;
use gmu_engine::node::NodeId;
use gmu_host::Handle;
use gmu_intent::ClusterVersion;
use gmu_proto::peer::bus_server::BusServer;
use gmu_proto::peer::peer_server::{Peer, PeerServer};
use gmu_proto::peer::{Closed, Frame, Hello};
use tokio::net::TcpListener;
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use crate::driver::Driver;
use crate::subscribers;

/// Serves links, cache members and the bus.
pub async fn serve(listener: TcpListener, handle: Handle, driver: Arc<Driver>, bus: BusServer<bus::Service>) {
    let members = subscribers::for_members(handle.clone(), Arc::new(driver.clone().into()));
    let links = PeerServer::new(Inbound(driver)).max_decoding_message_size(gmu_wire::MAX_FRAME_BYTES);
    serve_routes(listener, Routes::new(links).add_service(members).add_service(bus), 1, handle).await;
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
            self.0.receive(from.into(), envelopes);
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

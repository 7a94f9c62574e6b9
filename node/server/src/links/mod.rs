//! Links between nodes: one-way, long-lived gRPC streams that carry batches of messages.
//!
//! A link drops what it cannot deliver, since the engine sends again whatever matters. Heartbeats have a
//! connection of their own, so that large values cannot make a busy node look dead.

mod latency;
mod outbound;

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use gmu_engine::message::{Envelope, Traffic};
use gmu_engine::node::NodeId;
use gmu_host::{Handle, Metrics};
use gmu_intent::{ClusterVersion, Intent, MAX_MEMBERS};
use gmu_proto::peer::Hello;
use gmu_transport::Dialer;
use tokio::sync::watch;

pub use self::latency::Latency;
use self::outbound::{Addresses, Lane};

pub struct Links {
    /// What this node says first, but for the receiver's ordinal.
    pub hello: Hello,
    pub metrics: Arc<Metrics>,
    dialer: Dialer,
    latency: Option<Latency>,
    runtime: tokio::runtime::Handle,
    peers: Vec<Peer>,
}

struct Peer {
    addresses: watch::Sender<Addresses>,
    /// For control and for data. They start with the first message.
    lanes: OnceLock<[Arc<Lane>; 2]>,
}

impl Links {
    pub fn new(me: NodeId, intent: &Intent, port: u16, latency: Option<Latency>, handle: &Handle) -> Self {
        let (cluster, from) = (intent.cluster.clone(), me.index() as u32);
        let peer = |_| Peer { addresses: watch::Sender::default(), lanes: OnceLock::new() };
        let links = Self {
            hello: Hello {
                wire_version: gmu_wire::HANDSHAKE_VERSION,
                newest_version: ClusterVersion::NEWEST.0,
                cluster,
                from,
                to: from,
                port: port.into(),
            },
            metrics: handle.services().metrics.clone(),
            dialer: handle.services().security.member_dialer(),
            latency,
            runtime: tokio::runtime::Handle::current(),
            peers: (0..MAX_MEMBERS).map(peer).collect(),
        };
        links.follow(intent);
        links
    }

    pub fn follow(&self, intent: &Intent) {
        for (ordinal, peer) in self.peers.iter().enumerate() {
            let listed = intent.members.get(ordinal).map(|member| member.address.clone());
            peer.addresses.send_if_modified(|addresses| {
                std::mem::replace(&mut addresses.listed, listed.clone()) != listed
            });
        }
    }

    pub fn send(&self, to: NodeId, envelope: Envelope) {
        let peer = &self.peers[to.index()];
        let start = || {
            let (lane, hello) = (
                Arc::new(Lane::new(self.dialer.clone())),
                Hello { to: to.index() as u32, ..self.hello.clone() },
            );
            self.runtime.spawn(lane.clone().maintain(
                hello,
                peer.addresses.subscribe(),
                self.metrics.clone(),
            ));
            lane
        };
        let [control, data] = peer.lanes.get_or_init(|| [start(), start()]);
        let lane = if envelope.message.traffic() == Traffic::Control { control } else { data };
        match &self.latency {
            Some(latency) => latency.delay(lane, envelope),
            None => lane.push(envelope),
        }
    }

    pub fn ordinal(&self) -> u32 {
        self.hello.from
    }

    pub fn address_of(&self, node: NodeId) -> Option<String> {
        self.peers[node.index()].addresses.borrow().choose(0)
    }

    pub fn note_caller(&self, node: NodeId, address: SocketAddr) {
        self.peers[node.index()].addresses.send_modify(|addresses| addresses.called_from = Some(address));
    }
}

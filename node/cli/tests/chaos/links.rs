//! The network between the nodes: one relay for each direction of each pair, which can be cut.
//!
//! A node also calls a peer at the address that the peer called from. So each relay calls from the address
//! of the opposite relay, and no way leads around them.

use std::collections::BTreeSet;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

pub const MOST_NODES: usize = 5;
/// The numbers of the cache members, or of the vnodes of a RAM-DUR cluster. Their calls to each other pass no relay.
pub const VNODES: [usize; 3] = [5, 6, 7];

type Pair = (usize, usize);

/// A piece of the loopback range that no other cluster uses.
#[derive(Clone, Copy)]
pub struct Addresses {
    subnet: [u8; 2],
    port: u16,
}

impl Addresses {
    pub fn peer(self, node: usize) -> SocketAddr {
        self.at(1 + node, 0)
    }

    pub fn grpc(self, node: usize) -> SocketAddr {
        self.at(1 + node, 1)
    }

    pub fn http(self, node: usize) -> SocketAddr {
        self.at(1 + node, 2)
    }

    pub fn resp(self, node: usize) -> SocketAddr {
        self.at(1 + node, 3)
    }

    pub fn relay(self, (from, to): Pair) -> SocketAddr {
        self.at(16 * (1 + from) + to, 0)
    }

    fn at(self, host: usize, port_offset: u16) -> SocketAddr {
        (Ipv4Addr::new(127, self.subnet[0], self.subnet[1], host as u8), self.port + port_offset).into()
    }
}

pub struct Links {
    pub addresses: Addresses,
    cuts: watch::Sender<BTreeSet<Pair>>,
    _relays: JoinSet<()>,
}

impl Links {
    pub async fn new() -> Self {
        let subnet = [fastrand::u8(1..255), fastrand::u8(..)];
        let addresses = Addresses { subnet, port: fastrand::u16(10_000..32_000) };
        let (cuts, mut relays) = (watch::Sender::default(), JoinSet::new());
        for pair in (0..MOST_NODES).chain(VNODES).flat_map(|from| (0..MOST_NODES).map(move |to| (from, to))) {
            let listener = TcpListener::bind(addresses.relay(pair)).await.unwrap();
            relays.spawn(accept(listener, addresses, Gate { pair, cuts: cuts.subscribe() }));
        }
        Self { addresses, cuts, _relays: relays }
    }

    /// As with TCP on a broken network, what is sent meanwhile arrives late or never.
    pub fn cut(&self, from: &[usize], to: &[usize]) {
        let pairs = from.iter().flat_map(|&from| to.iter().map(move |&to| (from, to)));
        self.cuts.send_modify(|cuts| cuts.extend(pairs));
    }

    pub fn mend(&self) {
        self.cuts.send_modify(BTreeSet::clear);
    }
}

#[derive(Clone)]
struct Gate {
    pair: Pair,
    cuts: watch::Receiver<BTreeSet<Pair>>,
}

async fn accept(listener: TcpListener, addresses: Addresses, gate: Gate) {
    let mut connections = JoinSet::new();
    while let Ok((caller, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        connections.spawn(relay(caller, addresses, gate.clone()));
    }
}

async fn relay(caller: TcpStream, addresses: Addresses, gate: Gate) -> io::Result<()> {
    let ((from, to), socket) = (gate.pair, TcpSocket::new_v4()?);
    socket.bind((addresses.relay((to, from)).ip(), 0).into())?;
    let callee = socket.connect(addresses.peer(to)).await?;
    caller.set_nodelay(true).and(callee.set_nodelay(true))?;
    let ((from_caller, to_caller), (from_callee, to_callee)) = (caller.into_split(), callee.into_split());
    tokio::select! {
        ended = pass(from_caller, to_callee, gate.clone()) => ended,
        ended = pass(from_callee, to_caller, gate) => ended,
    }
}

async fn pass(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, mut gate: Gate) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let read = from.read(&mut buffer).await;
        gate.cuts.wait_for(|cuts| !cuts.contains(&gate.pair)).await.map_err(io::Error::other)?;
        match read? {
            0 => return Ok(()),
            length => to.write_all(&buffer[..length]).await?,
        }
    }
}

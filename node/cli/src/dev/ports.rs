//! The ports of a local node.

use std::{
    net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket},
    ops::Range,
    thread,
};

use anyhow::{Context, Result};

use super::POLL_EVERY;

/// gRPC, HTTP, the Redis protocol, and peers.
pub const PORTS_PER_NODE: u16 = 4;

/// Below the ports of outgoing connections, one of which could take a node's port while it is down.
const PICKED_PORTS: Range<u16> = 10_000..32_000;
const PICK_TRIES: usize = 1000;
/// The nodes of a `gmu dev` that was just killed take a moment to go.
const FREE_TRIES: u32 = 20;

pub struct Ports {
    first: u16,
    /// Keeps another `gmu dev` from picking these ports before the node listens on them.
    _claim: Option<UdpSocket>,
}

impl Ports {
    /// A base of 0 picks free ports.
    pub fn claim(base: u16, ordinal: usize) -> Result<Self> {
        if base == 0 {
            return (0..PICK_TRIES).find_map(|_| Self::pick()).context("found no free ports");
        }
        let first = usize::from(base) + ordinal * usize::from(PORTS_PER_NODE);
        let last =
            u16::try_from(first + usize::from(PORTS_PER_NODE - 1)).context("--base-port is too high")?;
        let ports = Self { first: last - (PORTS_PER_NODE - 1), _claim: None };
        for _ in 0..FREE_TRIES {
            if ports.check_free().is_ok() {
                break;
            }
            thread::sleep(POLL_EVERY);
        }
        ports.check_free().map(|()| ports)
    }

    pub fn grpc(&self) -> SocketAddr {
        loopback(self.first)
    }

    pub fn http(&self) -> SocketAddr {
        loopback(self.first + 1)
    }

    pub fn resp(&self) -> SocketAddr {
        loopback(self.first + 2)
    }

    pub fn peer(&self) -> SocketAddr {
        loopback(self.first + 3)
    }

    fn pick() -> Option<Self> {
        let first = fastrand::u16(PICKED_PORTS) / PORTS_PER_NODE * PORTS_PER_NODE;
        let ports = Self { first, _claim: Some(UdpSocket::bind(loopback(first)).ok()?) };
        ports.check_free().is_ok().then_some(ports)
    }

    fn check_free(&self) -> Result<()> {
        [self.grpc(), self.http(), self.resp(), self.peer()].into_iter().try_for_each(|address| {
            TcpListener::bind(address).map(drop).with_context(|| {
                format!(
                    "cannot listen on {address}; free the port, or pass another --base-port (0 picks one)"
                )
            })
        })
    }
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

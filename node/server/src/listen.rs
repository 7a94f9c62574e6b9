//! Listening sockets.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::Context;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;

/// An unspecified address means IPv4 and IPv6 both, or IPv4 alone on a machine that has no IPv6.
pub fn listen(address: SocketAddr, purpose: &str) -> anyhow::Result<TcpListener> {
    let port = address.port();
    let listener = if address.ip().is_unspecified() {
        bind((Ipv6Addr::UNSPECIFIED, port).into()).or_else(|_| bind((Ipv4Addr::UNSPECIFIED, port).into()))
    } else {
        bind(address)
    };
    listener.with_context(|| format!("cannot listen for {purpose} on {address}"))
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(1024)?;
    TcpListener::from_std(socket.into())
}

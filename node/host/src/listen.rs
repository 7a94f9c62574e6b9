//! Listening sockets, and the bounds that all ports share.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use gmu_engine::limits::MAX_TRANSACTION_AGE;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;

/// The most connections to one port.
pub const MAX_CONNECTIONS: usize = 4096;
/// How long a request may take to arrive. An open transaction's own limit comes first.
pub const BODY_TIMEOUT: Duration = MAX_TRANSACTION_AGE.saturating_add(Duration::from_secs(2));
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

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

/// The next connection. It waits out errors, which all pass.
pub async fn accept(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await.and_then(|(socket, _)| socket.set_nodelay(true).map(|()| socket)) {
            Ok(socket) => return socket,
            // These pass: the peer gave up first, or there is no file descriptor to spare.
            Err(cause) => tracing::warn!(%cause, "cannot accept a connection"),
        }
        sleep(ACCEPT_PAUSE).await;
    }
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

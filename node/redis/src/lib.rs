//! The Redis front end. `docs/reference/redis.md` says what it supports.

mod activity;
mod block;
mod blocked;
mod commands;
mod connection;
mod conversation;
mod db;
mod departure;
mod fault;
mod glob;
mod invalidating;
mod limits;
mod lua;
mod muting;
mod notifications;
mod numbers;
mod outgoing;
mod parser;
mod quota;
mod reply;
mod scope;
mod shared_session;
mod shortcuts;
mod slots;
mod subscribed;
mod tracking;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use gmu_host::Handle;
use gmu_host::listen::accept;
use gmu_intent::ClusterVersion;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use self::activity::Activity;
use self::fault::{CommandResult, Fault};
use self::limits::SCRIPT_BYTES;
use self::notifications::Notifier;
use self::shared_session::SharedSession;
use self::slots::ConnectionSlots;

/// Finds clients that vanished, and keeps load balancers from dropping idle ones.
const KEEP_ALIVE_AFTER: Duration = Duration::from_secs(60);

/// What all connections share.
struct Server {
    handle: Handle,
    port: u16,
    started: Instant,
    slots: ConnectionSlots,
    latencies: prometheus::Histogram,
    /// One for each script that may run at a time.
    interpreters: Semaphore,
    shared_session: SharedSession,
    notifier: Notifier,
    activity: Activity,
}

impl Server {
    /// Refuses a feature of cluster version 2 in a cluster of version 1.
    fn require_second_version(&self, feature: &'static str) -> CommandResult<()> {
        self.handle.cluster_version().require(ClusterVersion::SECOND, feature).map_err(Fault::err)
    }
}

/// Serves up to `max_clients` connections until `stop`, then until the commands in progress have been answered.
pub async fn serve(
    listener: TcpListener,
    handle: Handle,
    max_clients: usize,
    stop: CancellationToken,
) -> io::Result<()> {
    let interpreters =
        Semaphore::new((handle.services().budget.script_bytes as usize / SCRIPT_BYTES).clamp(4, 64));
    let (port, started) = (listener.local_addr()?.port(), Instant::now());
    let (slots, (shared_session, notifier, activity)) =
        (ConnectionSlots::new(max_clients, handle.services()), Default::default());
    let latencies = handle.services().metrics.latencies("resp");
    let server = Arc::new(Server {
        handle,
        port,
        started,
        slots,
        latencies,
        interpreters,
        shared_session,
        notifier,
        activity,
    });
    block::serve_rounds(&server);
    let mut connections = JoinSet::new();
    loop {
        let socket = tokio::select! {
            () = stop.cancelled() => break,
            Some(_) = connections.join_next() => continue,
            socket = accept(&listener) => socket,
        };
        // These fail only on a socket that is already closed, which nobody needs to hear about.
        let _ = SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEP_ALIVE_AFTER));
        match server.slots.take(&socket, &server.handle.services().flows, &stop) {
            Some(slot) => drop(connections.spawn(connection::serve(socket, server.clone(), slot))),
            None => drop(SockRef::from(&socket).send(b"-ERR max number of clients reached\r\n")),
        }
    }
    drop(listener);
    connections.join_all().await;
    Ok(())
}

//! What a process is told when it starts.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use gmu_cluster::view_store::ViewStore;
use gmu_host::security::SecurityConfig;

/// What a node is told when it starts. The rest comes from the intent.
#[derive(Clone, Debug)]
pub struct Config {
    /// Its name among the intent's members.
    pub name: String,
    /// The file with the intent. The node follows its changes.
    pub intent: PathBuf,
    /// The folder for its data.
    pub data_dir: PathBuf,
    /// Where the cluster keeps its view.
    pub view_store: ViewStore,
    /// Where it serves gRPC. An unspecified address means all, IPv4 and IPv6.
    pub grpc: SocketAddr,
    /// Where it serves HTTP.
    pub http: SocketAddr,
    /// Where it serves the Redis protocol.
    pub resp: SocketAddr,
    /// Where it listens to the other nodes.
    pub peer: SocketAddr,
    /// For benchmarks: the time to add to each round trip between nodes.
    pub added_round_trip: Option<Duration>,
    /// The memory that it may use, if not the container's or the machine's.
    pub memory_limit_bytes: Option<u64>,
    /// The most connections of the Redis protocol that it takes.
    pub max_clients: usize,
    /// How it is protected.
    pub security: SecurityConfig,
}

/// What a cache member is told when it starts. The rest comes from the storage nodes.
#[derive(Clone, Debug)]
pub struct CacheConfig {
    /// Its name, for people.
    pub name: String,
    /// `HOST:PORT` of the peer listeners of storage nodes. There must be at least one.
    pub peers: Vec<String>,
    /// Makes it a vnode of a RAM-DUR cluster, which listens to the other vnodes here.
    pub vnode: Option<SocketAddr>,
    /// Where it serves gRPC.
    pub grpc: SocketAddr,
    /// Where it serves HTTP.
    pub http: SocketAddr,
    /// Where it serves the Redis protocol.
    pub resp: SocketAddr,
    /// The memory that it may use, if not the container's or the machine's.
    pub memory_limit_bytes: Option<u64>,
    /// The most connections of the Redis protocol that it takes.
    pub max_clients: usize,
    /// How it is protected.
    pub security: SecurityConfig,
}

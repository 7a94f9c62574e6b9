//! Puts a node together: a back end, the front ends for gRPC, HTTP and the Redis protocol, and the peer port.
//!
//! The back end of a storage node lives here too. Its `driver` feeds the engine with real time, `links` and a disk.

mod backends;
mod background;
mod concerns;
mod config;
mod connections;
mod driver;
mod embedded;
mod front;
mod grpc;
mod http;
mod lifecycle;
mod links;
mod peer_port;
mod spreading;
mod start;
mod subscribers;
mod sweeper;
pub mod threads;
mod watches;

pub use gmu_cluster::view_store::ViewStore;
pub use gmu_host::listen::{accept, listen};
pub use gmu_host::security::SecurityConfig;
pub use gmu_host::{Counts, Handle};

pub use self::config::{CacheConfig, Config};
pub use self::embedded::{Embedded, embed, embed_vnode};
pub use self::lifecycle::{run, run_cache};
pub use self::links::Latency;

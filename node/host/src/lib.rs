//! Where a node's front ends meet its back end.
//!
//! A *front end* speaks to clients: gRPC, HTTP or the Redis protocol. A *back end* finds keys and commits writes: a
//! storage node's engine, a cache member's subscription, or a member of a RAM-DUR cluster. Neither knows the other.
//! Each holds a [`Handle`], which runs transactions on whichever [`Backend`] is attached and lends the shared
//! [`Services`].

mod admission;
mod backend;
pub mod bus;
mod cache_metrics;
mod client_metrics;
mod flows;
pub mod glob;
mod handle;
mod hot_keys;
pub mod listen;
mod memory;
mod metrics;
mod registry;
pub mod security;
mod services;
mod status;
mod turns;

pub use self::admission::Permit;
pub use self::backend::Backend;
pub use self::client_metrics::ClientMetrics;
pub use self::flows::{Flow, Flows};
pub use self::handle::Handle;
pub use self::hot_keys::{HotKeys, hottest};
pub use self::memory::Budget;
pub use self::metrics::{Counts, Gauges, Metrics};
pub use self::services::Services;
pub use self::turns::{Turn, Turns};

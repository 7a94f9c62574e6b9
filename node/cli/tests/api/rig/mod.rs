//! Starts clusters, and reaches them in the ways that users do.

mod cluster;
mod command;
pub mod guarded;
mod http;
mod proxy;
pub mod resp;

use std::{
    thread,
    time::{Duration, Instant},
};

pub use self::{
    cluster::{Cluster, Node, is_alive, unpack},
    command::{Ran, Running, gmu, run},
    http::Http,
    proxy::Proxy,
};

/// Only there to end a test that hangs.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `probe` gives something.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

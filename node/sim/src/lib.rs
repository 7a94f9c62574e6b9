//! A whole cluster on one thread, in virtual time, and a checker for what its clients saw.
//!
//! The nodes are the engine that ships. The network, the disks, the clocks and the view store are
//! simulated, and one seed decides everything that they do.

mod bad_days;
pub mod checker;
mod client;
mod faults;
mod host;
mod run;
mod sim;
mod traffic;
mod upgrade;
mod variant;
mod verify;
mod watcher;
mod workload;
mod world;

pub use client::{Client, Tracked};
pub use host::{SimHost, add_one};
pub use run::{Mode, Run, Totals, Trial};
pub use sim::Sim;
pub use traffic::{Cost, cost};
pub use variant::Variant;
pub use verify::Failure;
pub use world::{FIRST_SUBSCRIBER, Fate, Meter, Planted, Release, Setup};

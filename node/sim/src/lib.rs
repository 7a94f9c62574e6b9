//! A whole cluster on one thread, in virtual time, and a checker for what its clients saw.
//!
//! The nodes are the engine that ships. The network, the disks, the clocks and the view store are
//! simulated, and one seed decides everything that they do.

mod bad_days;
pub mod checker;
mod client;
mod commands;
mod counter;
mod everything;
mod faults;
mod host;
mod jobs;
mod register;
mod run;
mod sim;
mod totals;
mod traffic;
mod upgrade;
mod variant;
mod verify;
mod watcher;
mod workload;
mod world;

pub use client::{Client, Tracked};
pub use commands::Command;
pub use counter::Counter;
pub use host::SimHost;
pub use run::{Mode, Run, Trial};
pub use sim::Sim;
pub use totals::Totals;
pub use traffic::{Cost, cost};
pub use variant::Variant;
pub use verify::Failure;
pub use world::{FIRST_SUBSCRIBER, Fate, Meter, Planted, Release, Setup};

//! What the tests are written in. Tests block, while the load and the watches run in the background.

mod api;
pub mod bank;
mod cluster;
mod command;
mod dataset;
pub mod faults;
mod history;
mod load;
mod namespace;
mod old_data;
pub mod operator;
mod pods;
mod route;
pub mod settings;
mod tally;
mod undo;
mod wait;

use std::io::Write;

pub use api::block_on;
pub use cluster::Cluster;
pub use command::{Run, gmu, helm, kubectl, redis_py};
pub use dataset::Dataset;
pub use history::History;
pub use load::Load;
pub use namespace::Namespace;
pub use old_data::OldData;
pub use pods::{Downtime, Processes, is_ready};
pub use route::Route;
pub use wait::{eventually, expect, throughout};

/// Prints a measurement, also when the test passes and its other output is dropped.
pub fn figure(subject: &str, text: impl std::fmt::Display) {
    let line = format!("    {subject}: {text}\n");
    std::io::stderr().write_all(line.as_bytes()).expect("standard error is open");
}

/// A spec for tests that measure pauses. With the default request, starting containers starve the nodes.
pub fn with_a_share_of_the_processor() -> serde_json::Value {
    serde_json::json!({"resources": {"requests": {"cpu": "600m"}, "limits": {"memory": "2Gi"}}})
}

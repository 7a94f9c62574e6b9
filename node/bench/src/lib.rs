//! `gmu bench`: runs a workload on a cluster, checks its invariants, and reports. `docs/reference/benchmarks.md`
//! defines the workloads and the figures.

mod cluster;
mod drivers;
mod newcomer;
mod page;
mod page_cache;
mod probe;
mod report;
mod row;
mod run;
mod site;
mod workloads;

use std::time::Duration;

pub use gmu_engine::Freshness;
use gmu_intent::{Durability, Rules, Strategy};

pub use self::page::page;
pub use self::report::{Report, table};
pub use self::workloads::{NAMES, Name};

/// One run.
#[derive(Clone)]
pub struct Options {
    /// What the drivers do.
    pub workload: Name,
    /// Where they do it.
    pub target: Target,
    /// The level of their transactions.
    pub freshness: Freshness,
    /// How many run on each node, or in all against an endpoint.
    pub drivers: usize,
    /// How long they run before the measurement.
    pub warm_up: Duration,
    /// How long it lasts.
    pub duration: Duration,
}

/// The cluster of a run.
#[derive(Clone)]
pub enum Target {
    /// A new one in this process, with the drivers inside its nodes.
    Own(Shape),
    /// One that exists, through a client with a cache of its own.
    Endpoints(Vec<String>, gmu_client::Access),
}

/// A new cluster.
#[derive(Clone, Copy)]
#[allow(missing_docs, reason = "as in the intent")]
pub struct Shape {
    pub nodes: usize,
    pub replication_factor: usize,
    /// Under RAM-DUR. The drivers run in these, if there are any.
    pub vnodes: usize,
    pub rules: Rules,
    pub strategy: Strategy,
    pub leases: bool,
    pub durability: Durability,
    /// Added to each round trip between nodes.
    pub rtt: Duration,
}

/// Hears what a run is doing, and how much of it is done, from 0 to 1.
pub type Progress<'a> = &'a dyn Fn(&str, f64);

/// Makes one run, on a runtime of its own, so that nothing of it is left for the next.
pub fn run(options: &Options, progress: Progress) -> anyhow::Result<Report> {
    tokio::runtime::Runtime::new()?.block_on(run::run(options, progress))
}

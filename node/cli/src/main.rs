//! The `gmu` command: a node, a local cluster, and a client of either.

mod backup;
mod bench;
mod choices;
mod dev;
mod exit;
mod export_rdb;
mod import;
mod interruption;
mod keys;
mod kubectl;
mod node;
mod output;
mod progress;
mod remote;
mod size;
mod snapshot;
mod status;
mod top;
mod txn;
mod watch;

use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::exit::Exit;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A transactional key-value store with a consistent cache
#[derive(Parser)]
#[command(name = "gmu", version, after_help = exit::HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a cluster on this machine
    Dev(dev::Args),
    /// Print the values of keys, from one snapshot
    Get(keys::Get),
    /// Write a key
    Put(keys::Put),
    /// Delete keys, all or none
    Del(keys::Del),
    /// Run conditions and operations atomically
    Txn(txn::Args),
    /// List the keys with a prefix or between two keys, sorted, from one snapshot
    Scan(snapshot::Scan),
    /// Print the changes of the keys with a prefix, until stopped
    Watch(watch::Args),
    /// Store the rows of a CSV, TSV or JSON Lines file, or copy Redis's keys from a dump or a server
    Import(import::Args),
    /// Print every key and value as JSON Lines, sorted, from one snapshot, or as an RDB file
    Export(snapshot::Export),
    /// Write one consistent state to a folder or to S3, or every change
    Backup(backup::Backup),
    /// Check a backup, and load it into an empty cluster
    Restore(backup::Restore),
    /// Describe a node and its cluster
    Status(status::Args),
    /// Name the keys that are read, written and fought over most
    Top(top::Args),
    /// Measure a workload, on a cluster of its own or on an endpoint
    Bench(bench::Args),
    /// Run one node, as the operator and `gmu dev` do
    Node(node::Args),
    /// Run one cache member, as the operator and `gmu dev` do
    CacheNode(node::CacheArgs),
    /// Fail unless this program can be a node of a cluster of that version; the operator checks images with it
    #[command(hide = true)]
    SupportsVersion { version: u32 },
}

impl Command {
    async fn run(&self) -> Result<Exit> {
        match self {
            Self::Dev(args) => dev::run(args).await,
            Self::Get(args) => keys::get(args).await,
            Self::Put(args) => keys::put(args).await,
            Self::Del(args) => keys::del(args).await,
            Self::Txn(args) => txn::run(args).await,
            Self::Scan(args) => snapshot::scan(args).await,
            Self::Watch(args) => watch::run(args).await,
            Self::Import(args) => import::run(args).await,
            Self::Export(args) => snapshot::export(args).await,
            Self::Backup(args) => backup::backup(args).await,
            Self::Restore(args) => backup::restore(args).await,
            Self::Status(args) => status::run(args).await,
            Self::Top(args) => top::run(args).await,
            Self::Bench(args) => bench::run(args).await,
            Self::Node(args) => node::run(args).await,
            Self::CacheNode(args) => node::run_cache(args).await,
            Self::SupportsVersion { version } => node::check_version(*version),
        }
    }

    fn wants_json(&self) -> bool {
        match self {
            Self::Dev(_) | Self::Node(_) | Self::CacheNode(_) | Self::SupportsVersion { .. } => false,
            Self::Bench(args) => args.json,
            Self::Get(keys::Get { remote, .. })
            | Self::Put(keys::Put { remote, .. })
            | Self::Del(keys::Del { remote, .. })
            | Self::Txn(txn::Args { remote, .. })
            | Self::Scan(snapshot::Scan { remote, .. })
            | Self::Watch(watch::Args { remote, .. })
            | Self::Import(import::Args { remote, .. })
            | Self::Export(snapshot::Export { remote, .. })
            | Self::Backup(backup::Backup { remote, .. })
            | Self::Restore(backup::Restore { remote, .. })
            | Self::Top(top::Args { remote })
            | Self::Status(status::Args { remote }) => remote.json,
        }
    }
}

fn main() -> ExitCode {
    gmu_transport::install_tls_provider();
    let command = Cli::parse_from(kubectl::arguments()).command;
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    if let Command::Node(args) = &command {
        runtime.worker_threads(gmu_server::threads::for_requests(&args.intent));
    }
    let result = runtime.enable_all().build().map_err(Into::into).and_then(|runtime| {
        let result = runtime.block_on(command.run());
        // A name lookup that hangs must not keep the process from ending.
        runtime.shutdown_background();
        result
    });
    let json = command.wants_json();
    ExitCode::from(result.unwrap_or_else(|error| exit::report(&error, json)) as u8)
}

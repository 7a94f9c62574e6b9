//! `gmu node` and `gmu cache-node`.

use std::{
    io::{self, IsTerminal},
    net::SocketAddr,
    num::NonZeroUsize,
    path::PathBuf,
    process, thread,
};

use anyhow::{Context, Result, ensure};
use gmu_intent::ClusterVersion;
use gmu_server::{CacheConfig, Config, SecurityConfig, ViewStore};
use gmu_traces::Export;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing_subscriber::{EnvFilter, filter::LevelFilter};

use crate::{exit::Exit, size::parse_bytes};

/// The open files that are kept for the disk, the other nodes and the other ports.
const OWN_FILES: usize = 1024;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("view").required(true))]
pub struct Args {
    /// This node's name among the members of the intent
    #[arg(long)]
    name: String,
    /// The members and their settings, in JSON. Changes are followed
    #[arg(long, value_name = "FILE")]
    pub intent: PathBuf,
    /// The folder for this node's data
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// Agree on views through this ConfigMap, in the pod's namespace
    #[arg(long, value_name = "NAME", group = "view")]
    view_config_map: Option<String>,
    /// Agree on views through this file, which every node must share
    #[arg(long, value_name = "PATH", group = "view")]
    view_file: Option<PathBuf>,
    /// Where to serve the other nodes
    #[arg(long, value_name = "IP:PORT", default_value = "0.0.0.0:7403")]
    peer: SocketAddr,
    /// For the project's benchmarks: the time to add to each round trip between nodes
    #[arg(long, hide = true, env = "GMU_BENCH_RTT", value_parser = humantime::parse_duration)]
    rtt: Option<std::time::Duration>,
    #[command(flatten)]
    process: Process,
}

#[derive(clap::Args)]
pub struct CacheArgs {
    /// This member's name, for its status
    #[arg(long)]
    name: String,
    /// The peer address of a storage node, or of their headless Service. Give several with commas
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', required = true)]
    join: Vec<String>,
    /// Be a vnode of a RamDur cluster, and serve the other vnodes here
    #[arg(long, value_name = "IP:PORT")]
    vnode: Option<SocketAddr>,
    #[command(flatten)]
    process: Process,
}

/// The flags of both kinds of node.
#[derive(clap::Args)]
struct Process {
    /// Where to serve gRPC. An unspecified address means every IPv4 and IPv6 address
    #[arg(long, value_name = "IP:PORT", default_value = "0.0.0.0:7400")]
    grpc: SocketAddr,
    /// Where to serve HTTP, probes and metrics
    #[arg(long, value_name = "IP:PORT", default_value = "0.0.0.0:7401")]
    http: SocketAddr,
    /// Where to serve the Redis protocol
    #[arg(long, value_name = "IP:PORT", default_value = "0.0.0.0:7402")]
    resp: SocketAddr,
    /// The memory that the node may use, such as 2Gi [default: its container's limit]
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes)]
    memory_limit: Option<u64>,
    /// The most connections of the Redis protocol that the node takes
    #[arg(long, value_name = "N", env = "GMU_MAX_CLIENTS", default_value = "10000")]
    max_clients: NonZeroUsize,
    /// Require tokens, from this folder's files admin, read-write and read-only. Changes are followed
    #[arg(long, value_name = "DIR")]
    credentials: Option<PathBuf>,
    /// Require mutual TLS of members, with this folder's tls.crt, tls.key and ca.crt. Changes are followed
    #[arg(long, value_name = "DIR", requires = "tls_name")]
    tls: Option<PathBuf>,
    /// The DNS name that the certificates of this cluster's members have, and no others
    #[arg(long, value_name = "NAME", requires = "tls")]
    tls_name: Option<String>,
    /// Require TLS of clients too
    #[arg(long, requires = "tls")]
    client_tls: bool,
    /// Listen beyond loopback without --credentials or --tls, open to all who can connect
    #[arg(long)]
    insecure: bool,
    /// End with the parent process, which holds standard input open
    #[arg(long, hide = true)]
    end_with_parent: bool,
}

impl Process {
    fn prepare(&self, name: &str) -> Result<Option<Export>> {
        start_logging();
        raise_file_limit();
        self.end_with_parent.then(end_with_parent).transpose()?;
        gmu_traces::export("gmu", name)
    }

    /// Clients get no more than the limit on open files leaves after the node's own needs.
    fn max_clients(&self) -> usize {
        let files = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |files| files as usize);
        let (wanted, room) = (self.max_clients.get(), files - OWN_FILES.min(files / 2));
        if room < wanted {
            tracing::warn!(
                files,
                wanted,
                room,
                "the limit on open files allows fewer Redis clients than wanted"
            );
        }
        wanted.min(room)
    }

    fn security(&self) -> SecurityConfig {
        let (credentials, tls) = (self.credentials.clone(), self.tls.clone().zip(self.tls_name.clone()));
        SecurityConfig { credentials, tls, client_tls: self.client_tls, insecure: self.insecure }
    }
}

pub async fn run_cache(args: &CacheArgs) -> Result<Exit> {
    let _traces = args.process.prepare(&args.name)?;
    let Process { grpc, http, resp, memory_limit: memory_limit_bytes, .. } = args.process;
    let (name, peers, security) = (args.name.clone(), args.join.clone(), args.process.security());
    gmu_server::run_cache(CacheConfig {
        name,
        peers,
        vnode: args.vnode,
        grpc,
        http,
        resp,
        memory_limit_bytes,
        max_clients: args.process.max_clients(),
        security,
    })
    .await
    .map(|()| Exit::Done)
}

pub async fn run(args: &Args) -> Result<Exit> {
    let _traces = args.process.prepare(&args.name)?;
    let Process { grpc, http, resp, memory_limit, .. } = args.process;
    let view_store = match &args.view_config_map {
        Some(name) => ViewStore::ConfigMap(name.clone()),
        None => ViewStore::File(args.view_file.clone().context("pass --view-config-map or --view-file")?),
    };
    let config = Config {
        name: args.name.clone(),
        intent: args.intent.clone(),
        data_dir: args.data_dir.clone(),
        view_store,
        grpc,
        http,
        resp,
        peer: args.peer,
        added_round_trip: args.rtt,
        memory_limit_bytes: memory_limit,
        max_clients: args.process.max_clients(),
        security: args.process.security(),
    };
    gmu_server::run(config).await.map(|()| Exit::Done)
}

pub fn check_version(version: u32) -> Result<Exit> {
    let newest = ClusterVersion::NEWEST;
    ensure!(ClusterVersion(version).is_supported(), "this gmu supports cluster versions 1 to {newest}");
    Ok(Exit::Done)
}

fn start_logging() {
    let mut filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env_lossy();
    // It reports every message to a core that is away.
    if !filter.to_string().contains("openraft") {
        filter = filter.add_directive("openraft=off".parse().expect("it is a directive"));
    }
    // At that level the storage libraries log the bytes of keys.
    if filter.max_level_hint() == Some(LevelFilter::TRACE) {
        for directive in ["fjall=debug", "lsm_tree=debug"] {
            filter = filter.add_directive(directive.parse().expect("it is a directive"));
        }
    }
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr);
    if io::stderr().is_terminal() {
        logs.init();
    } else {
        logs.json().flatten_event(true).init();
    }
}

/// Under the usual soft limit of 1024, clients' connections could leave the store unable to open a file.
pub fn raise_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(cause) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!(%cause, "cannot raise the limit on open files");
    }
}

/// The signal also reaches a node that is paused. The pipe covers other systems, and a parent that died
/// before this call.
fn end_with_parent() -> io::Result<()> {
    #[cfg(target_os = "linux")]
    rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?;
    thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        process::exit(1)
    });
    Ok(())
}

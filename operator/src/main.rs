//! The Kubernetes operator of gmu.
//!
//! One pass over a `GmuCluster` is in [`reconcile`]: [`observe`], validate into [`desired`], [`plan`],
//! [`apply`] what [`build`] makes, then write the [`status`]. Validating, planning and building use no API.
//! Nothing is remembered between passes, so the operator can stop at any point.

mod apply;
mod backups;
mod build;
mod child;
mod context;
mod controller;
mod desired;
mod digest;
mod election;
mod endpoints;
mod error;
mod events;
mod image_check;
mod jobs;
mod memory_limit;
mod metrics;
mod names;
mod observe;
mod plan;
mod quantity;
mod reconcile;
mod secrets;
mod status;

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::sync::Arc;
use std::{env, io, process};

use anyhow::Context as _;
use clap::Parser;
use gmu_crds::PullPolicy;
use kube::{Client, Config};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

use crate::context::Context;
use crate::desired::Image;
use crate::election::Election;

/// Runs the gmu clusters that GmuCluster resources describe.
///
/// It finds Kubernetes as kubectl does, or from the pod that it runs in. RUST_LOG sets the log level.
#[derive(Parser)]
#[command(name = "gmu-operator", version)]
struct Options {
    /// Manage only these namespaces, instead of all. The first holds the lease
    #[arg(long = "namespace", value_name = "NAME", value_delimiter = ',')]
    namespaces: Vec<String>,
    /// The image of new clusters that name none
    #[arg(long, value_name = "IMAGE", default_value = concat!("gmu:", env!("CARGO_PKG_VERSION")))]
    node_image: String,
    /// The pull policy of new clusters that name none: Always, IfNotPresent or Never
    #[arg(long, value_name = "POLICY", default_value = "IfNotPresent", value_parser = pull_policy)]
    node_image_pull_policy: PullPolicy,
    /// Where to serve /livez, /readyz and /metrics
    #[arg(long, value_name = "ADDRESS", default_value = "[::]:8080")]
    listen: SocketAddr,
}

fn pull_policy(text: &str) -> serde_json::Result<PullPolicy> {
    serde_json::from_value(text.into())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    gmu_transport::install_tls_provider();
    let options = Options::parse();
    start_logging();
    let identity = identity();
    let _traces = gmu_traces::export(names::OPERATOR, &identity)?;

    let client = connect().await.context("cannot find Kubernetes: run in a pod, or set KUBECONFIG")?;
    let listener = endpoints::bind(options.listen).await;
    let listener = listener.with_context(|| format!("cannot listen on {}: see --listen", options.listen))?;
    let image = Image { name: options.node_image, pull_policy: options.node_image_pull_policy };
    let context = Arc::new(Context::new(client, identity, image));
    let mut namespaces = options.namespaces;
    let mut election = Election::new(&context, namespaces.first().map(String::as_str));
    namespaces.sort();
    namespaces.dedup();

    let mut terminate = signal(SignalKind::terminate())?;
    tokio::select! {
        () = lead_when_elected(&mut election, &context, &namespaces) => {}
        result = endpoints::serve(listener, context.clone()) => result.context("cannot serve probes")?,
        _ = terminate.recv() => {}
        _ = tokio::signal::ctrl_c() => {}
    }
    election.resign().await;
    Ok(())
}

fn start_logging() {
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env_lossy();
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr);
    if io::stderr().is_terminal() { logger.init() } else { logger.json().with_span_list(false).init() }
}

async fn connect() -> anyhow::Result<Client> {
    let mut config = Config::infer().await?;
    // A refused eviction must be planned again from fresh facts, not sent again.
    config.default_retry = false;
    Ok(Client::try_from(config)?)
}

/// A restarted container keeps its pod's name, and so resumes its own lease at once.
fn identity() -> String {
    let started = k8s_openapi::jiff::Timestamp::now().as_nanosecond();
    env::var("POD_NAME").unwrap_or_else(|_| format!("process-{}-{started:x}", process::id()))
}

/// Losing the lease cancels the passes under way. The process stays, so that an outage of the API server
/// does not leave it in a crash loop's back-off.
async fn lead_when_elected(election: &mut Election, context: &Arc<Context>, namespaces: &[String]) {
    loop {
        election.win().await;
        tracing::info!(identity = context.identity, "leading");
        context.metrics.leader.set(1);
        tokio::select! {
            () = election.hold() => tracing::warn!("lost the lease; standing by"),
            () = controller::run(context, namespaces) => {}
        }
        context.metrics.forget_resources();
        context.metrics.leader.set(0);
    }
}

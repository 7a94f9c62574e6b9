//! A storage node inside another program, for benchmarks whose drivers run beside the cache.

use std::path::Path;
use std::sync::Arc;

use gmu_cluster::intent;
use gmu_cluster::view_store::ViewStore;
use gmu_host::{Budget, Handle, Services};
use tokio::net::TcpListener;
use tokio::sync::mpsc;

use crate::driver::DriverSlot;
use crate::links::Latency;
use crate::start::{Start, start, start_vnode};

/// A node with no front end.
pub struct Embedded<'a> {
    /// Its name among the intent's members.
    pub name: String,
    /// Holds `intent.json`, the view, and each node's data.
    pub folder: &'a Path,
    /// Where it listens to the other nodes.
    pub peers: TcpListener,
    /// Delays what it sends them.
    pub latency: Option<Latency>,
    /// The memory that it may use, if not the machine's.
    pub memory_limit_bytes: Option<u64>,
    /// Gets any error after which it cannot go on.
    pub fatal: mpsc::UnboundedSender<anyhow::Error>,
}

/// Starts it. Its tasks run until the runtime ends; call [`Handle::close`] before that.
pub async fn embed(node: Embedded<'_>) -> anyhow::Result<Handle> {
    let Embedded { name, folder, peers, latency, memory_limit_bytes, fatal } = node;
    let (intent, data_dir) = (folder.join("intent.json"), folder.join(&name));
    let services = Services::new(name, Budget::of(memory_limit_bytes), Arc::default());
    let handle = Handle::new(services, intent::read(&intent)?);
    let view_store = ViewStore::File(folder.join("view.json"));
    start(
        Start {
            intent,
            data_dir,
            view_store,
            peers,
            latency,
            is_embedded: true,
            driver: DriverSlot::default(),
            fatal,
        },
        &handle,
    )
    .await?;
    Ok(handle)
}

/// Starts it as a vnode of the intent's cores.
pub fn embed_vnode(node: Embedded<'_>) -> anyhow::Result<Handle> {
    let cores = intent::read(&node.folder.join("intent.json"))?.members.into_iter().map(|core| core.address);
    let services = Services::new(node.name, Budget::of_cache(node.memory_limit_bytes), Arc::default());
    start_vnode(services, cores.collect(), node.peers, node.latency, node.fatal)
}

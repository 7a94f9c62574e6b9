//! A node that holds partitions.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use gmu_engine::node::{EpochReader, Input, Node, Party, Request, State};
use gmu_engine::subscriber::RETIREMENT_NOTICE;
use gmu_host::{Backend, Gauges};
use gmu_intent::{ClusterVersion, LinkStatus, NodeStatus};
use gmu_runtime::Reply;
use tokio::time::{sleep, timeout};

use crate::driver::Driver;

const HAND_OVER_WITHIN: Duration = Duration::from_secs(3);

pub struct StorageNode(pub Arc<Driver>);

impl Backend for StorageNode {
    fn is_ready(&self) -> bool {
        self.0.health().ready
    }

    fn reader(&self) -> Option<Arc<EpochReader>> {
        self.0.reader.load_full()
    }

    fn submit(&self, request: Request) -> Reply {
        self.0.submit(request)
    }

    /// That of the newest view, as in the status. Requests wait for its epoch to open.
    fn cluster_version(&self) -> Option<ClusterVersion> {
        self.0.version.load().as_deref().copied()
    }

    fn describe(&self, status: &mut NodeStatus) -> Gauges {
        self.0.with_node(|node| describe_node(node, status))
    }

    fn retire(&self) -> BoxFuture<'_, Duration> {
        self.0.feed([Input::Retire]);
        ready(if self.0.with_node(Node::has_subscribers) { RETIREMENT_NOTICE } else { Duration::ZERO })
            .boxed()
    }

    fn leave(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            // Once it has left, it could not tell cache members what became of their commits.
            holds_in_time(|| !self.0.with_node(Node::is_coordinating)).await;
            self.0.feed([Input::Leave]);
            if !holds_in_time(|| self.0.health().state == State::Left).await {
                tracing::warn!("no view without this node was stored in time; stopping all the same");
            }
        })
    }

    /// Nothing is written afterwards.
    fn close(&self) -> BoxFuture<'_, anyhow::Result<()>> {
        // A tick hands the disk what this node has last heard of the others' disks.
        self.0.feed([Input::Tick]);
        match &self.0.outlets.writes {
            Some(writes) => writes.close().boxed(),
            None => ready(Ok(())).boxed(),
        }
    }
}

fn describe_node(node: &Node, status: &mut NodeStatus) -> Gauges {
    let health = node.health();
    (status.state, status.cache) = (health.state.to_string(), node.settings().cache);
    (status.keys, status.memory.data_bytes) = (health.usage.keys, health.usage.data_bytes);
    status.view = health.view.as_ref().map(|view| view.summary());
    status.differing_partitions = health.differing.iter().map(|partition| partition.0).collect();
    (status.copying_lacks_room, status.leases) = (health.copying_lacks_room, health.leases);
    for (party, mode, interval) in node.links() {
        match party {
            Party::Node(peer) => {
                let name = health.view.as_ref().map(|view| view.name_of(peer));
                status.links.push(LinkStatus { peer: name.unwrap_or_default(), mode, interval });
            }
            Party::Subscriber(_) => status.subscribers += 1,
        }
    }
    Gauges { old_version_bytes: health.usage.garbage_bytes, cache_bytes: health.cache_bytes, staleness: None }
}

async fn holds_in_time(condition: impl Fn() -> bool) -> bool {
    let wait = async {
        while !condition() {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(HAND_OVER_WITHIN, wait).await.is_ok()
}

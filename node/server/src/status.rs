//! What a node says about itself, in its status and in its gauges.

use gmu_engine::Host;
use gmu_engine::node::{Node, Party};
use gmu_intent::{Link, Memory, NodeStatus, Role};

use crate::handle::Core;
use crate::{Handle, intent};

/// The memory that the status does not give.
#[derive(Default)]
pub struct OtherMemory {
    pub old_version_bytes: u64,
    pub cache_bytes: u64,
}

impl Handle {
    /// The node's state, and the cluster's as it sees it.
    pub fn status(&self) -> NodeStatus {
        self.describe().0
    }

    pub(crate) fn metrics_text(&self) -> String {
        let (status, other) = self.describe();
        self.0.metrics.show(&status, &other);
        self.0
            .metrics
            .staleness
            .set(self.reader().map_or(0.0, |reader| reader.staleness(self.now()).as_secs_f64()));
        self.0.metrics.text()
    }

    fn describe(&self) -> (NodeStatus, OtherMemory) {
        let intent = self.intent().unwrap_or_default();
        let mut status = NodeStatus {
            name: self.0.name.clone(),
            role: Role::Storage,
            cluster: intent.cluster.clone(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            ready: self.is_ready(),
            state: "loading its data".to_owned(),
            keys: 0,
            memory: Memory { data_bytes: 0, data_limit_bytes: self.0.budget.data_bytes },
            replication_factor: intent.replication_factor,
            durability: intent.durability,
            cache: intent::settings(&intent, &self.0.budget, false).cache,
            view: None,
            links: Vec::new(),
            subscribers: 0,
        };
        let other = match &self.0.core {
            Core::Storage { driver, .. } => {
                driver.get().map(|driver| driver.with_node(|node| describe_node(node, &mut status)))
            }
            Core::Cache(subscription) => {
                let health = subscription.health();
                let state = if health.ready { "serving" } else { "waiting for the storage nodes" };
                (status.role, status.state) = (Role::Cache, state.to_owned());
                status.cache = health.settings.unwrap_or(status.cache);
                status.view = self.reader().map(|reader| reader.view().summary());
                Some(OtherMemory { old_version_bytes: 0, cache_bytes: health.cache_bytes })
            }
        };
        (status, other.unwrap_or_default())
    }
}

fn describe_node(node: &Node, status: &mut NodeStatus) -> OtherMemory {
    let health = node.health();
    (status.state, status.cache) = (health.state.to_string(), node.settings().cache);
    (status.keys, status.memory.data_bytes) = (health.usage.keys, health.usage.data_bytes);
    status.view = health.view.as_ref().map(|view| view.summary());
    for (party, mode, interval) in node.links() {
        match party {
            Party::Node(peer) => {
                let name = health.view.as_ref().map(|view| view.name_of(peer));
                status.links.push(Link { peer: name.unwrap_or_default(), mode, interval });
            }
            Party::Subscriber(_) => status.subscribers += 1,
        }
    }
    OtherMemory { old_version_bytes: health.usage.garbage_bytes, cache_bytes: health.cache_bytes }
}

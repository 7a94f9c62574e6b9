//! What a node says about itself, in its status and in its gauges.

use std::time::Duration;

use gmu_engine::Host;
use gmu_engine::node::{Node, Party};
use gmu_intent::{ClusterVersion, Link, Memory, NodeStatus, Role};

use crate::handle::Core;
use crate::{Handle, dur, intent};

/// What the metrics give and the status does not.
#[derive(Default)]
pub struct Gauges {
    pub old_version_bytes: u64,
    pub cache_bytes: u64,
    /// Unless the reader tells.
    pub staleness: Option<Duration>,
}

impl Handle {
    /// The node's state, and the cluster's as it sees it.
    pub fn status(&self) -> NodeStatus {
        self.describe().0
    }

    pub(crate) fn metrics_text(&self) -> String {
        let (status, other) = self.describe();
        self.0.metrics.show(&status, &other);
        let staleness = other.staleness.or_else(|| Some(self.reader()?.staleness(self.now())));
        self.0.metrics.staleness.set(staleness.unwrap_or_default().as_secs_f64());
        self.0.metrics.text()
    }

    fn describe(&self) -> (NodeStatus, Gauges) {
        let intent = self.intent().unwrap_or_default();
        let mut status = NodeStatus {
            name: self.0.name.clone(),
            role: Role::Storage,
            cluster: intent.cluster.clone(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            newest_cluster_version: ClusterVersion::NEWEST,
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
            differing_partitions: Vec::new(),
            copying_lacks_room: false,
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
                Some(Gauges { cache_bytes: health.cache_bytes, ..Gauges::default() })
            }
            Core::RamDur { member, .. } => member.get().map(|member| {
                let dur::Health { is_core, state, keys, cache_bytes, old_version_bytes, staleness, summary } =
                    member.health();
                status.role = if is_core { Role::Storage } else { Role::Cache };
                (status.state, status.keys, status.view) = (state.to_owned(), keys, summary);
                status.cache.max_bytes = self.0.budget.data_bytes.max(self.0.budget.cache_bytes);
                Gauges { old_version_bytes, cache_bytes, staleness: Some(staleness) }
            }),
        };
        (status, other.unwrap_or_default())
    }
}

fn describe_node(node: &Node, status: &mut NodeStatus) -> Gauges {
    let health = node.health();
    (status.state, status.cache) = (health.state.to_string(), node.settings().cache);
    (status.keys, status.memory.data_bytes) = (health.usage.keys, health.usage.data_bytes);
    status.view = health.view.as_ref().map(|view| view.summary());
    status.differing_partitions = health.differing.iter().map(|partition| partition.0).collect();
    status.copying_lacks_room = health.copying_lacks_room;
    for (party, mode, interval) in node.links() {
        match party {
            Party::Node(peer) => {
                let name = health.view.as_ref().map(|view| view.name_of(peer));
                status.links.push(Link { peer: name.unwrap_or_default(), mode, interval });
            }
            Party::Subscriber(_) => status.subscribers += 1,
        }
    }
    Gauges { old_version_bytes: health.usage.garbage_bytes, cache_bytes: health.cache_bytes, staleness: None }
}

//! What a node says about itself, in its status and in its gauges.

use gmu_engine::Host;
use gmu_intent::{ClusterVersion, LeaseCounts, Memory, NodeStatus, Role};

use crate::handle::Handle;
use crate::metrics::Gauges;

impl Handle {
    /// The node's state, and the cluster's as it sees it.
    pub fn status(&self) -> NodeStatus {
        self.describe().0
    }

    /// All its metrics, in Prometheus's text format.
    pub fn metrics_text(&self) -> String {
        let (status, other) = self.describe();
        self.services().metrics.show(&status, &other);
        let staleness = other.staleness.or_else(|| Some(self.reader()?.staleness(self.now())));
        self.services().metrics.staleness.set(staleness.unwrap_or_default().as_secs_f64());
        self.services().metrics.text()
    }

    fn describe(&self) -> (NodeStatus, Gauges) {
        let intent = self.intent().unwrap_or_default();
        let mut status = NodeStatus {
            name: self.services().name.clone(),
            role: Role::Storage,
            cluster: intent.cluster.clone(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            newest_cluster_version: ClusterVersion::NEWEST,
            ready: self.is_ready(),
            state: "loading its data".to_owned(),
            keys: 0,
            memory: Memory { data_bytes: 0, data_limit_bytes: self.services().budget.data_bytes },
            replication_factor: intent.replication_factor,
            durability: intent.durability,
            cache: self.services().budget.fit_cache(intent.cache),
            view: None,
            links: Vec::new(),
            subscribers: 0,
            differing_partitions: Vec::new(),
            copying_lacks_room: false,
            cache_reads: self.services().metrics.cache.reads(),
            leases: LeaseCounts::default(),
        };
        let other = self.backend().map(|backend| backend.describe(&mut status));
        (status, other.unwrap_or_default())
    }
}

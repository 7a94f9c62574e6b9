//! A member, as the front ends see it.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use gmu_engine::dur::Front;
use gmu_engine::node::{EpochReader, Request};
use gmu_engine::{Dropped, Home, Key};
use gmu_host::{Backend, Gauges};
use gmu_intent::{ClusterVersion, NodeStatus};
use gmu_runtime::Reply;

use crate::member::{RamDurMember, Role};

pub struct RamDur(pub Arc<RamDurMember>);

impl Backend for RamDur {
    fn is_ready(&self) -> bool {
        self.0.is_ready()
    }

    fn reader(&self) -> Option<Arc<EpochReader>> {
        self.0.reader()
    }

    fn submit(&self, request: Request) -> Reply {
        self.0.submit(request)
    }

    fn home(&self, _: &Key) -> Option<Home> {
        let is_leader = matches!(&self.0.role, Role::Core(core) if core.is_leader());
        (self.0.peers().version.get() >= ClusterVersion::SECOND).then(|| Front::home(is_leader))
    }

    fn cluster_version(&self) -> Option<ClusterVersion> {
        Some(self.0.peers().version.get())
    }

    fn take_dropped(&self) -> Dropped {
        match &self.0.role {
            Role::Core(core) => core.take_dropped(),
            Role::Vnode(_) => Dropped::default(),
        }
    }

    fn describe(&self, status: &mut NodeStatus) -> Gauges {
        let (member, budget) = (&self.0, self.0.handle.services().budget);
        let (role, state, (keys, old_version_bytes)) = match &member.role {
            Role::Core(core) => (gmu_intent::Role::Storage, core.state(), core.usage()),
            Role::Vnode(vnode) => (gmu_intent::Role::Cache, vnode.state(), (0, 0)),
        };
        let state = match member.is_ready() {
            true => state,
            false if member.is_in_touch() => "catching up",
            false => "waiting for a majority of the cores, or for all of them to form a new cluster",
        };
        (status.role, status.state, status.keys) = (role, state.to_owned(), keys);
        status.view = member.summary.lock().clone();
        status.cache.max_bytes = budget.data_bytes.max(budget.cache_bytes);
        Gauges {
            old_version_bytes,
            cache_bytes: member.key_cache.bytes(),
            staleness: Some(member.staleness()),
        }
    }

    fn counts_reads(&self) -> bool {
        true
    }

    /// Lets another core lead, if this one does.
    fn retire(&self) -> BoxFuture<'_, Duration> {
        Box::pin(async {
            if let Role::Core(core) = &self.0.role {
                core.hand_over().await;
            }
            Duration::ZERO
        })
    }
}

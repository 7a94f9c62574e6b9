//! A cache member. It holds no partition, and subscribes to the storage nodes.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use gmu_engine::node::{EpochReader, Request};
use gmu_host::{Backend, Gauges, Services};
use gmu_intent::{Intent, NodeStatus, Role};
use gmu_runtime::Reply;
use gmu_subscription::{Options, Side, Subscription};

/// The time for the word that it holds no more read leases to reach the storage nodes.
const GIVE_BACK_WITHIN: Duration = Duration::from_millis(100);

pub struct CacheMember(Subscription);

impl CacheMember {
    /// `endpoints` are peer addresses of storage nodes.
    pub fn start(endpoints: Vec<String>, services: &Services) -> Self {
        let metrics = services.metrics.clone();
        Self(Subscription::start(Options {
            endpoints,
            dialer: services.security.member_dialer(),
            side: Side::Member,
            cache_bytes: services.budget.cache_bytes,
            count_bytes: Box::new(move |direction, traffic, bytes| {
                metrics.byte_counter(direction)(traffic, bytes)
            }),
        }))
    }
}

impl Backend for CacheMember {
    fn is_ready(&self) -> bool {
        self.0.is_ready()
    }

    fn reader(&self) -> Option<Arc<EpochReader>> {
        self.0.reader()
    }

    fn submit(&self, request: Request) -> Reply {
        self.0.submit(request)
    }

    fn describe(&self, status: &mut NodeStatus) -> Gauges {
        let health = self.0.health();
        let state = if health.ready { "serving" } else { "waiting for the storage nodes" };
        (status.role, status.state) = (Role::Cache, state.to_owned());
        status.cache = health.settings.unwrap_or(status.cache);
        status.view = self.reader().map(|reader| reader.view().summary());
        Gauges { cache_bytes: health.cache_bytes, ..Gauges::default() }
    }

    fn retire(&self) -> BoxFuture<'_, Duration> {
        self.0.retire();
        ready(GIVE_BACK_WITHIN).boxed()
    }

    fn intent(&self) -> Option<Intent> {
        self.0.location().map(|location| location.intent.clone())
    }
}

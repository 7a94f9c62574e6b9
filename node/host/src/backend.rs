//! What every kind of node does for the front ends.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use gmu_engine::node::{EpochReader, Request};
use gmu_engine::{Dropped, Home, Key};
use gmu_intent::{ClusterVersion, Intent, NodeStatus};
use gmu_runtime::Reply;

use crate::metrics::Gauges;

/// The part of a node that finds keys and commits writes.
///
/// A graceful stop calls [`retire`](Self::retire), ends the front ends, and then calls [`leave`](Self::leave) and
/// [`close`](Self::close).
pub trait Backend: Send + Sync {
    /// Whether it can serve.
    fn is_ready(&self) -> bool;

    /// What transactions read through. None until an epoch has opened.
    fn reader(&self) -> Option<Arc<EpochReader>>;

    /// Does what a transaction cannot do through the reader alone.
    fn submit(&self, request: Request) -> Reply;

    /// Where the requests on a hot key run. None if they cannot share commits now.
    fn home(&self, key: &Key) -> Option<Home> {
        self.reader()?.home(key)
    }

    /// The cluster's version, which says what may be sent and stored. None while it is not known.
    fn cluster_version(&self) -> Option<ClusterVersion> {
        Some(self.reader()?.view().version)
    }

    /// The collections that writes to the keys which it stores may have dropped, since the last call.
    fn take_dropped(&self) -> Dropped {
        self.reader().map(|reader| reader.take_dropped()).unwrap_or_default()
    }

    /// Fills in its own part of the status.
    fn describe(&self, status: &mut NodeStatus) -> Gauges;

    /// The intent, if it learns that from other nodes and not from [`Handle::set_intent`](crate::Handle::set_intent).
    fn intent(&self) -> Option<Intent> {
        None
    }

    /// Whether it counts reads in the metrics itself, because transactions cannot tell where theirs were served.
    fn counts_reads(&self) -> bool {
        false
    }

    /// The process will soon end. It answers with the least time for which the front ends must go on serving.
    fn retire(&self) -> BoxFuture<'_, Duration> {
        ready(Duration::ZERO).boxed()
    }

    /// The front ends have stopped, and the cluster should go on without this node.
    fn leave(&self) -> BoxFuture<'_, ()> {
        ready(()).boxed()
    }

    /// Syncs all that it has written.
    fn close(&self) -> BoxFuture<'_, anyhow::Result<()>> {
        ready(Ok(())).boxed()
    }
}

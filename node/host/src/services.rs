//! What all the parts of one node share, whichever back end it runs.

use std::sync::Arc;

use gmu_engine::Error;
use tokio_util::sync::CancellationToken;

use crate::admission::{Admission, Permit};
use crate::bus::Bus;
use crate::flows::Flows;
use crate::hot_keys::HotKeys;
use crate::memory::Budget;
use crate::metrics::Metrics;
use crate::security::Security;
use crate::turns::Turns;

/// A node's name, bounds, credentials and metrics.
pub struct Services {
    /// Its name among the intent's members.
    pub name: String,
    /// How its memory is divided.
    pub budget: Budget,
    /// Who may come in.
    pub security: Arc<Security>,
    /// What it tells Prometheus.
    pub metrics: Arc<Metrics>,
    /// Cancelled when the node should get no new clients.
    pub unready: CancellationToken,
    /// The queue of large requests.
    pub turns: Turns,
    /// Its way to subscribers and waiters, on any node.
    pub bus: Arc<Bus>,
    /// Its clients' connections.
    pub flows: Flows,
    /// The keys that they use most.
    pub hot_keys: HotKeys,
    admission: Admission,
}

impl Services {
    /// With no request in progress, and all counters at zero.
    pub fn new(name: String, budget: Budget, security: Arc<Security>) -> Self {
        let (metrics, unready, turns): (Arc<Metrics>, _, _) = Default::default();
        Self {
            bus: Arc::new(Bus::new(budget.request_bytes as usize, metrics.clone())),
            name,
            budget,
            security,
            metrics,
            unready,
            turns,
            flows: Flows::default(),
            hot_keys: HotKeys::default(),
            admission: Admission::new(budget.request_bytes),
        }
    }

    /// Takes a share of the bound on requests in progress.
    pub fn admit(&self, bytes: usize) -> Result<Permit, Error> {
        self.admission.admit(bytes)
    }
}

//! Leader election on a Lease.
//!
//! No clocks are compared. A candidate takes over after it has itself watched the lease stand still for
//! [`DURATION`], and a leader stops after the shorter [`PATIENCE`] without a renewal.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::Api;
use kube::api::PostParams;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::context::Context;
use crate::error::Error;
use crate::names::OPERATOR;

const DURATION: Duration = Duration::from_secs(15);
const PATIENCE: Duration = Duration::from_secs(10);
const INTERVAL: Duration = Duration::from_secs(2);

pub struct Election {
    leases: Api<Lease>,
    identity: String,
    seen: SeenLease,
    /// When the request that last renewed the lease was begun.
    renewed: Instant,
}

impl Election {
    /// The lease lives in a managed namespace unless all are managed, so that operators of different
    /// namespaces do not compete.
    pub fn new(context: &Context, namespace: Option<&str>) -> Self {
        let namespace = namespace.unwrap_or(context.client.default_namespace());
        Self {
            leases: Api::namespaced(context.client.clone(), namespace),
            identity: context.identity.clone(),
            seen: SeenLease::default(),
            renewed: Instant::now(),
        }
    }

    /// Returns once this process leads.
    pub async fn win(&mut self) {
        loop {
            match timeout(PATIENCE, self.claim()).await {
                Ok(Ok(true)) => return,
                Ok(Ok(false)) => {}
                Ok(Err(error)) => tracing::warn!("{error}"),
                Err(_) => tracing::warn!("cannot claim the lease: the API server does not answer"),
            }
            sleep(INTERVAL).await;
        }
    }

    /// Renews the lease, and returns once this process may no longer act on it.
    pub async fn hold(&mut self) {
        loop {
            let deadline = self.renewed + PATIENCE;
            let renewal = async {
                sleep(INTERVAL).await;
                self.claim().await
            };
            match timeout_at(deadline, renewal).await {
                Ok(Ok(true)) => {}
                Ok(Err(error)) => tracing::warn!("{error}"),
                Ok(Ok(false)) | Err(_) => return,
            }
        }
    }

    /// Spares the next leader the wait. If this fails, the lease just runs out.
    pub async fn resign(&self) {
        let release = async {
            let mut lease = self.leases.get(OPERATOR).await.ok()?;
            let spec = lease.spec.as_mut()?;
            spec.holder_identity.take().filter(|holder| *holder == self.identity)?;
            self.leases.replace(OPERATOR, &PostParams::default(), &lease).await.ok()
        };
        if let Ok(Some(_)) = timeout(INTERVAL, release).await {
            tracing::info!("released the lease");
        }
    }

    async fn claim(&mut self) -> Result<bool, Error> {
        let began = Instant::now();
        let existing = self.leases.get_opt(OPERATOR).await.map_err(Error::during("read the lease"))?;
        let mut lease = existing.clone().unwrap_or_default();
        let spec = lease.spec.get_or_insert_default();
        if !self.seen.is_free(spec, &self.identity, Instant::now()) {
            return Ok(false);
        }
        sign(spec, &self.identity);
        lease.metadata.name = Some(OPERATOR.into());
        let written = match existing {
            Some(_) => self.leases.replace(OPERATOR, &PostParams::default(), &lease).await,
            None => self.leases.create(&PostParams::default(), &lease).await,
        };
        written.map_err(Error::during("write the lease"))?;
        self.renewed = began;
        Ok(true)
    }
}

fn sign(spec: &mut LeaseSpec, identity: &str) {
    let now = Some(MicroTime(Timestamp::now()));
    if spec.holder_identity.as_deref() != Some(identity) {
        spec.holder_identity = Some(identity.to_owned());
        spec.acquire_time = now.clone();
    }
    spec.renew_time = now;
    spec.lease_duration_seconds = Some(DURATION.as_secs() as i32);
}

/// Another's lease, and since when it has looked that way.
#[derive(Default)]
struct SeenLease(Option<(LeaseSpec, Instant)>);

impl SeenLease {
    fn is_free(&mut self, spec: &LeaseSpec, identity: &str, now: Instant) -> bool {
        if spec.holder_identity.as_deref().is_none_or(|holder| holder.is_empty() || holder == identity) {
            return true;
        }
        self.0.take_if(|(seen, _)| seen != spec);
        let (_, since) = self.0.get_or_insert_with(|| (spec.clone(), now));
        now - *since >= DURATION
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn held(holder: &str, renewed: i64) -> LeaseSpec {
        LeaseSpec {
            holder_identity: Some(holder.into()),
            renew_time: Some(MicroTime(Timestamp::from_second(renewed).unwrap())),
            ..LeaseSpec::default()
        }
    }

    #[test]
    fn a_released_or_own_lease_is_free_at_once() {
        assert!(SeenLease::default().is_free(&LeaseSpec::default(), "a", Instant::now()));
        assert!(SeenLease::default().is_free(&held("a", 0), "a", Instant::now()));
    }

    #[test]
    fn anothers_lease_is_free_only_after_standing_still_whatever_its_timestamps_say() {
        let (mut seen, start) = (SeenLease::default(), Instant::now());
        assert!(!seen.is_free(&held("b", 0), "a", start));
        assert!(!seen.is_free(&held("b", 1), "a", start + DURATION));
        assert!(!seen.is_free(&held("b", 1), "a", start + DURATION + PATIENCE));
        assert!(seen.is_free(&held("b", 1), "a", start + DURATION * 2));
    }
}

//! Chooses the number of members from the size of the data.
//!
//! A size is enough if the fullest node stays under the target, the others could take over from a lost member, and
//! the data would still fit after two more minutes at its present rate. The cluster grows at once to the first size
//! that is enough. It shrinks one member at a time, once the smaller size has long been enough for 1.4 times the data.
//!
//! For example, with two copies and a target of 60%, three nodes become four when they pass 60%, which leaves each
//! at 45%. They become three again at 32%, which leaves each at 43%.
//!
//! The present size is in the intent, and the rate and the wait are in the status, so a restart forgets nothing.

use gmu_crds::AutoscalingStatus;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, Time};
use k8s_openapi::jiff::SignedDuration;

use super::shape::Shape;
use super::{Note, Reason, capacity};
use crate::desired::{Autoscaling, Desired};
use crate::observe::{Observed, Usage};

/// The least time over which a rate is measured.
const SAMPLE_INTERVAL: SignedDuration = SignedDuration::from_secs(4);
/// How long new members may take to start and to relieve the others.
const LEAD_SECONDS: f64 = 120.0;
/// A burst of writes predicts no more than this multiple of the data.
const MOST_GROWTH: f64 = 3.0;
/// A node that is further above the mean than this holds a large partition, which more members would not split.
const MOST_SKEW: f64 = 1.3;
/// A smaller size must be enough for this multiple of the data.
const SHRINK_MARGIN: f64 = 1.4;

// So that no placement after a shrink can make the cluster grow again.
const _: () = assert!(SHRINK_MARGIN > MOST_SKEW);

pub struct Choice {
    pub replicas: usize,
    /// What the next pass must know.
    pub status: Option<AutoscalingStatus>,
    pub hold: Option<Note>,
}

pub fn choose(desired: &Desired, observed: &Observed, current: Shape) -> Choice {
    let Some(bounds) = desired.autoscaling else {
        return Choice { replicas: desired.replicas, status: None, hold: None };
    };
    let floor = desired.replicas.max(desired.replication_factor.min(current.staying));
    let ceiling = bounds.max_replicas.max(floor);
    let present = current.staying.clamp(floor, ceiling);
    let Some(usage) = Usage::of(&desired.names, observed) else {
        let status = observed.autoscaling.clone().map(|last| AutoscalingStatus { spare_since: None, ..last });
        return Choice { replicas: present, status, hold: None };
    };

    let epoch = quiet_epoch(observed, current);
    let is_steady = epoch.is_some() && observed.autoscaling.as_ref().is_some_and(|last| last.epoch == epoch);
    let mut status = sample(observed, usage, epoch);
    let sizes = Sizes {
        bounds,
        copies: desired.replication_factor,
        room: capacity::room(desired, usage.room) as f64,
    };
    let (bytes, skew) = match is_steady {
        true => (usage.copy_bytes, skew(usage, current)),
        false => (usage.least_copy_bytes, 1.0),
    };
    let soon = (bytes + status.bytes_per_second as f64 * LEAD_SECONDS).min(bytes * MOST_GROWTH);
    let is_enough = |members, factor: f64| {
        sizes.holds(members, bytes * factor) && sizes.takes_writes(members, soon * factor)
    };

    let has_spare = present > floor && is_enough(present - 1, skew.max(SHRINK_MARGIN));
    status.spare_since = has_spare.then(|| status.spare_since.take().unwrap_or(Time(observed.now)));
    let has_waited = |since: &Time| {
        let waited = observed.now.duration_since(since.0);
        waited.is_positive() && waited.unsigned_abs() >= bounds.shrink_after
    };
    let skew = skew.min(MOST_SKEW);
    let replicas = if is_steady && status.spare_since.as_ref().is_some_and(has_waited) {
        present - 1
    } else {
        (present..ceiling).find(|&members| is_enough(members, skew)).unwrap_or(ceiling)
    };
    // A cluster that evicts is meant to fill its largest size.
    let is_capped = desired.eviction.is_none() && !sizes.holds(ceiling, bytes * skew);
    let hold = is_capped.then(|| {
        let message = format!(
            "the data needs more than {ceiling} members to stay under the target: \
             raise spec.autoscaling.maxReplicas or the memory limit, or delete keys"
        );
        Note::new(Reason::AtMaxReplicas, message)
    });
    Choice { replicas, status: Some(status), hold }
}

/// What clusters of each size can take. The amounts are those of one copy of all keys.
struct Sizes {
    bounds: Autoscaling,
    copies: usize,
    room: f64,
}

impl Sizes {
    fn holds(&self, members: usize, bytes: f64) -> bool {
        let after_loss = Usage::share_after_loss(members, self.copies).unwrap_or(0.0);
        bytes * Usage::share(members, self.copies) <= self.room * self.bounds.target
            && bytes * after_loss <= self.room * Usage::COPY_LIMIT
    }

    fn takes_writes(&self, members: usize, bytes: f64) -> bool {
        bytes * Usage::share(members, self.copies) <= self.room * Usage::COPY_LIMIT
    }
}

/// The fullest node's data, as a multiple of the mean.
fn skew(usage: Usage, current: Shape) -> f64 {
    let mean = usage.copy_bytes * Usage::share(current.staying, current.replication_factor);
    (usage.most_bytes as f64 / mean.max(1.0)).max(1.0)
}

/// The view's number, if no partition moves and every member has answered.
fn quiet_epoch(observed: &Observed, current: Shape) -> Option<i64> {
    let (summary, intent) = (observed.summary.as_ref()?, observed.intent.as_ref()?);
    let is_quiet = summary.revision == intent.revision
        && summary.moving + summary.under_replicated == 0
        && current.members == current.staying
        && (0..current.members).all(|ordinal| observed.readings.contains_key(&ordinal));
    summary.epoch.try_into().ok().filter(|_| is_quiet)
}

/// Only two samples of one quiet view give a rate. Until there are such, the last rate stands.
fn sample(observed: &Observed, usage: Usage, epoch: Option<i64>) -> AutoscalingStatus {
    let (sampled_at, data_bytes) = (MicroTime(observed.now), usage.copy_bytes as i64);
    let Some(last) = observed.autoscaling.clone() else {
        return AutoscalingStatus { sampled_at, data_bytes, epoch, bytes_per_second: 0, spare_since: None };
    };
    let elapsed = observed.now.duration_since(last.sampled_at.0);
    if elapsed.abs() < SAMPLE_INTERVAL {
        return last;
    }
    let bytes_per_second = match data_bytes.saturating_sub(last.data_bytes) {
        _ if epoch.is_none() || epoch != last.epoch => last.bytes_per_second,
        ..=0 => 0,
        grown => last.bytes_per_second.midpoint((grown as f64 / elapsed.abs().as_secs_f64()) as i64),
    };
    let next = AutoscalingStatus { data_bytes, epoch, bytes_per_second, ..last.clone() };
    if next == last { last } else { AutoscalingStatus { sampled_at, ..next } }
}

//! Says how full a cluster is, and whether it could lose a node.

use gmu_crds::GmuClusterStatus;
use gmu_intent::Intent;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::SignedDuration;

use crate::observe::{Observed, Usage};
use crate::plan::{Note, Reason};

/// A node refuses a write that would not fit, so it never quite reaches its limit.
const FULL: f64 = 0.95;
/// Eviction keeps a node below this for as long as it finds keys to evict.
const EVICTING: f64 = 0.88;
/// How far below its threshold the data must fall to end a warning, so that it does not come and go.
const RELIEF: f64 = 0.03;
/// Under load the figures change all the time, and each write of the status causes another pass.
const WRITE_FIGURES_EVERY: SignedDuration = SignedDuration::from_secs(4);

pub fn full(usage: Usage, was_full: bool) -> Option<Note> {
    let message = "a node has used up its room for data, and refuses writes that do not fit: \
                   add members, raise the memory limit or delete keys";
    exceeds(usage.fullness, FULL, was_full).then(|| Note::new(Reason::MemoryFull, message))
}

/// Why the cluster would not recover from the loss of a node.
pub fn risk(usage: Option<Usage>, intent: &Intent, was_at_risk: bool) -> Option<Note> {
    if intent.replication_factor == 1 {
        return Some(Note::new(
            Reason::SingleCopy,
            "each key has one copy, which would be lost with its node",
        ));
    }
    let usage = usage.filter(|usage| intent.eviction.is_none() || usage.fullness > EVICTING)?;
    let staying = intent.members.iter().filter(|member| !member.draining).count();
    let needed = usage.copy_bytes * Usage::share_after_loss(staying, intent.replication_factor)?;
    let message = "if a node were lost, the others would have no room for its copies: \
                   add members, raise the memory limit or delete keys";
    exceeds(needed / usage.room as f64, Usage::COPY_LIMIT, was_at_risk)
        .then(|| Note::new(Reason::NoRoomToLoseNode, message))
}

fn exceeds(level: f64, threshold: f64, did_before: bool) -> bool {
    level > if did_before { threshold - RELIEF } else { threshold }
}

/// Puts new figures in a status that has the last ones. A change of nothing else may have to wait.
pub fn add_figures(
    status: GmuClusterStatus,
    last: &GmuClusterStatus,
    observed: &Observed,
    usage: Option<Usage>,
) -> GmuClusterStatus {
    let mut next = status.clone();
    if let Some(usage) = usage {
        next.keys = usage.keys.try_into().ok();
        next.memory_percent = Some((usage.fullness * 100.0).round() as i32);
        next.memory_bytes =
            usage.most_bytes.checked_next_multiple_of(1 << 20).and_then(|it| it.try_into().ok());
    } else if observed.intent.as_ref().is_some_and(|intent| intent.rules.is_ram_dur()) {
        // Each core has every key.
        next.keys = observed.readings.values().filter_map(|it| it.keys.try_into().ok()).max().or(last.keys);
    }
    let is_recent = |time: &Time| observed.now.duration_since(time.0).abs() < WRITE_FIGURES_EVERY;
    if next == status || (status == *last && last.measured_at.as_ref().is_some_and(is_recent)) {
        return status;
    }
    GmuClusterStatus { measured_at: Some(Time(observed.now)), ..next }
}

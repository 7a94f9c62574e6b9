//! Grows volumes to the desired size.

use super::{Note, Plan, Reason, Step};
use crate::desired::Desired;
use crate::observe::Observed;

/// No health gate applies: a full disk may be the very reason why the cluster is unwell.
pub fn grow(desired: &Desired, observed: &Observed, plan: &mut Plan) {
    let wanted = desired.claim.bytes;
    let mut small = Vec::new();
    for (&ordinal, volume) in observed.volumes.range(..plan.replicas).filter(|(_, it)| it.is_usable()) {
        // Kubernetes resizes only bound claims.
        let Some(capacity) = volume.capacity_bytes else { continue };
        if volume.requested_bytes < wanted {
            plan.independent.push(Step::GrowVolume(ordinal));
        }
        if capacity < wanted {
            small.push(ordinal);
        }
    }
    if !small.is_empty() {
        let message =
            format!("growing the volumes of {} to {}", desired.names.pods(small), desired.claim.size());
        plan.progress.push(Note::new(Reason::GrowingVolumes, message));
    }
    // Last in the sequence, so the API server has accepted the rest of the spec and will accept a new set.
    let is_outdated = observed.set.as_ref().is_some_and(|set| set.claim != desired.claim && !set.deleting);
    if is_outdated && !plan.keeps_template {
        plan.sequence.push(Step::ReleaseSet);
    }
}

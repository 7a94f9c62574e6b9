//! The next intent.

use gmu_intent::{Intent, IntentMember, Rebalance};

use super::shape::Shape;
use crate::desired::Desired;
use crate::names::port;
use crate::observe::Observed;

pub fn next(desired: &Desired, observed: &Observed, shape: Shape) -> Intent {
    let names = &desired.names;
    let member = |ordinal| IntentMember {
        name: names.pod(ordinal),
        address: names.address(ordinal, port::PEER),
        client_address: Some(names.address(ordinal, port::GRPC)),
        zone: zone(observed, ordinal),
        draining: ordinal >= shape.staying,
    };
    let intent = Intent {
        cluster: format!("{}/{}", names.namespace, names.cluster),
        revision: 0,
        members: (0..shape.members).map(member).collect(),
        replication_factor: shape.replication_factor,
        rules: desired.rules,
        owners: desired.cache_tier.as_ref().and_then(|tier| tier.owners?.try_into().ok()),
        replace_after: desired.replace_after,
        accept_data_loss: desired.accept_data_loss,
        durability: desired.durability,
        cache: desired.cache,
        // A cluster with too few pods for its factor has fewer copies, and could otherwise take no write at all.
        min_copies: desired.min_copies.map(|least| least.min(shape.replication_factor)),
        failover_after: desired.failover_after,
        hold_version: desired.hold_version,
        eviction: desired.eviction,
        rebalance: Some(if desired.service.rebalance_connections {
            Rebalance::All
        } else {
            Rebalance::GrpcAndHttp
        }),
    };
    Intent { revision: revision(observed, &intent), ..intent }
}

/// The file that nodes read.
pub fn text(intent: &Intent) -> String {
    format!("{:#}\n", serde_json::json!(intent))
}

/// What a pod is stamped with.
pub fn digest(intent: &Intent) -> String {
    crate::digest::of_text(&text(intent))
}

/// A member between pods keeps its zone, or every restart would move partitions.
fn zone(observed: &Observed, ordinal: usize) -> Option<String> {
    let last_known = || observed.intent.as_ref()?.members.get(ordinal)?.zone.clone();
    observed.pods.get(&ordinal).and_then(|pod| pod.zone.clone()).or_else(last_known)
}

/// The clock carries the revision past those on the volumes of an earlier resource. If that clock was
/// ahead, the nodes' summary shows it, and the revision rises above theirs.
fn revision(observed: &Observed, intent: &Intent) -> u64 {
    let taken_up = observed.summary.as_ref().map_or(0, |summary| summary.revision);
    let previous = observed.intent.as_ref();
    let unchanged =
        previous.filter(|previous| !intent.needs_revision_after(previous) && previous.revision >= taken_up);
    unchanged.map(|previous| previous.revision).unwrap_or_else(|| {
        let highest = previous.map_or(0, |previous| previous.revision).max(taken_up);
        highest.saturating_add(1).max(observed.now.as_millisecond().try_into().unwrap_or(0))
    })
}

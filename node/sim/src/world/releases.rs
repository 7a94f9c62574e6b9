//! Nodes and subscribers of an earlier release.
//!
//! Each runs today's engine, limited to the cluster versions of that release. Whatever is sent or stored in an
//! earlier version goes through that version's real encoding, and so loses every field that it lacks.

use std::sync::Arc;

use gmu_engine::message::Envelope;
use gmu_engine::node::View;
use gmu_intent::ClusterVersion;

use super::{FIRST_SUBSCRIBER, World};
use crate::Failure;

/// The program that a node runs.
#[derive(Clone, Copy, Debug)]
pub struct Release {
    /// The highest cluster version that it can read.
    pub reads: ClusterVersion,
    /// The one that it announces. Only a planted fault makes the two differ.
    pub claims: ClusterVersion,
}

impl Release {
    /// A release that announces the version that it can read.
    pub fn of(version: ClusterVersion) -> Self {
        Self { reads: version, claims: version }
    }
}

impl World {
    /// The envelope as it would come off the wire. None if the receiver cannot read its version.
    pub(super) fn as_received(&mut self, to: usize, envelope: Envelope) -> Option<Envelope> {
        // A node knows from the handshake what a subscriber reads. Subscribers are never upgraded here.
        let limit = if to >= FIRST_SUBSCRIBER { self.setup.release } else { ClusterVersion::NEWEST };
        let (version, newest) = (envelope.version.min(limit), envelope.newest);
        if !self.check_readable(to, version) {
            return None;
        }
        if version == ClusterVersion::NEWEST {
            return Some(envelope);
        }
        let frame = gmu_wire::encode(&mut [envelope].into(), limit, |_, _| {});
        gmu_wire::decode(&frame, newest, |_, _| {}).expect("what was encoded decodes").pop()
    }

    /// Fails the run if a node's process meets a version that it cannot read.
    pub(super) fn check_readable(&mut self, node: usize, version: ClusterVersion) -> bool {
        let process = self.machines.get(node).and_then(|machine| machine.process.as_ref());
        let is_readable = process.is_none_or(|process| version <= process.release.reads);
        if !is_readable {
            self.broken.get_or_insert(Failure::Unreadable { node, version });
        }
        is_readable
    }
}

/// What comes back from the view store.
pub(super) fn as_stored(view: &Arc<View>) -> Arc<View> {
    if view.version == ClusterVersion::NEWEST {
        return view.clone();
    }
    let text = view.version.speak(|| serde_json::to_vec(view)).expect("a view's map keys are numbers");
    serde_json::from_slice(&text).expect("what was encoded decodes")
}

//! What heartbeats have told this node: who is alive, and which leases are out.

use std::collections::BTreeMap;
use std::time::Duration;

use gmu_intent::ClusterVersion;

use super::View;
use crate::ids::{ClusterId, Epoch, NodeId, RunId};
use crate::limits::{HEARTBEAT, LEASE, SUSPECT_AFTER};
use crate::message::{Heartbeat, Standing};
use crate::sets::NodeSet;
use crate::time::{Time, allowing_drift};

/// Two processes may claim one ordinal for a while. The second is heard once the first is this silent.
const SWITCH_RUN_AFTER: Duration = HEARTBEAT.saturating_mul(3);

#[derive(Default)]
pub(crate) struct Peers {
    peers: BTreeMap<NodeId, Peer>,
    /// Until when this node must not help to open an epoch without that process.
    promises: BTreeMap<(NodeId, RunId), Time>,
}

/// A node's latest heartbeat.
pub(crate) struct Peer {
    pub sender: Sender,
    pub heard_at: Time,
    /// On its own clock.
    pub sent_at: Time,
    pub standing: Standing,
    /// The end of its last lease to this node, and the epoch that it was in when it granted it.
    lease: Option<(Epoch, Time)>,
}

/// The header of an envelope.
#[derive(Clone, Copy)]
pub(crate) struct Sender {
    pub node: NodeId,
    pub run: RunId,
    pub cluster: Option<ClusterId>,
    pub epoch: Epoch,
    pub newest: ClusterVersion,
}

impl Peer {
    /// A lease from a later epoch is worthless, since one in between may have opened without this node.
    pub fn lease_in(&self, view: &View) -> Option<Time> {
        let (epoch, until) = self.lease?;
        (epoch <= view.epoch && view.includes(self.sender.node, self.sender.run)).then_some(until)
    }
}

impl Peers {
    /// Records a heartbeat, unless a better one is known.
    pub fn hear(
        &mut self,
        sender: Sender,
        heartbeat: &Heartbeat,
        own_run: RunId,
        is_member: bool,
        now: Time,
    ) -> Option<&Peer> {
        let mut lease = None;
        match self.peers.get(&sender.node) {
            Some(peer) if peer.sender.run == sender.run && heartbeat.sent_at < peer.sent_at => return None,
            Some(peer) if peer.sender.run == sender.run => lease = peer.lease,
            Some(peer) if !is_member && now - peer.heard_at < SWITCH_RUN_AFTER => return None,
            _ => {}
        }
        if let Some((_, from)) = heartbeat.lease.filter(|&(run, _)| run == own_run) {
            lease = Some((sender.epoch, from + LEASE));
        }
        if heartbeat.standing.leaving {
            self.promises.remove(&(sender.node, sender.run));
        }
        let peer =
            Peer { sender, heard_at: now, sent_at: heartbeat.sent_at, standing: heartbeat.standing, lease };
        Some(self.peers.entry(sender.node).insert_entry(peer).into_mut())
    }

    /// The lease to put in a heartbeat to a fellow member. It counts from that member's last heartbeat.
    pub fn grant(&mut self, node: NodeId, view: &View) -> Option<(RunId, Time)> {
        let peer = self
            .peers
            .get(&node)
            .filter(|peer| view.includes(node, peer.sender.run) && !peer.standing.leaving)?;
        self.promises.insert((node, peer.sender.run), peer.heard_at + allowing_drift(LEASE));
        Some((peer.sender.run, peer.sent_at))
    }

    /// Whether every lease that this node granted to a process outside `view` has ended.
    pub fn promises_allow(&mut self, view: &View, now: Time) -> bool {
        self.promises.retain(|_, until| now < *until);
        self.promises.keys().all(|&(node, run)| view.includes(node, run))
    }

    pub fn get(&self, node: NodeId) -> Option<&Peer> {
        self.peers.get(&node)
    }

    pub fn alive(&self, now: Time) -> impl Iterator<Item = &Peer> {
        self.peers.values().filter(move |peer| now - peer.heard_at < SUSPECT_AFTER)
    }

    pub fn heard(&self, now: Time) -> NodeSet {
        self.alive(now).map(|peer| peer.sender.node).collect()
    }

    /// The members of `view` that are alive and mean to stay.
    pub fn staying<'a>(&'a self, view: &'a View, now: Time) -> impl Iterator<Item = &'a Peer> {
        self.alive(now)
            .filter(|peer| view.includes(peer.sender.node, peer.sender.run) && !peer.standing.leaving)
    }
}

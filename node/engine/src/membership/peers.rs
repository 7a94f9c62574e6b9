//! What heartbeats have told this node: who is alive, and which leases are out.
//!
//! A *lease* keeps a node that has been left out of the view from serving old data before it finds that out.
//!
//! **The rule:** a node reads a partition only while it has a lease from each of that partition's other replicas.
//! Whoever grants a lease promises not to open an epoch without its holder until the lease has ended.
//!
//! The two nodes share no clock, so each counts from a moment that errs on the safe side. Say a lease lasts 1.5 s:
//!
//! 1. Node 1 sends a heartbeat when its own clock shows 100 s.
//! 2. Node 2 receives it, and promises to wait for 1.5 s from then, and a little more in case its clock runs fast.
//! 3. Node 2's next heartbeat grants "a lease from your 100 s". Node 1 may read until its clock shows 101.5 s.
//! 4. Node 1 is cut off. Its lease began before node 2's promise did, so it ends first. By the time that node 2 opens
//!    an epoch without it and takes new writes, node 1 has stopped reading.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use gmu_intent::ClusterVersion;

use super::reliability::Reliability;
use crate::ids::{ClusterId, Epoch, NodeId, RunId};
use crate::limits::{HEARTBEAT, LEASE};
use crate::message::{Heartbeat, Holdings, Standing};
use crate::pace::Pace;
use crate::protocol::EpochState;
use crate::sets::NodeSet;
use crate::time::{Time, allowing_drift};
use crate::view::View;

/// Two processes may claim one ordinal for a while. The second is heard once the first is this silent.
const SWITCH_RUN_AFTER: Duration = HEARTBEAT.saturating_mul(3);

#[derive(Default)]
pub(crate) struct Peers {
    /// That of the newest view.
    pub pace: Pace,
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
    /// The last that it has told.
    pub holdings: Option<Arc<Holdings>>,
    /// The end of its last lease to this node, and the epoch that it was in when it granted it.
    lease: Option<(Epoch, Time)>,
    /// It outlasts the node's restarts.
    reliability: Reliability,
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
    /// Gives the open epoch the lease and the clock reading from this peer's heartbeat.
    pub fn inform(&self, state: &mut EpochState, has_hits: bool) {
        let (view, node) = (state.reader.view.clone(), self.sender.node);
        if view.includes(node, self.sender.run) {
            state.on_heartbeat(node, (self.heard_at, self.sent_at), has_hits);
        }
        if let Some(until) = self.lease_in(&view) {
            state.replica.extend_lease(node, until);
        }
    }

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
        let (known, mut lease, mut gap) = (self.peers.get(&sender.node), None, None);
        match known {
            Some(peer) if peer.sender.run == sender.run && heartbeat.sent_at < peer.sent_at => return None,
            Some(peer) if peer.sender.run == sender.run => {
                (lease, gap) = (peer.lease, Some(now - peer.heard_at))
            }
            Some(peer) if !is_member && now - peer.heard_at < SWITCH_RUN_AFTER => return None,
            _ => {}
        }
        let mut reliability = known.map_or_else(|| Reliability::new(now), |peer| peer.reliability);
        reliability.on_heartbeat(gap, self.pace, now);
        if let Some((_, from)) = heartbeat.lease.filter(|&(run, _)| run == own_run) {
            lease = Some((sender.epoch, from + LEASE));
        }
        if heartbeat.standing.leaving {
            self.promises.remove(&(sender.node, sender.run));
        }
        let holdings = heartbeat.holdings.clone().or_else(|| known?.holdings.clone());
        let peer = Peer {
            sender,
            heard_at: now,
            sent_at: heartbeat.sent_at,
            standing: heartbeat.standing,
            holdings,
            lease,
            reliability,
        };
        Some(self.peers.entry(sender.node).insert_entry(peer).into_mut())
    }

    /// The lease to put in a heartbeat to a fellow member. It counts from that member's last heartbeat.
    pub fn grant(&mut self, node: NodeId, view: &View) -> Option<(RunId, Time)> {
        let peer = self
            .peers
            .get(&node)
            .filter(|peer| view.includes(node, peer.sender.run) && !peer.standing.leaving)?;
        let until = peer.heard_at + allowing_drift(self.pace.lease());
        let promise = self.promises.entry((node, peer.sender.run)).or_insert(until);
        *promise = until.max(*promise);
        // Its receiver counts the longest lease from this time, so a shorter one is dated back.
        Some((peer.sender.run, peer.sent_at - (LEASE - self.pace.lease())))
    }

    /// Takes up a view's pace, and notes who has come and who has dropped out since the view before.
    pub fn on_installed(&mut self, before: Option<&View>, view: &View, now: Time) {
        self.pace = Pace::of(&view.goal);
        for (&node, peer) in &mut self.peers {
            let [was, is] = [before, Some(view)].map(|view| Some(view?.members.get(&node)?.run));
            let has_asked_to_go = peer.standing.leaving && was == Some(peer.sender.run);
            if was.is_some() && was != is && !has_asked_to_go {
                peer.reliability.on_dropped_out(now);
            }
            if is.is_some() && was != is {
                peer.reliability.on_admitted(now);
            }
        }
    }

    /// This node was stopped for a while, so that much silence is nobody else's fault.
    pub fn excuse(&mut self, stopped_for: Duration) {
        self.peers.values_mut().for_each(|peer| peer.reliability.excuse(stopped_for));
    }

    /// The peers that limp, and those outside this node's view that have failed too often to return yet.
    pub fn doubted(&self, view: &View, now: Time) -> NodeSet {
        let is_doubted = |Peer { reliability, sender, .. }: &&Peer| {
            reliability.limps(now)
                || !view.includes(sender.node, sender.run) && reliability.is_on_probation(now)
        };
        self.alive(now).filter(is_doubted).map(|peer| peer.sender.node).collect()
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
        self.peers.values().filter(move |peer| now - peer.heard_at < self.pace.failover)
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

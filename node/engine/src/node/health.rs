//! What a node tells its probes and its users about itself.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use gmu_intent::{LeaseCounts, LinkMode};

use super::Node;
use crate::ids::Party;
use crate::limits::UNREADY_AFTER;
use crate::sets::{NodeSet, PartitionSet};
use crate::store::Usage;
use crate::view::View;

/// A node at one moment.
#[derive(Clone, Debug)]
pub struct Health {
    /// Whether it should get requests.
    pub ready: bool,
    /// What it is doing.
    pub state: State,
    /// The newest view that it knows.
    pub view: Option<Arc<View>>,
    /// What it holds.
    pub usage: Usage,
    /// The size of its cache.
    pub cache_bytes: u64,
    /// The read leases that it has granted.
    pub leases: LeaseCounts,
    /// The peers that it hears, but would rather do without.
    pub doubts: NodeSet,
    /// A peer has shown that the disk on which it started was from the past.
    pub was_rolled_back: bool,
    /// The partitions in which its copy has been found, in this epoch, to differ from another in sync.
    pub differing: PartitionSet,
    /// It has stopped copying partitions, to keep room for writes.
    pub copying_lacks_room: bool,
}

/// The stages of a node's life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "`Display` describes each")]
pub enum State {
    Forming,
    Outside,
    ChangingView,
    CatchingUp,
    Serving,
    Leaving,
    Left,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Forming => "waiting for a stored view, or for every member to form a new cluster",
            Self::Outside => "waiting to be admitted to the view",
            Self::ChangingView => "changing view",
            Self::CatchingUp => "catching up",
            Self::Serving => "serving",
            Self::Leaving => "handing over",
            Self::Left => "handed over",
        })
    }
}

impl Node {
    /// The node's state.
    pub fn health(&self) -> Health {
        let (now, open) = (self.cx.out.now, self.open.as_ref());
        let state = match &self.view {
            Some(view) if self.leaving && self.barrier.is_some() => {
                let has_heir = self.peers.staying(view, now).next().is_some();
                if has_heir { State::Leaving } else { State::Left }
            }
            _ if self.leaving => State::Left,
            None => State::Forming,
            Some(_) if self.barrier.is_none() => State::Outside,
            Some(_) if self.open.is_none() => State::ChangingView,
            Some(_) if !self.caught_up => State::CatchingUp,
            Some(_) => State::Serving,
        };
        Health {
            ready: self.caught_up && !self.leaving && now - self.served_at < UNREADY_AFTER,
            state,
            view: self.view.clone(),
            usage: self.cx.store.usage,
            cache_bytes: self.cx.entries.bytes(),
            leases: self.lease_counts(),
            doubts: self.concerns().doubts,
            was_rolled_back: self.witness.is_rolled_back,
            differing: open
                .map(|open| open.auditor.differing | open.state.replica.withheld)
                .unwrap_or_default(),
            copying_lacks_room: open.is_some_and(|open| open.transfer.lacks_room(now)),
        }
    }

    /// How each cache hears of this node's changes, and the least time between invalidations that travel alone.
    pub fn links(&self) -> Vec<(Party, LinkMode, Option<Duration>)> {
        self.open.iter().flat_map(|open| open.state.links(self.cx.out.now)).collect()
    }

    /// Whether any client waits for the outcome of a commit that this node coordinates.
    pub fn is_coordinating(&self) -> bool {
        !self.orphans.is_empty() || self.open.as_ref().is_some_and(|open| open.state.is_coordinating())
    }

    /// Whether any cache member or client has been heard lately.
    pub fn has_subscribers(&self) -> bool {
        !self.subscribers.is_empty()
    }

    /// A member that nobody hears hinders all alike, so it makes no node unready. A broken link to one that others
    /// hear does, since requests are better off at those.
    pub(super) fn note_service(&mut self) {
        let (me, now) = (self.cx.out.me, self.cx.out.now);
        let (Some(_), Some(view)) = (&self.open, &self.view) else { return };
        let linked = || self.peers.staying(view, now).filter(|peer| peer.standing.hears.contains(me));
        let reached = linked().map(|peer| peer.sender.node).collect::<NodeSet>() | NodeSet::only(me);
        let audible =
            linked().fold(NodeSet::default(), |all, peer| all | peer.standing.hears) & view.member_set();
        // A process outside the view may have a member's ordinal.
        let is_gone = |&node: &_| {
            self.peers.alive(now).any(|it| {
                it.sender.node == node && (it.standing.leaving || !view.includes(node, it.sender.run))
            })
        };
        if reached.len() * 2 >= view.members.len() && (audible - reached).iter().all(|node| is_gone(&node)) {
            self.served_at = now;
        }
    }
}

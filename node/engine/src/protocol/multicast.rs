//! Skeen's total order multicast: a commit's place is the highest of its participants' proposals.
//!
//! The coordinator gathers them in the three-step form, and every participant in the two-step form. Nothing
//! here sends anything again. A repeated prepare brings a repeated proposal, and that gets the place in reply.

use std::collections::BTreeMap;
use std::ops::Range;

use gmu_intent::Multicast;

use crate::ids::{CommitId, NodeId};
use crate::io::Outbox;
use crate::message::{Finished, Message, Prepare};
use crate::sets::NodeSet;
use crate::view::View;

pub(super) struct Tallies {
    form: Multicast,
    tallies: BTreeMap<CommitId, Tally>,
}

struct Tally {
    awaited: NodeSet,
    highest: u64,
}

impl Tallies {
    pub fn new(form: Multicast) -> Self {
        Self { form, tallies: BTreeMap::new() }
    }

    pub fn propose(&self, id: CommitId, prepare: &Prepare, at: u64, view: &View, out: &mut Outbox) {
        let participants = view.holders_of(prepare.partitions);
        let gatherers = match self.form {
            Multicast::TwoStep => participants,
            Multicast::ThreeStep => NodeSet::only(id.coordinator),
        };
        gatherers.iter().for_each(|node| out.send(node, Message::Propose { id, participants, at }));
    }

    pub fn on_propose(&mut self, from: NodeId, id: CommitId, all: NodeSet, at: u64, out: &mut Outbox) {
        let tally = self.tallies.entry(id).or_insert(Tally { awaited: all, highest: 0 });
        let was_complete = tally.awaited.is_empty();
        tally.awaited.remove(from);
        tally.highest = tally.highest.max(at);
        let told = match self.form {
            _ if !tally.awaited.is_empty() => return,
            _ if was_complete => NodeSet::only(from),
            Multicast::TwoStep => NodeSet::only(out.me),
            Multicast::ThreeStep => all,
        };
        told.iter().for_each(|node| out.send(node, Message::Order { id, at: tally.highest }));
    }

    pub fn forget(&mut self, range: Range<CommitId>, finished: &Finished) {
        self.tallies.extract_if(range, |id, _| finished.contains(id.sequence)).for_each(drop);
    }
}

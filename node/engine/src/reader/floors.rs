//! How early a scalar snapshot may be, and still lag by no more than the staleness bound.
//!
//! Every commit's stamp is some node's proposal. So the highest of all members' proposals at one time covers
//! every commit that was acknowledged by then. Heartbeats and pongs bring them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use parking_lot::RwLock;

use crate::ids::NodeId;
use crate::message::Progress;
use crate::time::Time;
use crate::view::View;

pub(crate) struct Floors(RwLock<Heard>);

struct Heard {
    current_at: BTreeMap<NodeId, Time>,
    proposed: u64,
    /// Times, each with a stamp that covers all commits before it. Oldest first.
    floors: VecDeque<(Time, u64)>,
}

impl Floors {
    pub fn new(view: &View) -> Self {
        let current_at = view.members.keys().map(|&node| (node, Time::LONG_AGO)).collect();
        Self(RwLock::new(Heard { current_at, proposed: 0, floors: VecDeque::new() }))
    }

    pub fn hear(&self, node: NodeId, progress: &Progress, bound: Duration) {
        let heard = &mut *self.0.write();
        heard.current_at.entry(node).and_modify(|at| *at = progress.current_at.max(*at));
        heard.proposed = heard.proposed.max(progress.proposed);
        let all_at = heard.current_at.values().copied().min().unwrap_or(Time::LONG_AGO);
        if heard.floors.back().is_none_or(|&(at, _)| at < all_at) {
            heard.floors.push_back((all_at, heard.proposed));
            while heard.floors.pop_front_if(|(at, _)| all_at - *at > bound).is_some() {}
        }
    }

    /// The lowest that will do, since a cache is the more likely to be valid that far.
    pub fn floor(&self, now: Time, bound: Duration) -> Option<u64> {
        let floors = &self.0.read().floors;
        floors.get(floors.partition_point(|&(at, _)| now - at > bound)).map(|&(_, floor)| floor)
    }
}

//! When this node proposes a view, and with whom in it.
//!
//! Safety rests on the view store's compare-and-swap and on the barrier. The waits here only keep nodes
//! from proposing all at once, or proposing views that would soon be undone.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use gmu_intent::ClusterVersion;

use super::group::Candidates;
use super::peers::{Peer, Peers};
use super::planner::{Situation, first_view, next_view};
use super::sizes::Sizes;
use crate::database::Databases;
use crate::ids::{ClusterId, Epoch, NodeId, PARTITIONS, RunId};
use crate::io::{Outbox, Output, Settings};
use crate::message::{Holdings, Standing};
use crate::sets::{NodeSet, PartitionSet};
use crate::time::Time;
use crate::view::{Goal, View};

/// How long each node leaves it to the one before it.
const TURN: Duration = Duration::from_millis(250);
/// How much longer a minority waits, since it is more likely the side that is cut off.
const MINORITY_WAIT: Duration = Duration::from_millis(1500);
/// How long a node that has just started waits for the rest, before it carries on without any member.
const START_GRACE: Duration = Duration::from_secs(4);
/// How long a change of size waits for all the new nodes, so that partitions move only once.
const GROW_WAIT: Duration = Duration::from_secs(30);
/// How long finished copies wait for the unfinished ones, since each view interrupts transactions.
const PROMOTE_AFTER: Duration = Duration::from_secs(10);
/// How long a view must have stood before partitions move for their sizes alone.
const ADJUST_AFTER: Duration = Duration::from_secs(10);
/// The time between looks at the view store: while out of the view, and while all is well.
const FETCH_OFTEN: Duration = Duration::from_millis(500);
const FETCH_RARELY: Duration = Duration::from_secs(10);

pub(crate) struct Proposer {
    started_at: Time,
    /// The newest goal's revision, and when it came.
    revision: (u64, Time),
    installed_at: Time,
    /// It has been a member since it started, so its disk has been vouched for.
    was_member: bool,
    /// What each learner of this epoch has to copy.
    learning: BTreeMap<NodeId, PartitionSet>,
    /// The last situation, and the view that it calls for.
    planned: Option<(Situation, Option<Arc<View>>)>,
    needed_since: Option<Time>,
    /// The members that it is about to propose a view without. They get no more leases from this node.
    pub leaving_out: NodeSet,
    /// The last call to the view store failed.
    store_fails: bool,
    /// The epoch that the view store had at the last look: zero if it was empty.
    stored: Option<Epoch>,
    asked_at: Time,
    /// A call to the view store is under way.
    busy: bool,
    /// No proposal before this.
    calm_until: Time,
}

/// What the node knows at one moment.
pub(crate) struct Outlook<'a> {
    pub view: Option<&'a Arc<View>>,
    pub standing: Standing,
    pub opened: bool,
    pub settings: &'a Settings,
    pub flush: Databases,
    pub holdings: &'a Holdings,
}

impl Proposer {
    pub fn new(now: Time) -> Self {
        Self {
            started_at: now,
            revision: (0, now),
            installed_at: now,
            was_member: false,
            learning: BTreeMap::new(),
            planned: None,
            needed_since: None,
            leaving_out: NodeSet::default(),
            store_fails: false,
            stored: None,
            asked_at: Time::LONG_AGO,
            busy: false,
            calm_until: now,
        }
    }

    pub fn on_installed(&mut self, view: &View, now: Time) {
        let learning = view.members.keys().map(|&node| (node, view.learned_by(node)));
        self.learning = learning.filter(|(_, partitions)| !partitions.is_empty()).collect();
        (self.installed_at, self.needed_since, self.leaving_out) = (now, None, NodeSet::default());
        // The view came from the store, if by way of a peer.
        self.stored = Some(view.epoch);
    }

    /// The view store has answered with this epoch, or has failed.
    pub fn on_answer(&mut self, stored: Option<Epoch>, now: Time) {
        (self.busy, self.store_fails) = (false, stored.is_none());
        match stored {
            Some(epoch) => self.stored = Some(epoch),
            None => self.calm_until = self.calm_until.max(now + TURN),
        }
    }

    pub fn hold_off_until(&mut self, until: Time) {
        self.calm_until = self.calm_until.max(until);
    }

    pub fn step(&mut self, outlook: &Outlook, peers: &mut Peers, out: &mut Outbox) {
        let proposal = self.proposal(outlook, peers, out);
        if self.busy {
            return;
        }
        let is_all_well = outlook.opened && self.stored == Some(out.epoch) && !self.store_fails;
        let pause = if is_all_well { FETCH_RARELY } else { FETCH_OFTEN };
        if let Some((view, replaces)) = proposal.filter(|_| out.now >= self.calm_until) {
            out.emit(Output::ProposeView { view, replaces });
        } else if out.now - self.asked_at >= pause {
            out.emit(Output::FetchView);
        } else {
            return;
        }
        (self.busy, self.asked_at) = (true, out.now);
    }

    fn proposal(&mut self, outlook: &Outlook, peers: &mut Peers, out: &Outbox) -> Option<(Arc<View>, Epoch)> {
        self.leaving_out = NodeSet::default();
        let stored = self.stored?;
        let (view, wait) = match outlook.view {
            _ if outlook.standing.leaving => None,
            None => self.first(outlook, peers, out),
            Some(view) if stored < view.epoch => {
                is_newest(view, peers, out).then(|| (view.clone(), Duration::ZERO))
            }
            Some(view) => self.next(view, outlook, peers, out),
        }
        .or_else(|| self.needed_since.take().and(None))?;
        let turn = view.members.keys().take_while(|&&node| node < out.me).count() as u32;
        let waited = out.now - *self.needed_since.get_or_insert(out.now);
        // Stopping their leases hinders reads, so it is only worth it if a view can follow.
        let can_follow = waited >= wait && !self.store_fails && out.now >= self.calm_until;
        if let Some(present) = outlook.view.filter(|it| can_follow && it.version >= ClusterVersion::SECOND) {
            self.leaving_out = present.member_set() - view.member_set();
        }
        // The barrier would stop the whole cluster until those leases end.
        (waited >= wait + TURN * turn && peers.promises_allow(&view, out.now)).then_some((view, stored))
    }

    /// A new cluster forms only from blank disks, and only from all of them.
    fn first(&self, outlook: &Outlook, peers: &Peers, out: &Outbox) -> Option<(Arc<View>, Duration)> {
        let goal = &outlook.settings.goal;
        let situation = self.situation(None, goal, outlook, peers, out);
        let complete = goal.wanted().is_subset(situation.members.keys().copied().collect());
        let blank = peers.alive(out.now).all(|peer| peer.sender.cluster.is_none());
        let view = || Arc::new(first_view(ClusterId(out.run.0), goal, &situation));
        (complete && blank && !goal.wanted().is_empty()).then(|| (view(), Duration::ZERO))
    }

    fn next(
        &mut self,
        view: &View,
        outlook: &Outlook,
        peers: &mut Peers,
        out: &Outbox,
    ) -> Option<(Arc<View>, Duration)> {
        let is_member = view.includes(out.me, out.run);
        self.was_member |= is_member;
        if !is_member && !self.may_take_over(view, outlook, peers, out) {
            return None;
        }
        let ours = &outlook.settings.goal;
        // A view of version 1 has the revision without the settings that wait for the rise.
        let is_ahead = ours.revision > view.goal.revision
            || ours.revision == view.goal.revision && view.goal == ours.within(ClusterVersion::FIRST);
        let goal = if is_ahead { ours } else { &view.goal };
        if goal.revision != self.revision.0 {
            self.revision = (goal.revision, out.now);
        }
        let situation = self.situation(Some(view), goal, outlook, peers, out);
        if self.planned.as_ref().is_none_or(|(planned, _)| *planned != situation) {
            let next = next_view(view, goal, &situation).filter(|next| is_member || is_enough(next));
            self.planned = Some((situation, next.map(Arc::new)));
        }
        let next = self.planned.as_ref()?.1.clone()?;
        if is_member {
            return Some((next.clone(), patience(view, &next, peers, out)));
        } else if peers.staying(view, out.now).next().is_none() {
            return Some((next, Duration::ZERO));
        }
        // The members live, but cannot hear this node. It takes their place only for a lasting and clear gain.
        let is_gain = next.offline().iter().count() < view.offline().iter().count();
        is_gain.then_some((next, peers.pace.failover))
    }

    /// Members admit newcomers. A node admits itself only when no member is left that hears it.
    fn may_take_over(&self, view: &View, outlook: &Outlook, peers: &Peers, out: &Outbox) -> bool {
        let (all_heard, running_for) =
            (view.member_set().is_subset(outlook.standing.hears), out.now - self.started_at);
        let all_back = all_heard
            && peers.alive(out.now).all(|peer| peer.standing.joinable && peer.sender.cluster.is_some());
        // Only a fellow member of the last view could tell that a disk has been rolled back.
        let has_its_disk =
            |node, standing: &Standing| view.members.get(&node).is_some_and(|it| it.disk == standing.disk);
        let witnesses =
            peers.alive(out.now).filter(|peer| has_its_disk(peer.sender.node, &peer.standing)).count()
                + usize::from(has_its_disk(out.me, &outlook.standing));
        let is_vouched_for = witnesses >= 2
            || self.was_member
            || all_heard
            || view.version == ClusterVersion::FIRST
            || running_for >= outlook.settings.replace_after;
        outlook.standing.joinable
            && peers.staying(view, out.now).all(|member| !member.standing.hears.contains(out.me))
            && is_vouched_for
            && (all_back || running_for >= START_GRACE)
    }

    fn situation(
        &self,
        view: Option<&View>,
        goal: &Goal,
        outlook: &Outlook,
        peers: &Peers,
        out: &Outbox,
    ) -> Situation {
        let members = gather(view, goal, outlook.standing, peers, out);
        let present: NodeSet = members.keys().copied().collect();
        let copied =
            |node| members.get(node).map_or_else(PartitionSet::default, |(_, standing)| standing.copied);
        let of_others = present.iter().filter_map(|node| peers.get(node)?.holdings.as_deref());
        let sizes = Sizes::of(of_others.chain([outlook.holdings]));
        let all_copied = self.learning.iter().all(|(node, &partitions)| copied(node) == partitions);
        Situation {
            epoch: out.epoch,
            revision: goal.revision,
            place_on: view.and_then(|view| self.place_on(view, goal, present, outlook, peers, out.now)),
            promote: all_copied || out.now - self.installed_at >= PROMOTE_AFTER,
            version: allowed_version(view, &members, outlook.settings, peers, out),
            members,
            opened: outlook.opened,
            accept_data_loss: outlook.settings.accept_data_loss,
            volatile: outlook.settings.volatile,
            sizes,
            may_adjust: outlook.opened
                && self.learning.is_empty()
                && out.now - self.installed_at >= ADJUST_AFTER,
            flush: outlook.flush,
        }
    }

    /// The wanted nodes that are here, or that had partitions and have not been away for long.
    fn place_on(
        &self,
        view: &View,
        goal: &Goal,
        present: NodeSet,
        outlook: &Outlook,
        peers: &Peers,
        now: Time,
    ) -> Option<NodeSet> {
        let (wanted, placed) = (goal.wanted(), view.placed_for.1);
        let last_heard = |node| peers.get(node).map_or(self.started_at, |peer| peer.heard_at);
        let expected =
            (placed - present).filter(|&node| now - last_heard(node) < outlook.settings.replace_after);
        let growing = !wanted.is_subset(present | placed) && view.placed_for.0 != goal.revision;
        (!growing || now - self.revision.1 >= GROW_WAIT).then_some(wanted & (present | expected))
    }
}

/// How long a member leaves it to others to propose a better view than `next`.
fn patience(view: &View, next: &View, peers: &Peers, out: &Outbox) -> Duration {
    let left_out = view.member_set() - next.member_set();
    let is_minority = (left_out - peers.heard(out.now)).len() * 2 > view.members.len();
    // If it leaves out several nodes that the rest can hear, the broken links may well be its own.
    let kept = peers.staying(view, out.now).filter(|peer| next.members.contains_key(&peer.sender.node));
    let audible = kept.fold(NodeSet::default(), |all, peer| all | peer.standing.hears);
    let is_leaving = |&node: &NodeId| peers.get(node).is_some_and(|peer| peer.standing.leaving);
    let unwilling = (left_out & audible).filter(|node| !is_leaving(node)).len() as u32;
    (peers.pace.failover * unwilling.saturating_sub(1).min(2)).max(if is_minority {
        MINORITY_WAIT
    } else {
        Duration::ZERO
    })
}

/// The best group among this node, the members and the newcomers.
fn gather(
    view: Option<&View>,
    goal: &Goal,
    own: Standing,
    peers: &Peers,
    out: &Outbox,
) -> BTreeMap<NodeId, (RunId, Standing)> {
    let continuing: NodeSet =
        view.into_iter().flat_map(|view| peers.staying(view, out.now)).map(|peer| peer.sender.node).collect();
    let may_join = |peer: &Peer| {
        let listed = peer.sender.node.index() < goal.nodes.len();
        // An older heartbeat may be from before its disk's last epoch, and would make that look rolled back.
        let is_current = (peer.sender.cluster, peer.sender.epoch) == (out.cluster, out.epoch);
        listed && is_current && peer.standing.joinable && !peer.standing.leaving
    };
    let mut standings = BTreeMap::from([(out.me, own)]);
    for peer in peers.alive(out.now).filter(|peer| continuing.contains(peer.sender.node) || may_join(peer)) {
        let standing = standings.entry(peer.sender.node).or_insert(peer.standing);
        if peer.sender.epoch != out.epoch {
            (standing.copied, standing.concerns.differing) = Default::default();
        }
    }
    let group = Candidates { me: out.me, standings: &standings, continuing, view }.choose();
    let run = |node| peers.get(node).map_or(out.run, |peer| peer.sender.run);
    group.iter().map(|node| (node, (run(node), standings[&node]))).collect()
}

/// A new cluster has the highest version that all its members support. An older one rises to that once every node
/// that the intent lists is a member, since one that is away might come back with an earlier release.
fn allowed_version(
    view: Option<&View>,
    members: &BTreeMap<NodeId, (RunId, Standing)>,
    settings: &Settings,
    peers: &Peers,
    out: &Outbox,
) -> ClusterVersion {
    let others = members.keys().filter(|&&node| node != out.me).filter_map(|&node| peers.get(node));
    let common = others.map(|peer| peer.sender.newest).fold(out.newest, Ord::min);
    let Some(view) = view else { return common };
    let stays = |node| members.get(&node).is_some_and(|&(run, _)| view.includes(node, run));
    // An intent that is behind the view's may lack a hold that others have seen.
    let may_rise = !settings.hold_version && settings.goal.revision >= view.goal.revision;
    if may_rise && settings.goal.listed().iter().all(stays) { common } else { view.version }
}

/// Two sides of a split cannot both have most partitions, so they cannot take over from each other in turn.
fn is_enough(next: &View) -> bool {
    next.offline().iter().count() * 2 < PARTITIONS || next.goal.wanted().is_subset(next.member_set())
}

/// A store that was emptied or rolled back gets this view again, if no node with data knows a later one.
fn is_newest(view: &View, peers: &Peers, out: &Outbox) -> bool {
    let keepers = view.partitions.iter().fold(NodeSet::default(), |all, replicas| all | replicas.keepers());
    let learners = view.holders_of(view.partitions_where(|_| true));
    ((keepers | learners) - NodeSet::only(out.me)).is_subset(peers.heard(out.now))
        && peers.alive(out.now).all(|peer| peer.sender.epoch <= view.epoch)
}

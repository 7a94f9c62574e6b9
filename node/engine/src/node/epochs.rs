//! How a node goes from one epoch to the next.

use std::sync::Arc;

use super::Node;
use crate::Error;
use crate::database::Databases;
use crate::io::{Change, Context, Output, Response};
use crate::membership::{Auditor, Barrier, Outlook, Transfer};
use crate::message::Message;
use crate::protocol::{EpochState, Granter};
use crate::sets::{NodeSet, PartitionSet};
use crate::view::View;

/// What a node has only while an epoch is open.
pub(super) struct Open {
    pub state: EpochState,
    pub transfer: Transfer,
    pub auditor: Auditor,
    /// Partitions that have moved away, and may have left keys here.
    unwanted: PartitionSet,
}

impl Open {
    pub fn purge(&mut self, mut most: usize, cx: &mut Context) {
        while let Some(partition) = self.unwanted.first() {
            most -= cx.purge(partition, most);
            if most == 0 {
                return;
            }
            self.unwanted.remove(partition);
        }
    }
}

impl Node {
    pub(super) fn on_view_stored(&mut self, view: Option<Arc<View>>) {
        let out = &mut self.cx.out;
        self.proposer.on_answer(Some(view.as_ref().map(|view| view.epoch).unwrap_or_default()), out.now);
        match view {
            Some(view) if out.cluster.is_some_and(|ours| ours != view.cluster) => {
                out.emit(Output::ForeignCluster)
            }
            Some(view) if view.epoch > out.epoch => {
                // The nodes that were left out hear of it too, so that a leaver can go at once.
                let told = (view.member_set() | self.peers.heard(out.now)) - NodeSet::only(out.me);
                told.iter().for_each(|node| out.send(node, Message::View(view.clone())));
                self.install(view);
            }
            _ => {}
        }
    }

    /// A blank node takes its cluster from the view store, or from a view that names this very run.
    pub(super) fn on_view_gossiped(&mut self, view: Arc<View>) {
        let out = &self.cx.out;
        if view.epoch > out.epoch
            && out.cluster.map_or(view.includes(out.me, out.run), |ours| ours == view.cluster)
        {
            self.install(view);
        }
    }

    fn install(&mut self, view: Arc<View>) {
        let out = &mut self.cx.out;
        let is_member = view.includes(out.me, out.run);
        view.assert_sound();
        assert!(view.epoch > out.epoch && view.version >= out.version, "epochs and versions only rise");
        // Only a member has seen for itself who dropped out.
        self.peers.on_installed(
            self.view.as_deref().filter(|_| self.barrier.is_some() && is_member),
            &view,
            out.now,
        );
        if let Some(open) = self.open.take() {
            self.cx.journal.seal(open.state.replica.closed(out.now).0);
            let (orphans, granter) = open.state.seal(&mut self.ledger, out);
            self.orphans.adopt(orphans);
            self.sealed_granter.insert(granter).stop(out);
        }
        if !is_member || view.epoch != out.epoch.next() {
            self.orphans.abandon(out);
        }
        self.cx.journal.on_installed(
            &view,
            is_member.then_some(out.me),
            view.epoch == out.epoch.next(),
            out.now,
        );
        out.enter(&view);
        self.proposer.on_installed(&view, out.now);
        if is_member {
            self.witness.on_admitted();
            for partition in
                view.partitions_where(|replicas| replicas.emptied_at > Some(self.disk.epoch)).iter()
            {
                self.cx.purge(partition, usize::MAX);
            }
            self.flush(view.flushed_after(self.disk.epoch));
        } else {
            self.caught_up = false;
            self.beginning.drain(..).for_each(|(id, ..)| out.respond(id, Error::NotServing.into()));
        }
        let out = &mut self.cx.out;
        self.barrier =
            is_member.then(|| Barrier::enter(view.clone(), self.is_unproven, &mut self.ledger, out));
        out.emit(Output::Installed(view.clone()));
        self.view = Some(view);
        self.send_heartbeats();
        self.advance();
    }

    /// It goes to the disk in one batch with the view. No epoch has opened here since the flush, so all that the node
    /// has of these databases is from before it, and so are the commits that it has voted for.
    fn flush(&mut self, databases: Databases) {
        if !databases.is_empty() {
            self.ledger.drop_writes_to(databases, &mut self.cx.out);
            self.cx.out.write(Change::Flush(databases));
            self.cx.out.emit(Output::Free(self.cx.store.flush(databases)));
        }
    }

    /// Moves the barrier or the copying on, after anything that they may have waited for.
    pub(super) fn advance(&mut self) {
        match (&mut self.open, &mut self.barrier, &self.view) {
            (Some(open), ..) => {
                let has_finished = open.transfer.advance(&open.state, &mut self.cx);
                if has_finished {
                    self.send_heartbeats();
                    self.propose();
                }
            }
            (None, Some(barrier), Some(view)) => {
                let leases_ended = self.peers.promises_allow(view, self.cx.out.now)
                    && self.sealed_granter.as_ref().is_none_or(Granter::is_clear);
                barrier.advance(&mut self.ledger, &mut self.orphans, leases_ended, &mut self.cx);
                if barrier.is_stored() {
                    (self.disk.epoch, self.disk.complete) = (view.epoch, true);
                }
                if barrier.is_passed() {
                    let (view, in_doubt, differing) = (view.clone(), barrier.in_doubt, barrier.differing());
                    self.open_epoch(&view, in_doubt, differing);
                }
            }
            _ => {}
        }
    }

    fn open_epoch(&mut self, view: &Arc<View>, in_doubt: PartitionSet, differing: PartitionSet) {
        let me = self.cx.out.me;
        self.is_unproven = !differing.is_empty();
        self.cx.journal.on_opened(in_doubt | differing, self.cx.out.now);
        self.ledger.forget_settled(view, &mut self.cx.out);
        let counts = self.sealed_granter.take().map(|granter| granter.counts()).unwrap_or_default();
        let mut state = EpochState::open(view.clone(), differing, &self.ledger, counts, &mut self.cx);
        if self.retiring {
            state.retire(&mut self.cx.out);
        }
        self.peers.alive(self.cx.out.now).for_each(|peer| peer.inform(&mut state, false));
        if self.leaving {
            state.replica.give_up_leases();
        }
        let out = &mut self.cx.out;
        out.emit(Output::Opened(state.reader.clone()));
        self.orphans.answer(view, out);
        for (id, ..) in self.beginning.extract_if(.., |(_, epoch, _)| *epoch <= view.epoch) {
            out.respond(id, Response::Reader(state.reader.clone()));
        }
        let short = view.partitions_where(|replicas| replicas.in_sync.len() < view.goal.copies());
        self.caught_up |= !view.learned_by(me).intersects(&(short - in_doubt));
        let unwanted = view.partitions_where(|replicas| {
            replicas.offline.is_none()
                && !(replicas.in_sync | replicas.target | replicas.stale_nodes()).contains(me)
        });
        let (auditor, transfer) =
            (Auditor::new(view.clone(), out), Transfer::new(view.clone(), in_doubt, &mut self.cx));
        self.open = Some(Open { state, transfer, auditor, unwanted });
        self.welcome_subscribers();
        self.note_service();
        self.advance();
    }

    pub(super) fn propose(&mut self) {
        let (view, settings) = (self.view.as_ref(), &self.cx.settings);
        let flush =
            self.open.as_ref().map(|open| open.state.wished_flush(self.cx.out.now)).unwrap_or_default();
        let (standing, opened, holdings) = (self.standing(), self.open.is_some(), &*self.holdings.0);
        let outlook = Outlook { view, standing, opened, settings, flush, holdings };
        if !self.cx.out.is_disk_hung() {
            self.proposer.step(&outlook, &mut self.peers, &mut self.cx.out);
        }
    }

    pub(super) fn retire(&mut self) {
        self.retiring = true;
        self.open.iter_mut().for_each(|open| open.state.retire(&mut self.cx.out));
    }

    /// Once the others hear that it is leaving, they wait for nothing that it has granted.
    pub(super) fn leave_if_free(&mut self) {
        if self.wants_to_leave && !self.leaving && self.has_no_leaseholders() {
            self.leaving = true;
            self.open.iter().for_each(|open| open.state.replica.give_up_leases());
            self.send_heartbeats();
        }
    }
}

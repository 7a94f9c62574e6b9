//! Heartbeats. They show who is alive, carry leases, and spread views.

use std::sync::Arc;
use std::time::Duration;

use gmu_intent::ClusterVersion;

use super::Node;
use crate::ids::Epoch;
use crate::limits::LEASE;
use crate::membership::{Sender, holdings_of};
use crate::message::{Concerns, Heartbeat, Holdings, Message, Standing};
use crate::sets::NodeSet;
use crate::time::allowing_drift;

const WEIGH_EVERY: Duration = Duration::from_secs(1);

impl Node {
    pub(super) fn standing(&self) -> Standing {
        let out = &self.cx.out;
        Standing {
            disk: self.disk.id,
            disk_epoch: self.disk.epoch,
            complete: self.disk.complete,
            // A blank disk cannot carry any partition into a new epoch, so its old promises do not matter.
            joinable: self.disk.epoch == Epoch(0) || out.now - self.started_at >= allowing_drift(LEASE),
            leaving: self.leaving,
            hears: self.peers.heard(out.now) | NodeSet::only(out.me),
            copied: self.open.as_ref().map(|open| open.transfer.copied).unwrap_or_default(),
            concerns: self.concerns(),
        }
    }

    pub(super) fn concerns(&self) -> Concerns {
        let Some(view) = self.view.as_ref().filter(|view| view.version >= ClusterVersion::SECOND) else {
            return Concerns::default();
        };
        Concerns {
            differing: self.open.as_ref().map(|open| open.state.replica.withheld).unwrap_or_default(),
            doubts: self
                .barrier
                .as_ref()
                .map(|_| self.peers.doubted(view, self.cx.out.now))
                .unwrap_or_default(),
            ..self.witness.concerns()
        }
    }

    pub(super) fn send_heartbeats_if_due(&mut self) {
        if self.cx.out.now - self.heartbeat_at
            >= self.peers.pace.heartbeat().saturating_sub(self.cx.settings.tick_interval() / 2)
        {
            self.send_heartbeats();
        }
    }

    /// What it holds now, if it is time to say so again.
    fn weigh(&mut self) -> Option<Arc<Holdings>> {
        let (cx, now) = (&self.cx, self.cx.out.now);
        let view = self.view.as_ref().filter(|_| now - self.holdings.1 >= WEIGH_EVERY)?;
        self.holdings =
            (holdings_of(&cx.store, view.in_sync_on(cx.out.me), cx.settings.data_limit_bytes).into(), now);
        Some(self.holdings.0.clone())
    }

    pub(super) fn send_heartbeats(&mut self) {
        let (holdings, standing, out) = (self.weigh(), self.standing(), &mut self.cx.out);
        if out.is_disk_hung() {
            return;
        }
        self.heartbeat_at = out.now;
        let finished = self.open.as_mut().map(|open| open.state.finished(out)).unwrap_or_default();
        let used = self.open.as_ref().map(|open| open.state.reader.cache.take_used()).unwrap_or_default();
        let members = self.view.as_ref().map(|view| view.member_set()).unwrap_or_default();
        let own_view = self.view.as_ref().filter(|_| self.barrier.is_some());
        for node in
            ((members | standing.hears | self.cx.settings.goal.listed()) - NodeSet::only(out.me)).iter()
        {
            let lease = own_view
                .filter(|_| !self.proposer.leaving_out.contains(node))
                .and_then(|view| self.peers.grant(node, view));
            let theirs = self.peers.get(node).filter(|_| lease.is_some());
            let theirs = theirs.map(|peer| out.now.translate(peer.heard_at, peer.sent_at));
            let heartbeat = Heartbeat {
                sent_at: out.now,
                lease,
                standing,
                finished: finished.clone(),
                has_hits: used.contains(node),
                progress: self.open.as_ref().and_then(|open| open.state.progress(out.now, theirs?)),
                remembered: self.witness.remembered(node),
                followed_for: self.cx.journal.wanted_for(out.now),
                holdings: holdings.clone(),
            };
            out.send(node, Message::Heartbeat(Box::new(heartbeat)));
        }
    }

    pub(super) fn on_heartbeat(&mut self, sender: Sender, heartbeat: Heartbeat, is_member: bool) {
        let out = &mut self.cx.out;
        heartbeat.remembered.into_iter().for_each(|remembered| self.witness.on_reminded(remembered));
        heartbeat.followed_for.into_iter().for_each(|span| self.cx.journal.want_for(span, out.now));
        let Some(peer) = self.peers.hear(sender, &heartbeat, out.run, is_member, out.now) else { return };
        if let Some(open) = &mut self.open {
            peer.inform(&mut open.state, heartbeat.has_hits);
            if is_member && sender.epoch == out.epoch {
                open.state.on_finished(sender.node, heartbeat.finished, out);
                if let Some(progress) = &heartbeat.progress {
                    open.state.on_progress(sender.node, progress, out.now);
                }
            }
        }
        let may_take_it = sender.cluster.is_some() || is_member;
        if let Some(view) = self.view.as_ref().filter(|view| sender.epoch < view.epoch && may_take_it) {
            out.send(sender.node, Message::View(view.clone()));
        }
        // Anything else can wait for the next tick.
        if heartbeat.standing.leaving {
            self.advance();
            self.propose();
        }
    }
}

//! The barrier between two epochs. It settles every commit that the change of view has left in doubt.
//!
//! **The rule:** no member serves in the new epoch until all members have carried out the same verdict on each such
//! commit, no node outside the view can still hold a lease, and no cache can still use a read lease.
//!
//! 1. Each member ends the old epoch, syncs its disk, and reports its records of commits to all the others.
//! 2. All have the same reports, so all reach the same verdicts. `Evidence::verdict` has the reasoning.
//! 3. A member is *settled* once the verdicts are on its disk, and those leases that it has granted have ended.
//! 4. The epoch opens when every member is settled.
//!
//! Say node 0 coordinates a commit on nodes 1 and 2, and dies before it sends the decision. If both report that they
//! voted yes, node 0 may have told its client "committed", so both apply the writes. If node 2 has no record, it never
//! voted, and nobody can have been told "committed", so node 1 undoes its vote.
//!
//! Once settled, the copies of a partition that are in sync must be the same. A node that has started from its disk
//! checks that by the checksums in the others' reports, and does not serve a partition whose copies differ.

use std::sync::Arc;

use gmu_intent::ClusterVersion;

use crate::ids::{NodeId, PartitionId};
use crate::io::{BatchId, Change, Context, Outbox, Urgency};
use crate::ledger::{Evidence, Ledger, Orphans};
use crate::message::{Message, Report, Reported};
use crate::sets::{NodeSet, PartitionSet};
use crate::time::Resend;
use crate::view::View;

pub(crate) struct Barrier {
    view: Arc<View>,
    stage: Stage,
    records: Arc<Vec<Reported>>,
    evidence: Evidence,
    unreported: NodeSet,
    unsettled: NodeSet,
    resend: Resend,
    /// The partitions of the commits that stay in doubt. No copy of them may be made.
    pub in_doubt: PartitionSet,
    /// This node's checksums of the partitions that it has in sync, once it has carried out the verdicts.
    digests: Vec<(PartitionId, u64)>,
    /// The nodes whose checksums it has yet to compare with those.
    uncompared: NodeSet,
    /// Those that have arrived.
    their_digests: Vec<(PartitionId, u64)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// A vote counts only once it is on disk.
    Syncing(BatchId),
    Collecting,
    Settling(BatchId),
    Settled,
}

impl Barrier {
    /// `is_unproven` says that this node's copies have not been found to agree with the others' since it started.
    pub fn enter(view: Arc<View>, is_unproven: bool, ledger: &mut Ledger, out: &mut Outbox) -> Self {
        let compares = is_unproven && view.version >= ClusterVersion::SECOND;
        let shared = view.partitions.iter().map(|it| it.in_sync).filter(|it| compares && it.contains(out.me));
        let uncompared =
            shared.fold(NodeSet::default(), |all, in_sync| all | in_sync) - NodeSet::only(out.me);
        let records = Arc::new(ledger.report(&view, out));
        out.write(Change::View(view.clone()));
        Self {
            stage: Stage::Syncing(out.sync(Urgency::Durable)),
            records,
            evidence: Evidence::default(),
            unreported: view.member_set(),
            unsettled: view.member_set(),
            resend: Resend::new(out.now, 0),
            in_doubt: PartitionSet::default(),
            digests: Vec::new(),
            uncompared,
            their_digests: Vec::new(),
            view,
        }
    }

    /// Whether the view is on this node's disk.
    pub fn is_stored(&self) -> bool {
        !matches!(self.stage, Stage::Syncing(_))
    }

    pub fn is_passed(&self) -> bool {
        self.stage == Stage::Settled && self.unsettled.is_empty()
    }

    /// A member that has opened the epoch has seen everyone settle.
    pub fn on_opened_elsewhere(&mut self) {
        self.unsettled = self.uncompared;
    }

    /// The partitions whose copy here differs from another in sync. Only once the barrier is passed.
    pub fn differing(&self) -> PartitionSet {
        let differs = |theirs: &&(PartitionId, u64)| self.digests.binary_search(theirs).is_err();
        self.their_digests.iter().filter(differs).map(|&(partition, _)| partition).collect()
    }

    pub fn on_report(&mut self, from: NodeId, report: &Report, out: &mut Outbox) {
        self.take(from, &report.records, report.settled);
        if report.settled && self.uncompared.contains(from) {
            self.uncompared.remove(from);
            self.their_digests.extend(&report.digests);
        }
        if report.asks && self.is_stored() {
            self.send(NodeSet::only(from), false, out);
        }
    }

    /// Takes every step that has become possible.
    pub fn advance(
        &mut self,
        ledger: &mut Ledger,
        orphans: &mut Orphans,
        leases_ended: bool,
        cx: &mut Context,
    ) {
        if matches!(self.stage, Stage::Syncing(batch_id) if cx.out.is_synced(batch_id)) {
            self.announce(Stage::Collecting, &mut cx.out);
        }
        if self.stage == Stage::Collecting && self.unreported.is_empty() {
            let evidence = std::mem::take(&mut self.evidence);
            self.in_doubt = ledger.settle(&evidence, &self.view, cx);
            let digest = |partition| (partition, cx.store.shards[partition].read().digest);
            self.digests = self.view.in_sync_on(cx.out.me).iter().map(digest).collect();
            orphans.judge(&evidence, &self.view);
            self.stage = Stage::Settling(cx.out.sync(Urgency::Durable));
        }
        if matches!(self.stage, Stage::Settling(batch_id) if cx.out.is_synced(batch_id)) && leases_ended {
            self.announce(Stage::Settled, &mut cx.out);
        }
        if self.is_stored() && self.resend.is_due(cx.out.now) {
            self.send(self.unsettled, true, &mut cx.out);
        }
    }

    fn announce(&mut self, stage: Stage, out: &mut Outbox) {
        self.stage = stage;
        self.take(out.me, &self.records.clone(), stage == Stage::Settled);
        // Those who got here first sent their reports before this node had the view, so it asks.
        self.send(self.view.member_set() & self.unreported, true, out);
        self.send(self.view.member_set() - self.unreported, false, out);
    }

    fn take(&mut self, from: NodeId, records: &[Reported], settled: bool) {
        if self.unreported.contains(from) {
            self.unreported.remove(from);
            self.evidence.add(from, records);
        }
        if settled {
            self.unsettled.remove(from);
        }
    }

    fn send(&self, to: NodeSet, asks: bool, out: &mut Outbox) {
        let settled = self.stage == Stage::Settled;
        for node in (to - NodeSet::only(out.me)).iter() {
            let is_due =
                |(partition, _): &&(_, _)| settled && self.view.replicas(*partition).in_sync.contains(node);
            let digests = self.digests.iter().filter(is_due).copied().collect();
            out.send(node, Message::Report(Report { records: self.records.clone(), settled, asks, digests }));
        }
    }
}

//! The commits of earlier epochs that this node still has records of, and how they are settled.

mod orphans;

use std::collections::{BTreeMap, BTreeSet};

pub(crate) use self::orphans::{Orphan, Orphans};
use crate::database::Databases;
use crate::ids::{CommitId, NodeId, PartitionId, VersionId};
use crate::io::{Change, Context, Outbox, Record};
use crate::key::Key;
use crate::message::Reported;
use crate::sets::{NodeSet, PartitionSet};
use crate::view::View;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Commit,
    Abort,
    /// Only an offline partition could tell.
    Held,
}

/// What all the members reported.
#[derive(Default)]
pub(crate) struct Evidence {
    commits: BTreeMap<CommitId, (PartitionSet, NodeSet)>,
    committed: BTreeSet<CommitId>,
}

impl Evidence {
    pub fn add(&mut self, from: NodeId, records: &[Reported]) {
        for record in records {
            self.commits.entry(record.id).or_insert((record.partitions, NodeSet::default())).1.insert(from);
            self.committed.extend(record.committed.then_some(record.id));
        }
    }

    /// A replica that is in sync has been asked for its vote on every commit in doubt, and has lost nothing.
    /// So if it has no record, nobody was told "committed". If each partition has only replicas that voted
    /// yes, nobody was told "aborted", and the locks have been held throughout.
    pub fn verdict(&self, id: CommitId, partitions: PartitionSet, view: &View) -> Verdict {
        let voted_yes = self.commits.get(&id).map_or_else(NodeSet::default, |&(_, nodes)| nodes);
        let witnesses = || partitions.iter().map(|partition| view.replicas(partition).in_sync);
        if self.committed.contains(&id) {
            Verdict::Commit
        } else if witnesses().any(|in_sync| !in_sync.is_subset(voted_yes)) {
            Verdict::Abort
        } else if witnesses().any(NodeSet::is_empty) {
            Verdict::Held
        } else {
            Verdict::Commit
        }
    }
}

#[derive(Default)]
pub(crate) struct Ledger {
    pub records: BTreeMap<CommitId, Record>,
}

impl Ledger {
    /// Drops the votes that no longer count, and lists the rest.
    pub(crate) fn report(&mut self, view: &View, out: &mut Outbox) -> Vec<Reported> {
        let in_sync = view.in_sync_on(out.me);
        self.forget(out, |record| matches!(record, Record::Prepared { partitions, .. } if !partitions.intersects(&in_sync)));
        let reported = |(&id, record): (&CommitId, &Record)| Reported {
            id,
            partitions: record.partitions(),
            committed: matches!(record, Record::Committed { .. }),
        };
        self.records.iter().map(reported).collect()
    }

    /// Carries out every verdict. Returns the partitions of the commits that stay in doubt.
    pub(crate) fn settle(&mut self, evidence: &Evidence, view: &View, cx: &mut Context) -> PartitionSet {
        let (offline, mut in_doubt) = (view.offline(), PartitionSet::default());
        let (mut commits, mut held) = (Vec::from_iter(&evidence.commits), Vec::new());
        commits.sort_by_key(|(id, _)| match self.records.get(id) {
            Some(Record::Prepared { place, .. }) => (id.epoch, *place),
            _ => (id.epoch, 0),
        });
        for (&id, &(partitions, _)) in commits {
            match evidence.verdict(id, partitions, view) {
                Verdict::Commit => {
                    held.iter().for_each(|&earlier| self.supersede(earlier, id, &mut cx.out));
                    self.commit(id, partitions, partitions.intersects(&offline), view, cx);
                }
                Verdict::Abort if self.records.remove(&id).is_some() => cx.out.write(Change::Forget(id)),
                Verdict::Abort => {}
                Verdict::Held => {
                    held.push(id);
                    in_doubt = in_doubt | partitions;
                }
            }
        }
        in_doubt
    }

    /// A commit that stays in doubt loses the writes that a later one replaces, whatever becomes of it.
    fn supersede(&mut self, earlier: CommitId, later: CommitId, out: &mut Outbox) {
        let Some(Record::Prepared { writes, .. }) = self.records.get(&later) else { return };
        let replaced: BTreeSet<Key> = writes.iter().map(|(key, _)| key.clone()).collect();
        if let Some(Record::Prepared { writes, .. }) = self.records.get_mut(&earlier)
            && writes.extract_if(.., |(key, _)| replaced.contains(key)).count() > 0
        {
            out.write(Change::Record(earlier, self.records[&earlier].clone()));
        }
    }

    /// The commits that are still open came before a flush, so they lose their writes there, whatever becomes of them.
    pub fn drop_writes_to(&mut self, databases: Databases, out: &mut Outbox) {
        for (&id, record) in &mut self.records {
            if let Record::Prepared { writes, .. } = record
                && writes.extract_if(.., |(key, _)| key.is_among(databases)).count() > 0
            {
                out.write(Change::Record(id, record.clone()));
            }
        }
    }

    /// Every member remembers a commit that an offline node may ask about, so that it outlasts them all.
    fn commit(
        &mut self,
        id: CommitId,
        partitions: PartitionSet,
        remember: bool,
        view: &View,
        cx: &mut Context,
    ) {
        match self.records.get(&id) {
            Some(Record::Prepared { writes, place, .. }) => {
                cx.journal.note_unstamped(id, *place, writes, cx.out.now);
                cx.apply(id, VersionId::of(view.cluster, id), writes, None)
            }
            None if remember => cx.out.write(Change::Record(id, Record::Committed { partitions })),
            Some(Record::Committed { .. }) | None => return,
        }
        self.records.insert(id, Record::Committed { partitions });
    }

    /// Once every member has settled, only the offline partitions can still be in doubt.
    pub fn forget_settled(&mut self, view: &View, out: &mut Outbox) {
        let offline = view.offline();
        self.forget(out, |record| !record.partitions().intersects(&offline));
    }

    /// The keys that commits in doubt would write, each with an offline partition that it waits for.
    pub fn held_keys(&self, view: &View) -> impl Iterator<Item = (Key, PartitionId)> {
        let prepared = self.records.values().filter_map(|record| match record {
            Record::Prepared { partitions, writes, .. } => Some((
                writes,
                partitions.iter().find(|&partition| view.replicas(partition).offline.is_some())?,
            )),
            Record::Committed { .. } => None,
        });
        prepared.flat_map(|(writes, partition)| writes.iter().map(move |(key, _)| (key.clone(), partition)))
    }

    fn forget(&mut self, out: &mut Outbox, is_obsolete: impl Fn(&Record) -> bool) {
        for (id, _) in self.records.extract_if(.., |_, record| is_obsolete(record)) {
            out.write(Change::Forget(id));
        }
    }
}

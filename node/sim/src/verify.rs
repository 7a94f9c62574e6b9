//! The checks at the end of a run.

use std::collections::BTreeMap;

use gmu_engine::Key;
use gmu_engine::node::{NodeId, PartitionId};
use gmu_intent::{ClusterVersion, Isolation};
use gmu_storage::LoadError;

use crate::Sim;
use crate::checker::{self, Observed, TxIndex, Violation, Written};
use crate::client;

/// Why a run failed.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum Failure {
    #[error(transparent)]
    Violation(#[from] Violation),
    #[error("transaction {0} was acknowledged, but no replica applied it")]
    NeverApplied(TxIndex),
    #[error("transaction {0} was reported as not committed, but a replica applied it")]
    AppliedAfterAbort(TxIndex),
    #[error("transaction {0} was applied twice")]
    AppliedTwice(TxIndex),
    #[error("the replicas of partition {0} differ")]
    Diverged(u8),
    #[error("the change feed did not give the commits of {0:?} as the replicas applied them")]
    FeedDiffers(Key),
    #[error("an increment was lost, or came out of order, at the sum {0}")]
    IncrementLost(u64),
    #[error("the counter is higher than the number of increments that may have committed")]
    IncrementDoubled,
    #[error("the only writer of {0:?} did not find the version that it had been told")]
    ConditionFailed(Key),
    #[error("the pages of a collection do not fit its header, in {0}")]
    CollectionDamaged(&'static str),
    #[error("job {0} is missing, or lacks a move that its reader must see")]
    JobLost(u8),
    #[error("job {0} is stored twice, or two clients have made the same move of it")]
    JobDoubled(u8),
    #[error("jobs were pushed or moved by no request that may have committed")]
    JobsMovedUnasked,
    #[error("the hidden key {0:?} belongs to no collection, and the sweeper has left it")]
    PageLeftBehind(Key),
    #[error("node {node} met cluster version {version}, which its release cannot read")]
    Unreadable { node: usize, version: ClusterVersion },
    #[error("accepting a loss gave up {0}, which a stale copy had")]
    GaveUpTooMuch(String),
    #[error("a session that no client had damaged was refused")]
    SoundSessionRefused,
    #[error("the disk of node {0} is taken for damaged, after no more than a crash: {1}")]
    Damaged(usize, LoadError),
    #[error("no progress: {0}")]
    NoProgress(String),
}

impl Sim {
    /// Waits for the cluster to settle and for every commit to end. Then checks the history and the replicas.
    pub async fn verify(&self) -> Result<(), Failure> {
        self.settled().await?;
        self.until("records or keys were left behind", || self.is_tidy()).await?;
        self.check_history()?;
        self.check_replicas()
    }

    /// Checks what clients saw so far against what replicas applied.
    fn check_history(&self) -> Result<(), Failure> {
        Ok(checker::check(&self.history()?)?)
    }

    /// The same, but holds every transaction to this level instead of its own.
    pub fn check_history_at(&self, isolation: Isolation) -> Result<(), Failure> {
        let history = self.history()?.into_iter().map(|observed| Observed { isolation, ..observed });
        Ok(checker::check(&history.collect::<Vec<_>>())?)
    }

    fn history(&self) -> Result<Vec<Observed>, Failure> {
        let world = self.world();
        let mut commits = BTreeMap::new();
        for (writer, id) in world.applied.commits() {
            if commits.insert(writer, id).is_some() {
                return Err(Failure::AppliedTwice(writer));
            }
        }
        let mut history = Vec::new();
        for (index, attempted) in world.history.iter().enumerate() {
            let writes = match commits.get(&index) {
                Some(_) if attempted.refused => return Err(Failure::AppliedAfterAbort(index)),
                None if attempted.observed.acknowledged && !attempted.writes.is_empty() => {
                    return Err(Failure::NeverApplied(index));
                }
                Some(&id) => attempted
                    .writes
                    .iter()
                    .cloned()
                    .map(|(key, deleted)| Written {
                        rank: world.applied.rank(id, &client::key(&key)),
                        key,
                        deleted,
                    })
                    .collect(),
                None => Vec::new(),
            };
            history.push(Observed { writes, ..attempted.observed.clone() });
        }
        for (number, (id, keys)) in world.applied.expiries().enumerate() {
            let writes = keys.iter().map(|key| Written {
                rank: world.applied.rank(id, key),
                key: key.as_bytes().escape_ascii().to_string(),
                deleted: true,
            });
            history.push(Observed {
                session: usize::MAX - number,
                writes: writes.collect(),
                ..Observed::default()
            });
        }
        Ok(history)
    }

    /// No running node keeps a record on its disk, or a key of a partition that it does not hold.
    fn is_tidy(&self) -> bool {
        let world = self.world();
        let view = world.stored_view.clone().expect("the cluster has settled");
        world.machines.iter().enumerate().all(|(ordinal, machine)| {
            let (Some(process), Some(id)) = (&machine.process, NodeId::new(ordinal)) else { return true };
            let mut foreign = PartitionId::all().filter(|&partition| !view.holders(partition).contains(id));
            !machine.disk.has_records()
                && foreign.all(|partition| process.node.store().contents(partition).is_empty())
        })
    }

    /// Both what each replica serves and what it would find after a restart.
    fn check_replicas(&self) -> Result<(), Failure> {
        let world = self.world();
        let view = world.stored_view.as_ref().expect("the cluster has settled");
        let on_disk = world.machines.iter().enumerate().map(|(ordinal, machine)| {
            machine.disk.recover().map(|it| it.store).map_err(|cause| Failure::Damaged(ordinal, cause))
        });
        let on_disk = on_disk.collect::<Result<Vec<_>, _>>()?;
        for partition in PartitionId::all() {
            let mut copies = view.replicas(partition).in_sync.iter().flat_map(|node| {
                let in_memory =
                    world.machines[node.index()].process.iter().map(|process| process.node.store());
                in_memory.chain([&on_disk[node.index()]]).map(|store| store.contents(partition))
            });
            let first = copies.next();
            if copies.any(|copy| Some(copy) != first) {
                return Err(Failure::Diverged(partition.0));
            }
        }
        Ok(())
    }
}

//! Clients of collections with pages. They push *jobs* onto a list, and move them atomically to a sorted set, from
//! there to a set, and back to the list.
//!
//! **The rule:** a job is never removed, and counts its moves. So any snapshot has each job at most once, in the stage
//! that its count says. The counts are no lower than its reader knows them to be, and no higher than the requests
//! explain.

mod stages;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};

use futures::FutureExt;
use gmu_collections::sweep::{Orphans, first_keys};
use gmu_collections::{Id, Source};
use gmu_engine::{Error, Freshness, Key, Range, Retry, Session, Stored, Value, VersionId};

pub use self::stages::Change;
use self::stages::{Job, Stage, read_all};
use crate::run::persist;
use crate::{Command, Failure, Sim};

/// No job is pushed once there are this many.
const MOST_JOBS: u8 = 32;

/// The jobs that a reader must find: the least number of moves of each, by its id.
pub type Known = BTreeMap<u8, u16>;

/// The collections, and what their clients were told.
pub struct Jobs<'a> {
    sim: &'a Sim,
    /// The key of each stage's collection.
    keys: [Key; 3],
    next_id: Cell<u8>,
    /// Each job as an acknowledged change has stored it.
    acknowledged: RefCell<BTreeSet<Job>>,
    /// The ids whose push has failed for certain.
    refused: RefCell<BTreeSet<u8>>,
    /// The most jobs that the changes under way, and those with unknown outcomes, may have added or moved.
    in_doubt: Cell<usize>,
}

/// Keys in memory, which note whether they have been read.
struct Rows<'a> {
    values: &'a BTreeMap<Key, Option<Value>>,
    read: BTreeSet<Key>,
}

impl Source for Rows<'_> {
    async fn read(&mut self, keys: &[Key]) -> Result<Vec<Option<Stored>>, Error> {
        self.read.extend(keys.iter().cloned());
        let stored = |key| Some(Stored { value: self.values.get(key)?.clone()?, version: VersionId(0) });
        Ok(keys.iter().map(stored).collect())
    }
}

impl<'a> Jobs<'a> {
    pub fn new(sim: &'a Sim, keys: [Key; 3]) -> Self {
        let (next_id, acknowledged, refused, in_doubt) = Default::default();
        Self { sim, keys, next_id, acknowledged, refused, in_doubt }
    }

    pub fn keys(&self) -> &[Key; 3] {
        &self.keys
    }

    /// Draws a few changes that begin with the same key, and so may share a round. Each push has ids of its own.
    pub fn draw(&self, random: &mut fastrand::Rng, changes: usize) -> (&Key, Vec<Change>) {
        let is_filling = self.next_id.get() < MOST_JOBS / 3;
        let from = if is_filling { Stage::List } else { Stage::ALL[random.usize(..Stage::ALL.len())] };
        let push = |random: &mut fastrand::Rng| {
            let first = self.next_id.replace(self.next_id.get() + random.u8(1..=8));
            Change::Push(first..self.next_id.get())
        };
        let draw = |_| match random.u8(..8) {
            0 if !is_filling => Change::Renew(from),
            0..=3 if from == Stage::List && self.next_id.get() < MOST_JOBS => push(random),
            _ if self.next_id.get() < MOST_JOBS / 3 => push(random),
            _ => Change::Move { from, offset: random.u64(..), count: random.u64(1..=5) },
        };
        (&self.keys[from as usize], (0..changes).map(draw).collect())
    }

    /// Sends a change to a node, once.
    pub async fn send(&self, node: usize, change: Change) -> Result<(), Failure> {
        let keys = Vec::from_iter(change.stages().into_iter().map(|stage| self.keys[stage as usize].clone()));
        let (most_jobs, pushed) =
            (change.most_jobs(), if let Change::Push(ids) = &change { ids.clone() } else { 0..0 });
        self.in_doubt.update(|jobs| jobs + most_jobs);
        let result = match self.sim.host(node) {
            Some(host) => host.inside(Command::Jobs(change).run::<Vec<Job>>(&host, &keys)).await,
            None => Err(Error::NotServing),
        };
        self.sim.world().note(|| format!("a change of {keys:?} on {node} gives {result:?}"));
        if result != Err(Error::Unknown) {
            self.in_doubt.update(|jobs| jobs - most_jobs);
        }
        match result {
            Ok(jobs) => {
                self.sim.world().totals.jobs_stored += jobs.len() as u64;
                if let Some(job) = jobs.into_iter().find(|&job| !self.acknowledged.borrow_mut().insert(job)) {
                    return Err(Failure::JobDoubled(job.id));
                }
            }
            Err(Error::Unknown) => {}
            Err(_) => self.refused.borrow_mut().extend(pushed),
        }
        Ok(())
    }

    /// Reads all jobs in one request and checks them. `known` is what the session has seen, and learns from it.
    pub async fn read(
        &self,
        node: usize,
        freshness: Freshness,
        session: &mut Session,
        known: &mut Known,
    ) -> Result<(), Failure> {
        let Some(host) = self.sim.host(node) else { return Ok(()) };
        let least = if freshness == Freshness::Fresh { self.with_acknowledged(known) } else { known.clone() };
        let read = async {
            let mut retry = Retry::new(&host, freshness);
            loop {
                let mut transaction = retry.begin(session).await?;
                let found = read_all(&mut transaction, &self.keys).await;
                session.merge(&transaction.session());
                match found {
                    Err(gmu_collections::Error::Engine(error)) => retry.after(error).await?,
                    found => return Ok(found),
                }
            }
        };
        if let Ok(found) = host.inside(read).await {
            *known = self.judge(&found.map_err(|_| Failure::CollectionDamaged("a snapshot"))?, &least)?;
            self.sim.world().totals.job_snapshots += 1;
        }
        Ok(())
    }

    /// Checks a copy of the keys, which `holder` names. It gives the keys that the collections consist of.
    pub fn check_copy(
        &self,
        holder: &'static str,
        values: &BTreeMap<Key, Option<Value>>,
        known: &mut Known,
    ) -> Result<BTreeSet<Key>, Failure> {
        let mut rows = Rows { values, read: BTreeSet::new() };
        let found = read_all(&mut rows, &self.keys).now_or_never().expect("memory never waits");
        *known = self.judge(&found.map_err(|_| Failure::CollectionDamaged(holder))?, known)?;
        for key in &self.keys {
            let Some(id) = values.get(key).and_then(|header| Id::of(header.as_ref()?)) else { continue };
            if values.get(&id.owner_key()) != Some(&Some(key.encoded().to_vec().into())) {
                return Err(Failure::CollectionDamaged(holder));
            }
            rows.read.insert(id.owner_key());
        }
        Ok(rows.read)
    }

    /// Has a node search for the pages that have lost their header and delete them, as its sweeper does.
    pub async fn sweep(&self, node: usize) -> Result<(), Error> {
        let host = self.sim.host(node).ok_or(Error::NotServing)?;
        let is_used = |partition| self.keys.iter().any(|key| key.partition().0 == partition);
        let sweep = async {
            let (owners, _) = first_keys(&host, Range::of_owners().within_any(is_used)).await?;
            let (mut orphans, _) = Orphans::among(&host, &owners).await?;
            while let Some(swept) = orphans.sweep_some(&host).await? {
                self.sim.world().totals.pages_swept += swept.pages;
            }
            Ok(())
        };
        host.inside(sweep).await
    }

    /// Sweeps a last time, on a quiet cluster.
    pub async fn finish(&self) -> Result<(), Failure> {
        persist(self.sim, "a sweep", async || self.sweep(0).await).await
    }

    /// What is stored in the end must have every acknowledged change, and no stray page.
    pub fn check(&self, stored: &BTreeMap<Key, Option<Value>>) -> Result<(), Failure> {
        let mut known = self.with_acknowledged(&Known::new());
        let parts = self.check_copy("the store", stored, &mut known)?;
        let stray = stored.keys().find(|key| key.is_of_collection() && !parts.contains(key));
        stray.map_or(Ok(()), |key| Err(Failure::PageLeftBehind(key.clone())))
    }

    fn with_acknowledged(&self, known: &Known) -> Known {
        let mut known = known.clone();
        for job in self.acknowledged.borrow().iter() {
            known.entry(job.id).and_modify(|moves| *moves = job.moves.max(*moves)).or_insert(job.moves);
        }
        known
    }

    fn judge(&self, found: &[(Stage, Job)], least: &Known) -> Result<Known, Failure> {
        let mut known = Known::new();
        for &(stage, job) in found {
            if known.insert(job.id, job.moves).is_some() {
                return Err(Failure::JobDoubled(job.id));
            } else if stage != job.stage() || self.refused.borrow().contains(&job.id) {
                return Err(Failure::JobsMovedUnasked);
            }
        }
        let times_stored: usize = known.values().map(|&moves| usize::from(moves) + 1).sum();
        if times_stored > self.acknowledged.borrow().len() + self.in_doubt.get() {
            return Err(Failure::JobsMovedUnasked);
        }
        let lost = least.iter().find(|&(id, moves)| known.get(id) < Some(moves));
        lost.map_or(Ok(known), |(&id, _)| Err(Failure::JobLost(id)))
    }
}

//! The further clients of the mode `everything`: those of rounds, and those of collections.
//!
//! A round commits several requests as one, which a history cannot express. So these clients have checks of their own,
//! and keep their keys in the second database, where the other clients' scans do not look.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{join_all, try_join_all};
use gmu_engine::node::PartitionId;
use gmu_engine::{Database, Freshness, Key, Session, Value, heat};

use crate::jobs::{Jobs, Known};
use crate::register::Register;
use crate::{Counter, Failure, Sim};

/// The mean pause of each client. Requests come in bursts, since only those that meet can share a round.
const THINK: Duration = Duration::from_millis(500);

pub(crate) struct Everything<'a> {
    sim: &'a Sim,
    /// The clients go on until this is zero.
    remaining: &'a Cell<usize>,
    counter: Counter<'a>,
    registers: [Key; 3],
    pub jobs: Jobs<'a>,
}

impl<'a> Everything<'a> {
    /// Spreads the keys over up to three partitions. The counter and the registers always share one.
    pub fn new(sim: &'a Sim, remaining: &'a Cell<usize>) -> Self {
        let (mut random, database) = (sim.world().random.fork(), Database::try_from(1).expect("it exists"));
        let tags = [random.u8(..), random.u8(..), random.u8(..)];
        let key = |tag: usize, name: &str| {
            Key::in_database(database, format!("{{{}}}{name}", tags[tag]).as_bytes()).expect("a short key")
        };
        Self {
            sim,
            remaining,
            counter: Counter::new(sim, key(0, "counter")),
            registers: ["a", "b", "c"].map(|name| key(0, name)),
            jobs: Jobs::new(sim, ["list", "sorted", "set"].map(|name| key(random.usize(..3), name))),
        }
    }

    /// The users' keys among its own. Pages lie in the same partitions.
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.registers.iter().chain(self.jobs.keys()).chain([&self.counter.key])
    }

    /// Runs all its clients until the run ends.
    pub async fn drive(&self) -> Result<(), Failure> {
        let clients = [
            self.increment().boxed_local(),
            self.write().boxed_local(),
            self.change_jobs().boxed_local(),
            self.read_jobs().boxed_local(),
            self.sweep().boxed_local(),
        ];
        try_join_all(clients.map(|client| self.sim.task(client))).await.map(drop)
    }

    /// The last requests, on a quiet cluster.
    pub async fn finish(&self) -> Result<(), Failure> {
        self.counter.check().await?;
        self.jobs.finish().await
    }

    /// Checks what the replicas have in the end, and that the watcher's copy is the same.
    pub fn check(&self, copy: &BTreeMap<Key, Option<Value>>) -> Result<(), Failure> {
        let stored = self.stored();
        self.jobs.check(&stored)?;
        let copied = copy.keys().filter(|key| key.database() != Some(Database::FIRST));
        let value = |values: &BTreeMap<Key, Option<Value>>, key| values.get(key).cloned().flatten();
        if let Some(key) = copied.chain(stored.keys()).find(|key| value(copy, key) != value(&stored, key)) {
            return Err(Failure::FeedDiffers(key.clone()));
        }
        let world = &mut *self.sim.world();
        let commits =
            BTreeSet::from_iter(self.registers.iter().flat_map(|key| world.applied.commits_of(key)));
        world.totals.write_commits = commits.len() as u64;
        world.totals.increments = self.counter.acknowledged() as u64;
        world.totals.increment_commits = world.applied.commits_of(&self.counter.key).len() as u64;
        world.totals.pages_made = world.applied.pages_made();
        Ok(())
    }

    fn stored(&self) -> BTreeMap<Key, Option<Value>> {
        let (view, world) = (self.sim.view().expect("the cluster has settled"), self.sim.world());
        let contents = |partition: PartitionId| {
            let node = view.replicas(partition).in_sync.first().expect("the cluster has settled");
            world.machines[node.index()].process.as_ref().expect("it runs").node.store().contents(partition)
        };
        let rows = BTreeSet::from_iter(self.keys().map(Key::partition)).into_iter().flat_map(contents);
        let is_own = |key: &Key| key.is_of_collection() || self.keys().any(|own| own == key);
        rows.filter(|(key, _)| is_own(key)).map(|(key, stored)| (key, Some(stored.value))).collect()
    }

    async fn increment(&self) -> Result<(), Failure> {
        let mut random = self.sim.world().random.fork();
        while self.pause(THINK).await {
            let nodes = self.burst(&self.counter.key, random.usize(2..=5));
            join_all(nodes.into_iter().map(|node| self.counter.increment(node))).await;
        }
        Ok(())
    }

    async fn write(&self) -> Result<(), Failure> {
        let mut registers =
            self.registers.clone().map(|key| Register::new(key, self.sim.world().random.bool()));
        // The last writes show whether those before them have lasted.
        let mut goes_on = true;
        while goes_on {
            goes_on = self.pause(THINK * 2).await;
            let node = self.sim.anyone();
            try_join_all(registers.iter_mut().map(|register| register.write(self.sim, node))).await?;
        }
        self.sim.world().totals.writes = registers.iter().map(|register| register.writes).sum();
        Ok(())
    }

    async fn change_jobs(&self) -> Result<(), Failure> {
        let mut random = self.sim.world().random.fork();
        while self.pause(THINK).await {
            let count = random.usize(1..=3);
            let (key, changes) = self.jobs.draw(&mut random, count);
            let sent = self.burst(key, count).into_iter().zip(changes);
            try_join_all(sent.map(|(node, change)| self.jobs.send(node, change))).await?;
        }
        Ok(())
    }

    /// It reads several times on one node, so that the cache and read leases come to serve headers and pages.
    async fn read_jobs(&self) -> Result<(), Failure> {
        let (mut node, mut random) = (self.sim.anyone(), self.sim.world().random.fork());
        let (mut session, mut known) = (Session::default(), Known::new());
        while self.pause(THINK).await {
            let freshness = if random.u8(..3) == 0 { Freshness::Cached } else { Freshness::Fresh };
            self.jobs.read(node, freshness, &mut session, &mut known).await?;
            if random.u8(..4) == 0 {
                node = self.sim.anyone();
            }
        }
        Ok(())
    }

    async fn sweep(&self) -> Result<(), Failure> {
        while self.pause(THINK * 4).await {
            let node = self.sim.anyone();
            // What it leaves waits for the next sweep.
            let _ = self.jobs.sweep(node).await;
        }
        Ok(())
    }

    /// Picks the node for each request of a burst. Half of the time the key is hot there, as after an earlier conflict.
    fn burst(&self, key: &Key, requests: usize) -> Vec<usize> {
        let nodes = Vec::from_iter((0..requests).map(|_| self.sim.anyone()));
        if self.sim.world().random.bool() {
            nodes.iter().filter_map(|&node| self.sim.host(node)).for_each(|host| heat(&host, key));
        }
        nodes
    }

    /// Says whether the client should go on afterwards.
    async fn pause(&self, mean: Duration) -> bool {
        let mut left = mean.mul_f64(self.sim.world().random.f64().powi(2) * 3.0);
        // In steps, so that a long pause does not make the run longer.
        while !left.is_zero() && self.remaining.get() > 0 {
            let step = left.min(THINK / 2);
            self.sim.sleep(step).await;
            left -= step;
        }
        self.remaining.get() > 0
    }
}

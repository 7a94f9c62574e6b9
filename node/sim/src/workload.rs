//! Random clients.

use std::cell::Cell;
use std::time::Duration;

use gmu_engine::{Attempt, Error, Freshness, Key, Options, TransactionId};
use gmu_intent::{Isolation, Protocol};

use crate::checker::TxIndex;
use crate::{Client, Failure, Sim};

/// What the clients of one run have in common.
pub struct Workload {
    pub keys: Vec<String>,
    /// How many of the first keys are given deadlines.
    pub expiring: usize,
    /// The share of transactions that are preceded by one with a forged session.
    pub forged_share: f64,
    /// How many further clients read the same keys again and again, and so keep read leases in use.
    pub rereaders: usize,
    pub update_share: f64,
    pub fresh_share: f64,
    /// The mean pause between transactions.
    pub think: Duration,
    /// How many transactions the clients have left to begin.
    pub remaining: Cell<usize>,
}

struct Worker<'a> {
    sim: &'a Sim,
    workload: &'a Workload,
    random: fastrand::Rng,
    client: Client,
    node: usize,
    name: String,
    sequence: u64,
}

impl Workload {
    pub fn all_keys(&self) -> Vec<&str> {
        self.keys.iter().map(String::as_str).collect()
    }

    /// One client. Now and then it moves to another node, or starts a new session.
    pub async fn drive(&self, sim: &Sim) -> Result<(), Failure> {
        let mut worker = self.worker(sim);
        while let Some(remaining) = self.remaining.get().checked_sub(1) {
            self.remaining.set(remaining);
            if worker.random.f64() < 0.15 {
                worker.client = Client::new(sim);
            }
            if self.forged_share > 0.0 && worker.random.f64() < self.forged_share {
                worker.forge().await;
            }
            let outcome = worker.transact().await?;
            if outcome == Err(Error::BadSession) {
                return Err(Failure::SoundSessionRefused);
            } else if outcome.is_err() || worker.random.f64() < 0.2 {
                worker.move_on();
            }
            worker.pause(self.think).await;
        }
        Ok(())
    }

    /// One client that stays with a few keys and a node for a while, and sends one-shot reads in bursts.
    pub async fn reread(&self, sim: &Sim) {
        let mut worker = self.worker(sim);
        let mut keys = worker.pick(1..=3);
        while self.remaining.get() > 0 {
            for _ in 0..worker.random.usize(1..=4) {
                if worker.read_fresh(&keys).await.is_err() {
                    worker.move_on();
                }
                let latency = sim.world().setup.latency;
                worker.pause(latency * 3).await;
            }
            if worker.random.u8(..8) == 0 {
                keys = worker.pick(1..=3);
                worker.move_on();
            }
            worker.pause(self.think * 2).await;
        }
    }

    fn worker<'a>(&'a self, sim: &'a Sim) -> Worker<'a> {
        let random = sim.world().random.fork();
        let name = format!("client {}", sim.world().unique());
        let mut worker =
            Worker { sim, workload: self, random, client: Client::new(sim), node: 0, name, sequence: 0 };
        worker.move_on();
        worker
    }

    /// Has the nodes delete overdue keys, so seldom that clients often meet them first.
    pub async fn reap(&self, sim: &Sim) -> Result<(), Failure> {
        while self.expiring > 0 && self.remaining.get() > 0 {
            sim.sleep(Duration::from_millis(400)).await;
            let node = sim.world().random.usize(..);
            let nodes = sim.world().machines.len();
            if let Some(host) = sim.host(node % nodes) {
                // What it leaves waits for the next round.
                let _ = host.inside(gmu_engine::reap(&host)).await;
            }
        }
        Ok(())
    }

    fn expires(&self, key: &str) -> bool {
        self.keys[..self.expiring].iter().any(|expiring| expiring == key)
    }
}

impl<'a> Worker<'a> {
    /// Whatever becomes of this write, it must do other sessions no harm.
    async fn forge(&mut self) {
        let (node, commits) = (self.random.usize(..6), u64::MAX >> (24 * self.random.u32(..2)));
        let _ = Client::forged(self.sim, node, commits).update(self.node, &[], &self.pick(1..=1)).await;
    }

    async fn transact(&mut self) -> Result<Result<(), Error>, Failure> {
        let freshness =
            if self.random.f64() < self.workload.fresh_share { Freshness::Fresh } else { Freshness::Cached };
        if self.random.f64() < self.workload.update_share {
            return if self.random.u8(..4) == 0 {
                self.one_shot(freshness).await
            } else {
                self.update(freshness).await
            };
        }
        let outcome = if self.random.u8(..20) == 0 {
            self.client.scan(self.node, freshness, &self.workload.all_keys()).await.map(drop)
        } else {
            let reads = self.pick(2..=4);
            self.attempt(freshness, Attempt::default(), &reads, &[], None).await.1
        };
        assert_ne!(outcome, Err(Error::Conflict), "a read-only transaction never aborts on a conflict");
        Ok(outcome)
    }

    /// Reads keys at once, or one by one as a script does. Now and then such a script also writes.
    async fn read_fresh(&mut self, keys: &[&'a str]) -> Result<(), Error> {
        if self.random.bool() {
            return self.client.read_once(self.node, keys).await.map(drop);
        }
        let (sim, workload, written) = (self.sim, self.workload, self.pick(1..=1)[0]);
        let mut transaction = self.client.begin_one_shot(self.node).await?;
        // It would delete an overdue key, and the history can name only a transaction that puts something.
        for key in keys.iter().filter(|key| !workload.expires(key)) {
            transaction.get(&[key]).await?;
            let latency = sim.world().setup.latency;
            sim.sleep(latency.mul_f64(self.random.f64().powi(4) * 20.0)).await;
        }
        if self.random.u8(..10) == 0 {
            transaction.put(written)?;
        }
        transaction.commit(None).await
    }

    /// Retries conflicts as a client library would, and looks an unknown outcome up if it gave an id.
    async fn update(&mut self, freshness: Freshness) -> Result<Result<(), Error>, Failure> {
        let (reads, writes, has_id) = (self.pick(0..=3), self.pick(1..=2), self.random.bool());
        let first_began_unix_micros = self.sim.now().as_micros() as u64 + 1;
        for number in 0..200 {
            let id = has_id.then(|| self.next_id(writes[0]));
            let attempt = Attempt { number, first_began_unix_micros };
            match (self.attempt(freshness, attempt, &reads, &writes, id.as_ref()).await, id) {
                ((_, Err(Error::Conflict)), _) => {}
                ((Some(index), Err(Error::Unknown)), Some(id)) => {
                    return self.resolve(index, None, &id).await.map(Ok);
                }
                // A stale lease would show at once, on any node.
                ((_, Ok(())), _) if self.workload.rereaders > 0 && self.random.u8(..3) == 0 => {
                    self.move_on();
                    return Ok(self.client.read_once(self.node, &writes).await.map(drop));
                }
                ((_, outcome), _) => return Ok(outcome),
            }
        }
        Err(Failure::NoProgress("an update starved".to_owned()))
    }

    async fn attempt(
        &mut self,
        freshness: Freshness,
        attempt: Attempt,
        reads: &[&str],
        writes: &[&str],
        id: Option<&TransactionId>,
    ) -> (Option<TxIndex>, Result<(), Error>) {
        let (sim, workload, random) = (self.sim, self.workload, &mut self.random);
        // A transaction that puts nothing must leave overdue keys to a commit apart, for the history cannot name it.
        let read_only = writes.is_empty() && workload.expiring > 0;
        let options = Options { freshness, attempt, read_only, ..Options::default() };
        let mut transaction = match self.client.begin_with(self.node, options).await {
            Ok(transaction) => transaction,
            Err(error) => return (None, Err(error)),
        };
        let work = async {
            for keys in reads.chunks(random.usize(1..=3)) {
                transaction.get(keys).await?;
                let latency = sim.world().setup.latency;
                sim.sleep(latency.mul_f64(random.f64().powi(4) * 20.0)).await;
            }
            if !reads.is_empty() && random.u8(..4) == 0 {
                transaction.get(&reads[..1]).await?;
            }
            for (place, key) in writes.iter().enumerate() {
                if place > 0 && random.u8(..3) == 0 {
                    transaction.delete(key)?
                } else if workload.expires(key) {
                    transaction.put_for(key, Duration::from_millis(random.u64(2..1000)))?
                } else {
                    transaction.put(key)?
                }
            }
            transaction.commit(id).await
        };
        let outcome = work.await;
        let never_aborts = transaction.isolation() < Isolation::WriteSkewCheck
            && sim.world().setup.rules.protocol == Protocol::Tom
            && sim.world().intent.goal.revision == 1;
        assert!(!never_aborts || outcome != Err(Error::Conflict), "TOM has no conflicts at this level");
        (Some(transaction.index), outcome)
    }

    async fn one_shot(&mut self, freshness: Freshness) -> Result<Result<(), Error>, Failure> {
        let (mut reads, writes) = (self.pick(0..=2), self.pick(1..=2));
        // Its reply would not tell an absent key from one that it has deleted as overdue.
        reads.retain(|key| !self.workload.expires(key));
        let (draft, id) = (self.client.draft(freshness, &writes), self.next_id(writes[0]));
        match self.client.send(self.node, draft, &reads, &id).await {
            // Now and then the client acts as if a reply had been lost.
            Ok(_) if self.random.u8(..4) > 0 => Ok(Ok(())),
            _ => self.resolve(draft, Some(&reads), &id).await.map(Ok),
        }
    }

    /// Repeats a request, or else looks it up, until some node knows its outcome.
    async fn resolve(
        &mut self,
        index: TxIndex,
        mut repeat: Option<&[&str]>,
        id: &TransactionId,
    ) -> Result<(), Failure> {
        for _ in 0..500 {
            self.move_on();
            repeat = repeat.filter(|_| self.random.u8(..4) > 0);
            let known = match repeat {
                Some(reads) => self.client.send(self.node, index, reads, id).await.is_ok(),
                None => self.client.look_up(self.node, index, id).await.is_ok(),
            };
            if known {
                return Ok(());
            }
            self.pause(Duration::from_millis(200)).await;
        }
        Err(Failure::NoProgress(format!("the outcome of transaction {index} stayed unknown")))
    }

    fn next_id(&mut self, near: &str) -> TransactionId {
        self.sequence += 1;
        let near = Key::new(near.as_bytes()).ok().filter(|_| self.random.bool());
        TransactionId::new(self.name.as_bytes(), self.sequence, near.as_ref()).expect("a short name")
    }

    fn pick(&mut self, count: std::ops::RangeInclusive<usize>) -> Vec<&'a str> {
        let mut keys = self.workload.all_keys();
        self.random.shuffle(&mut keys);
        keys.truncate(self.random.usize(count));
        keys
    }

    fn move_on(&mut self) {
        self.node = self.random.choice(self.sim.everyone()).expect("a cluster has a node");
    }

    async fn pause(&mut self, mean: Duration) {
        self.sim.sleep(mean.mul_f64(self.random.f64().powi(2) * 3.0)).await;
    }
}

//! Clients that write down every run of every closure, for the checker.
//!
//! Keys come in pairs. An update counts the pair's first key up, and puts or deletes its second. The count
//! ranks the writes of both, and each value names its writer.

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use gmu_client::{Client, Error, Freshness, Outcome, Transaction, TransactionId};
use gmu_intent::Isolation;
use gmu_sim::checker::{self, Observed, TxIndex, Written};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::cluster::{Cluster, until};

const PAIRS: usize = 8;
const WORKERS: usize = 6;
const PACE: Duration = Duration::from_millis(20);

pub struct Load {
    log: Log,
    workers: JoinSet<()>,
}

#[derive(Clone)]
struct Log {
    began: Instant,
    isolation: Isolation,
    entries: Arc<Mutex<Entries>>,
}

#[derive(Default)]
struct Entries {
    history: Vec<Observed>,
    /// Commits whose outcome must be looked up.
    in_doubt: Vec<(TxIndex, TransactionId, Vec<Written>)>,
    updates: [usize; WORKERS],
    failed: usize,
    longest_update: Duration,
    is_stopping: bool,
}

pub struct Summary {
    pub transactions: usize,
    updates: usize,
    pub failed: usize,
    longest_update: Duration,
}

/// One call: the keys that it reads, in two steps, and the pairs that it then writes.
struct Plan {
    session: usize,
    staleness: Duration,
    reads: Vec<String>,
    /// Each with whether its second key is deleted.
    writes: Vec<(usize, bool)>,
}

fn keys_of(pair: usize) -> [String; 2] {
    [format!("count {pair}"), format!("item {pair}")]
}

/// A history begins with all of these absent.
pub fn all_keys() -> Vec<String> {
    (0..PAIRS).flat_map(keys_of).collect()
}

impl Load {
    /// Returns once every worker is under way.
    pub async fn start(cluster: &Cluster) -> Self {
        Self::start_paced(cluster, PACE).await
    }

    /// Each worker rests for `pace` after each call.
    pub async fn start_paced(cluster: &Cluster, pace: Duration) -> Self {
        let (isolation, mut workers) = (cluster.intent.rules.isolation, JoinSet::new());
        let log = Log { began: Instant::now(), isolation, entries: Arc::default() };
        for worker in 0..WORKERS {
            let mut nodes = cluster.running();
            let first = worker % nodes.len();
            nodes.rotate_left(first);
            let client = cluster.client(&nodes).await;
            let client = if worker % 2 == 0 { client } else { client.with_cache(1 << 20) };
            workers.spawn(work(worker, client, cluster.intent.cache.max_staleness, pace, log.clone()));
        }
        let load = Self { log, workers };
        load.progress().await;
        load
    }

    pub async fn progress(&self) {
        let goals = self.log.lock().updates.map(|updates| updates + 10);
        let are_reached =
            async || self.log.lock().updates.iter().zip(&goals).all(|(done, goal)| done >= goal);
        until("every worker commits updates", are_reached).await;
    }

    /// Stops, reads every key through every node, and judges the history.
    pub async fn check(self, cluster: &Cluster) -> Summary {
        let Self { log, workers } = self;
        log.lock().is_stopping = true;
        workers.join_all().await;

        let in_doubt = std::mem::take(&mut log.lock().in_doubt);
        for (index, id, writes) in in_doubt {
            if cluster.client(&cluster.running()).await.look_up(&id).await.unwrap() != Outcome::NotCommitted {
                log.lock().history[index].writes = writes;
            }
        }
        for node in cluster.running() {
            let reads = all_keys();
            let plan = Plan { session: WORKERS + node, staleness: Duration::ZERO, reads, writes: Vec::new() };
            log.call(&cluster.client(&[node]).await, &plan).await.unwrap();
        }

        let Entries { history, updates, failed, longest_update, .. } = &*log.lock();
        assert_eq!(checker::check(history), Ok(()));
        let (transactions, updates) = (history.len(), updates.iter().sum());
        Summary { transactions, updates, failed: *failed, longest_update: *longest_update }
    }
}

async fn work(session: usize, client: Client, max_staleness: Duration, pace: Duration, log: Log) {
    while !log.lock().is_stopping {
        let (freshness, staleness) = if fastrand::bool() {
            (Freshness::Fresh, Duration::ZERO)
        } else {
            (Freshness::Cached, max_staleness)
        };
        let mut pairs = fastrand::choose_multiple(0..PAIRS, 3);
        fastrand::shuffle(&mut pairs);
        let written = &pairs[..fastrand::usize(..=2)];
        let writes = written.iter().map(|&pair| (pair, fastrand::u8(..4) == 0)).collect();
        let plan = Plan { session, staleness, reads: pairs.into_iter().flat_map(keys_of).collect(), writes };

        let began = Instant::now();
        match log.call(&client.with_freshness(freshness), &plan).await {
            Ok(()) if plan.writes.is_empty() => {}
            Ok(()) => {
                let mut entries = log.lock();
                entries.updates[session] += 1;
                entries.longest_update = entries.longest_update.max(began.elapsed());
            }
            Err(_) => log.lock().failed += 1,
        }
        sleep(pace).await;
    }
}

impl Log {
    fn lock(&self) -> MutexGuard<'_, Entries> {
        self.entries.lock().unwrap()
    }

    fn now(&self) -> u64 {
        self.began.elapsed().as_micros() as u64
    }

    /// Only the closure's last run can have committed.
    async fn call(&self, client: &Client, plan: &Plan) -> Result<(), Error> {
        let last = &Mutex::new(None);
        let body = |tx| async move {
            let run = self.attempt(&tx, plan).await?;
            *last.lock().unwrap() = Some(run);
            Ok::<_, Error>(())
        };
        let result =
            if plan.writes.is_empty() { client.read_only(body).await } else { client.transact(body).await };
        let (mut entries, last) = (self.lock(), last.lock().unwrap().take());
        match (&result, last) {
            (Ok(()), Some((index, writes))) => {
                let observed = &mut entries.history[index];
                (observed.writes, observed.acknowledged, observed.ended) = (writes, true, self.now());
            }
            (Err(error), Some((index, writes))) => {
                entries.in_doubt.extend(error.transaction_id().map(|id| (index, id.clone(), writes)));
            }
            (_, None) => {}
        }
        result
    }

    async fn attempt(&self, tx: &Transaction, plan: &Plan) -> Result<(TxIndex, Vec<Written>), Error> {
        let index = self.open(plan);
        let (first, rest) = plan.reads.split_at(fastrand::usize(..plan.reads.len()));
        let counts = [self.read(tx, index, first).await?, self.read(tx, index, rest).await?].concat();

        let mut writes = Vec::new();
        for (place, &(pair, is_delete)) in plan.writes.iter().enumerate() {
            let rank = counts[2 * place] + 1;
            for (key, deleted) in keys_of(pair).into_iter().zip([false, is_delete]) {
                if deleted {
                    tx.delete(&key)?
                } else {
                    tx.put(&key, format!("{index} {rank}"))?
                }
                writes.push(Written { key, rank, deleted });
            }
        }
        Ok((index, writes))
    }

    fn open(&self, plan: &Plan) -> TxIndex {
        let (session, staleness, began) = (plan.session, plan.staleness.as_micros() as u64, self.now());
        let history = &mut self.lock().history;
        history.push(Observed {
            isolation: self.isolation,
            session,
            began,
            ended: began,
            staleness,
            ..Observed::default()
        });
        history.len() - 1
    }

    /// Gives the count in each value, or zero for an absent key.
    async fn read(&self, tx: &Transaction, index: TxIndex, keys: &[String]) -> Result<Vec<u64>, Error> {
        let values = tx.get_many(keys).await?;
        let observed = &mut self.lock().history[index];
        observed.ended = self.now();
        let counts = keys.iter().zip(values).map(|(key, value)| {
            let fields = value.as_ref().map(|value| str::from_utf8(value).unwrap().split_once(' ').unwrap());
            observed.reads.push((key.clone(), fields.map(|(writer, _)| writer.parse().unwrap())));
            fields.map_or(0, |(_, count)| count.parse().unwrap())
        });
        Ok(counts.collect())
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { transactions, updates, failed, longest_update } = self;
        write!(
            f,
            "{transactions} transactions checked, {updates} updates committed (the slowest took {} ms), \
             {failed} calls failed",
            longest_update.as_millis()
        )
    }
}

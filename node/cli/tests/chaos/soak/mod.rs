//! Every kind of workload at once, for a long time and under faults. `e2e/soak` runs it.
//!
//! One fault strikes at a time. The cluster must then heal, and every workload must make progress, before the next.
//! The run has four quarters, each with at least one fault. A seed fixes the faults, not the timing.

mod backup;
mod counters;
mod faults;
mod leases;
mod levels;
mod queues;
mod roaming;
mod table;
mod watcher;
mod workers;

use std::env;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use gmu_client::{Conditional, NodeStatus, Operation};
use gmu_engine::limits::RECEIPT_RETENTION;
use gmu_intent::{Durability, Rules};
use tokio::task::block_in_place;
use tokio::time::sleep;

use self::backup::Backup;
use self::counters::Counters;
use self::faults::Faults;
use self::levels::Levels;
use self::table::{QUARTERS, Table};
use self::watcher::Watcher;
use self::workers::Workers;
use crate::cluster::Cluster;
use crate::load::{self, Load};
use crate::report;

const TRANSACTION_PACE: Duration = Duration::from_millis(100);
/// The checker's time grows with the square of a history's length, and a commit in doubt can be looked up only while
/// its receipt is kept. So a history is judged after this long, and a new one begins.
const LONGEST_HISTORY: Duration = Duration::from_secs(RECEIPT_RETENTION.as_secs() / 2);
/// The seconds without a fault that follow each recovery.
const CALM_SECONDS: usize = 8;
const LEASE_HITS: &str = "lease hits between faults";
const CALM_READS: &str = "keys read between faults";

struct Soak {
    cluster: Cluster,
    faults: Faults,
    workers: Workers,
    watcher: Arc<Watcher>,
    backup: Backup,
    levels: Levels,
    counts: Table,
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it takes half an hour; run e2e/soak"]
async fn nothing_is_lost_or_doubled_and_memory_and_disk_stay_level() {
    let program = PathBuf::from(env::var_os("GMU").expect("GMU names the program; run e2e/soak"));
    let (minutes, seed) = (setting("GMU_SOAK_MINUTES", 30), setting("GMU_SOAK_SEED", 0));
    report(format!("replay: GMU_SOAK_SEED={seed} e2e/soak {minutes}"));

    let (cluster, mut workers) = (new_cluster(&program).await, Workers::new());
    let addresses = cluster.links.addresses;
    let watcher = Watcher::start(&cluster, &mut workers).await;
    let queues = queues::start(addresses, &mut workers);
    let counters = Counters::start(addresses, &mut workers);
    leases::start(addresses, &mut workers);
    let (backup, faults) = (Backup::start(&cluster).await, Faults::new(seed));
    let mut soak = Soak {
        cluster,
        faults,
        workers,
        watcher,
        backup,
        levels: Levels::default(),
        counts: Table::default(),
    };

    let (began, length) = (Instant::now(), Duration::from_mins(minutes));
    for quarter in 0..QUARTERS {
        soak.run_quarter(quarter, began + length / QUARTERS as u32 * (quarter as u32 + 1)).await;
        report(format!("quarter {} ended after {:.0?}", quarter + 1, began.elapsed()));
    }
    let Soak { mut cluster, workers, watcher, backup, levels, counts, .. } = soak;
    report(format!("by quarter:\n{counts}{levels}"));

    workers.stop().await;
    cluster.whole().await;
    block_in_place(|| queues.iter().for_each(|queue| report(queue.check(addresses))));
    report(block_in_place(|| counters.check(addresses)));
    report(watcher.check(&cluster).await);
    report(backup.check(&cluster, &new_cluster(&program).await).await);
    report(levels.check(length));
}

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

async fn new_cluster(program: &Path) -> Cluster {
    Cluster::start_as(program, Rules::default(), Durability::Sync).await
}

impl Soak {
    async fn run_quarter(&mut self, quarter: usize, end: Instant) {
        let before = self.workers.counts();
        loop {
            self.run_history(quarter, end.min(Instant::now() + LONGEST_HISTORY)).await;
            if Instant::now() >= end {
                break;
            }
        }
        for (what, count) in self.workers.counts() {
            *self.counts.cell(what, quarter) = count - before[what];
        }
        let [hits, reads] = [LEASE_HITS, CALM_READS].map(|row| *self.counts.cell(row, quarter));
        leases::check_hits(hits, reads);
    }

    /// Strikes with faults until `end`, and judges the transactions that ran meanwhile.
    async fn run_history(&mut self, quarter: usize, end: Instant) {
        let forget = Conditional::new().then(load::all_keys().into_iter().map(Operation::delete));
        self.cluster.client(&[0]).await.run(forget).await.unwrap();
        // Until then a cached read may show a value from the history before.
        sleep(self.cluster.intent.cache.max_staleness).await;

        let load = Load::start_paced(&self.cluster, TRANSACTION_PACE).await;
        loop {
            for fault in self.faults.strike(&mut self.cluster).await {
                *self.counts.cell(&format!("faults: {fault}"), quarter) += 1;
            }
            tokio::join!(
                self.workers.progress(),
                load.progress(),
                self.watcher.catch_up(),
                self.backup.catch_up()
            );
            faults::remove_drained(&mut self.cluster).await;
            self.measure_calm(quarter).await;
            if Instant::now() >= end {
                break;
            }
        }
        let summary = load.check(&self.cluster).await;
        *self.counts.cell("transactions checked", quarter) += summary.transactions as u64;
        *self.counts.cell("transactions that failed", quarter) += summary.failed as u64;
    }

    /// No node restarts meanwhile, so their counts of hits only rise.
    async fn measure_calm(&mut self, quarter: usize) {
        let reads_before = self.workers.counts()[leases::READS];
        let hits_before = leases::hits(&self.statuses().await);
        for _ in 0..CALM_SECONDS {
            sleep(Duration::from_secs(1)).await;
            self.levels.sample_processes(quarter, &self.cluster, self.backup.process_id());
        }
        let statuses = self.statuses().await;
        *self.counts.cell(LEASE_HITS, quarter) += leases::hits(&statuses) - hits_before;
        *self.counts.cell(CALM_READS, quarter) += self.workers.counts()[leases::READS] - reads_before;
        for status in statuses {
            assert_eq!(status.differing_partitions, [0; 0], "the copies on {} differ", status.name);
            self.levels.sample_data(quarter, &status);
        }
    }

    async fn statuses(&self) -> Vec<NodeStatus> {
        let mut statuses = Vec::new();
        for node in self.cluster.running() {
            statuses.push(self.cluster.client(&[node]).await.status().await.unwrap());
        }
        statuses
    }
}

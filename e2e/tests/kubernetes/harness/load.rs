//! A load that checks itself: tellers move money while auditors read snapshots, each on a connection of
//! its own to the cluster's Service.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use gmu_client::{Client, Freshness};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval};

use super::api::RUNTIME;
use super::bank::{self, Failure, TELLERS};
use super::route::Route;
use super::tally::Tally;
use super::{Cluster, block_on, eventually, expect, figure};

/// Workers at full speed would starve the nodes and Kubernetes of the same few cores.
const PACE: Duration = Duration::from_millis(25);
const LIFETIME: Duration = Duration::from_secs(900);
/// The successes of each worker that count as progress.
const PROGRESS: i64 = 20;

/// It stops when it is dropped.
pub struct Load {
    tally: SharedTally,
    route: Route,
    _workers: JoinSet<()>,
}

#[derive(Clone)]
struct SharedTally(Arc<Mutex<Tally>>);

impl SharedTally {
    fn lock(&self) -> MutexGuard<'_, Tally> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Load {
    /// Returns once every worker is under way.
    #[track_caller]
    pub fn start(cluster: &Cluster) -> Self {
        Self::through(cluster.route())
    }

    #[track_caller]
    pub fn through(route: Route) -> Self {
        Self::begin(route, true)
    }

    /// Its audits read all keys in one call, which has one snapshot under the write-skew check too.
    #[track_caller]
    pub fn start_at_any_level(cluster: &Cluster) -> Self {
        Self::begin(cluster.route(), false)
    }

    #[track_caller]
    fn begin(route: Route, in_two_steps: bool) -> Self {
        let opener = route.connect();
        block_on(bank::open(&opener)).expect("the accounts open");
        // The opener's session keeps a cached snapshot from being older than the accounts.
        let connect = |freshness| {
            let client = route.connect().with_session(&opener.session_token());
            (client.expect("the client's own token").with_freshness(freshness), freshness)
        };
        let levels = [Freshness::Fresh, Freshness::Cached].into_iter().cycle();
        let clients: Vec<_> = levels.take(TELLERS + 2).map(connect).collect();

        let tally = SharedTally(Arc::new(Mutex::new(Tally::new())));
        let mut workers = JoinSet::new();
        for (number, (client, freshness)) in clients.into_iter().enumerate() {
            workers.spawn_on(work(number, client, freshness, in_two_steps, tally.clone()), RUNTIME.handle());
        }
        let load = Self { tally, route, _workers: workers };
        load.await_progress();
        load
    }

    #[track_caller]
    pub fn await_progress(&self) {
        let successes = || self.tally.lock().workers.map(|worker| worker.successes);
        let before = successes();
        eventually("every worker of the load to make progress", || {
            self.tally.lock().assert_no_anomaly();
            let advanced = before.iter().zip(successes()).all(|(before, now)| now >= before + PROGRESS);
            expect(advanced, (successes(), self.tally.lock().to_string()))
        });
    }

    /// Checks that the cluster serves and holds every acknowledged transfer, then prints the figures.
    #[track_caller]
    pub fn finish(self, subject: &str) -> Tally {
        self.await_progress();
        let acknowledged = acknowledged(&self.tally);
        block_on(audit(&self.route.connect(), &acknowledged, false, &self.tally))
            .expect("the last snapshot is right");
        let tally = self.tally.lock().clone();
        figure(subject, &tally);
        tally.assert_no_anomaly();
        tally
    }
}

async fn work(number: usize, client: Client, freshness: Freshness, in_two_steps: bool, tally: SharedTally) {
    let began = Instant::now();
    let mut pace = interval(PACE);
    pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut seen = vec![0; TELLERS];
    while began.elapsed() < LIFETIME {
        pace.tick().await;
        let outcome = if number < TELLERS {
            bank::transfer(&client, number).await
        } else {
            // A fresh snapshot holds all that was acknowledged, and a cached one never goes back.
            let least = if freshness == Freshness::Fresh { acknowledged(&tally) } else { seen.clone() };
            audit(&client, &least, in_two_steps, &tally).await.map(|counts| seen = counts)
        };
        tally.lock().record(number, outcome);
    }
}

fn acknowledged(tally: &SharedTally) -> Vec<i64> {
    tally.lock().workers[..TELLERS].iter().map(|teller| teller.successes).collect()
}

async fn audit(
    client: &Client,
    least: &[i64],
    in_two_steps: bool,
    tally: &SharedTally,
) -> Result<Vec<i64>, Failure> {
    let counts = bank::audit(client, in_two_steps).await?;
    let tellers = tally.lock().workers;
    for (number, count) in counts.iter().enumerate() {
        // One more may have committed, with its answer still on the way.
        let possible = least[number]..=tellers[number].successes + tellers[number].in_doubt + 1;
        if !possible.contains(count) {
            let anomaly = format!("{client:?} read {count} transfers of teller {number}, not {possible:?}");
            return Err(Failure::Anomaly(anomaly));
        }
    }
    Ok(counts)
}

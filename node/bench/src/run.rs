//! One run: load, warm up, measure, check.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures::future::try_join_all;
use gmu_engine::Session;
use gmu_intent::{Isolation, Strategy};
use gmu_server::{Counts, Handle};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::cluster::Cluster;
use crate::drivers::{Phase, Signal, Tally, drive};
use crate::newcomer::Newcomer;
use crate::probe::Probe;
use crate::report::{Measured, Report, Sample, hit_rate};
use crate::site::Site;
use crate::workloads::{
    Dur, Kind, Layout, MultiGet, Radargun, Synthetic, Tpcc, Transfer, Vacation, Workload, Ycsb,
};
use crate::{Options, Progress, Target};

const ROWS_PER_CALL: usize = 1000;
const SAMPLES: u32 = 40;

pub async fn run(options: &Options, progress: Progress<'_>) -> Result<Report> {
    progress("starting", 0.0);
    let cluster = match &options.target {
        Target::Own(shape) => {
            Cluster::start(*shape, options.workload.core_bytes().filter(|_| shape.rules.is_ram_dur())).await?
        }
        Target::Endpoints(endpoints, access) => Cluster::join(endpoints, access, options.freshness).await?,
    };
    let prefix =
        if cluster.is_own() { String::new() } else { format!("gmu-bench/{:08x}/", fastrand::u32(..)) };
    let layout =
        Layout { homes: cluster.tags.iter().map(|tag| format!("{prefix}{{{tag}}}")).collect(), prefix };
    let run = Run { options, cluster: &cluster, layout: layout.clone(), progress };
    let report = match options.workload.kind {
        Kind::Tpcc(reads) => run.with(Tpcc::new(layout, reads)).await,
        Kind::OneWarehouse => run.with(Tpcc::one_warehouse(layout)).await,
        Kind::Radargun(keys) => run.with(Radargun::new(layout, keys)).await,
        Kind::Vacation(reads) => run.with(Vacation::new(layout, reads)).await,
        Kind::Synthetic(reads) => run.with(Synthetic::new(layout, [reads; 2], false)).await,
        Kind::Shift(reads) => run.with(Synthetic::new(layout, reads, true)).await,
        Kind::Ycsb(reads, reads_first) => run.with(Ycsb::new(layout, reads, reads_first)).await,
        Kind::Dur { keys, .. } => run.with(Dur::new(layout, keys)).await,
        Kind::Transfer => run.with(Transfer(layout)).await,
        Kind::MultiGet => run.with(MultiGet::new(&layout)).await,
    };
    let tidied = if cluster.is_own() { cluster.close().await } else { run.delete_rows().await };
    report.and_then(|report| tidied.map(|()| report))
}

struct Run<'a> {
    options: &'a Options,
    cluster: &'a Cluster,
    layout: Layout,
    progress: Progress<'a>,
}

impl Run<'_> {
    async fn with<W: Workload>(&self, workload: W) -> Result<Report> {
        let (workload, freshness) = (Arc::new(workload), self.options.freshness);
        let (sites, second) = (self.load(&workload).await?, 1 % self.cluster.sites.len());
        let mut probe = Probe::new(&sites[0], sites[second].clone(), &self.layout.homes[second]).await?;
        let idle_round_trips = probe.idle_round_trips().await?;

        let (signal, mut drivers, mut commits) = (Signal::default(), JoinSet::new(), Vec::new());
        let count = self.options.drivers * if self.cluster.is_own() { sites.len() } else { 1 };
        for (home, site) in sites.iter().enumerate().cycle().take(count) {
            let counter = commits.push_mut(Arc::<AtomicU64>::default()).clone();
            drivers.spawn(drive(
                workload.clone(),
                (home, site.fork(&sites)?),
                freshness,
                signal.clone(),
                counter,
            ));
        }
        let probing = tokio::spawn(probe.run(freshness, signal.clone()));
        let join = |vnode: Handle, drivers: &mut JoinSet<_>, counter: &Arc<AtomicU64>| {
            for _ in 0..self.options.drivers {
                let site = Site::Inside(vnode.clone(), Session::default()).fork(&sites)?;
                drivers.spawn(drive(workload.clone(), (0, site), freshness, signal.clone(), counter.clone()));
            }
            Ok(())
        };
        let measured = self.measure(&signal, &commits, &mut drivers, join).await;
        // Also after a failure, or they would write again the keys that are being deleted.
        signal.set(Phase::Over);
        let (tallies, probed) = (drivers.join_all().await, probing.await);
        let (elapsed, counts, timeline) = measured?;
        let (tallies, probed) = (tallies.into_iter().collect::<Result<Vec<_>>>()?, probed??);

        (self.progress)("checking", 1.0);
        let mut rows = sites[0].scan(&self.layout.prefix).await?;
        rows.retain(|(key, _)| !key.contains("}probe/"));
        let updates = tallies.iter().map(|tally| tally.updates).sum::<u64>();
        // The two lowest levels allow lost updates.
        if self.cluster.rules().isolation >= Isolation::WriteSkewCheck || !W::READS_WHAT_IT_WRITES {
            workload.check(&rows, updates as i64).context("an invariant is broken")?;
        }
        let measured = Measured { elapsed, counts, timeline, tallies, probed, idle_round_trips };
        Ok(Report::new(self.options, self.cluster, measured))
    }

    /// Stores the rows, and has each site read those that its drivers will. Gives sites that have seen them.
    async fn load<W: Workload>(&self, workload: &Arc<W>) -> Result<Vec<Site>> {
        (self.progress)("loading", 0.0);
        let store = async |(home, site): (usize, &Site)| {
            let (mut site, rows) = (site.clone(), workload.rows(home));
            for rows in rows.chunks(ROWS_PER_CALL) {
                site.write(rows.iter().map(|(key, row)| (key, Some(row)))).await?;
            }
            anyhow::Ok((site, rows.into_iter().map(|(key, _)| key).collect::<Vec<_>>()))
        };
        let stored = try_join_all(self.cluster.sites.iter().enumerate().map(store)).await?;
        let (sites, keys): (Vec<_>, Vec<_>) = stored.into_iter().unzip();

        (self.progress)("filling the caches", 0.0);
        let (keys, mut readers, freshness) = (Arc::new(keys), JoinSet::new(), self.options.freshness);
        let caches = if self.cluster.status.cache.strategy == Strategy::None { 0 } else { sites.len() };
        for (home, site) in sites.iter().enumerate().take(caches) {
            let (mut site, keys, others) = (site.fork(&sites)?, keys.clone(), workload.reads_from(home));
            readers.spawn(async move {
                for keys in
                    others.into_iter().flat_map(|other| keys[other].chunks(ROWS_PER_CALL)).collect::<Vec<_>>()
                {
                    site.read(keys, freshness).await?;
                }
                anyhow::Ok(())
            });
        }
        readers.join_all().await.into_iter().collect::<Result<()>>()?;
        Ok(sites)
    }

    async fn measure(
        &self,
        signal: &Signal,
        commits: &[Arc<AtomicU64>],
        drivers: &mut JoinSet<Result<Tally>>,
        join: impl Fn(Handle, &mut JoinSet<Result<Tally>>, &Arc<AtomicU64>) -> Result<()>,
    ) -> Result<(Duration, Counts, Vec<Sample>)> {
        (self.progress)("warming up", 0.0);
        sleep(self.options.warm_up).await;
        let (first, began, mut timeline) = (self.cluster.counts(), Instant::now(), Vec::new());
        let (mut last, mut newcomer) = ((first, 0, began), None::<Newcomer>);
        for step in 1..=SAMPLES {
            signal.set(if step <= SAMPLES / 2 { Phase::FirstHalf } else { Phase::SecondHalf });
            if self.options.workload.core_bytes().is_some() {
                self.cluster.drop_page_cache().await?;
            }
            tokio::time::sleep_until((began + self.options.duration * step / SAMPLES).into()).await;
            // Only a failure ends a driver this early.
            drivers.try_join_next().transpose()?.transpose()?;
            let now = (
                self.cluster.counts(),
                commits.iter().map(|it| it.load(Relaxed)).sum::<u64>(),
                Instant::now(),
            );
            let joined = newcomer.as_mut().map(|newcomer| newcomer.sample(now.2 - last.2));
            let mut intervals = self.cluster.link_intervals();
            intervals.sort();
            timeline.push(Sample {
                seconds: (now.2 - began).as_secs_f64(),
                throughput: (now.1 - last.1) as f64 / (now.2 - last.2).as_secs_f64()
                    + joined.map_or(0.0, |joined| joined.throughput),
                newcomer: joined,
                hit_rate: hit_rate(&since(now.0, last.0)),
                active_links: intervals.len(),
                median_interval_ms: intervals.get(intervals.len() / 2).map(|it| it.as_secs_f64() * 1e3),
            });
            last = now;
            if step == SAMPLES / 4 && self.options.workload.adds_vnode() {
                let Newcomer { vnode, commits, .. } =
                    newcomer.insert(Newcomer::new(self.cluster.add_vnode().await?));
                join(vnode.clone(), drivers, commits)?;
            }
            (self.progress)("measuring", f64::from(step) / f64::from(SAMPLES));
        }
        Ok((began.elapsed(), since(last.0, first), timeline))
    }

    async fn delete_rows(&self) -> Result<()> {
        let delete = async {
            let mut site = self.cluster.sites[0].clone();
            for rows in site.scan(&self.layout.prefix).await?.chunks(ROWS_PER_CALL) {
                site.write(rows.iter().map(|(key, _)| (key, None))).await?;
            }
            anyhow::Ok(())
        };
        delete.await.with_context(|| format!("cannot delete the keys under {}", self.layout.prefix))
    }
}

fn since(now: Counts, before: Counts) -> Counts {
    Counts {
        reads: std::array::from_fn(|source| now.reads[source] - before.reads[source]),
        sent_bytes: std::array::from_fn(|kind| now.sent_bytes[kind] - before.sent_bytes[kind]),
    }
}

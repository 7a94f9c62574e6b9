//! The figures of a run, and their table.

use std::time::Duration;

use gmu_engine::{Freshness, Source};
use gmu_intent::{Durability, Protocol, Rules, Strategy, Summary};
use gmu_server::Counts;
use hdrhistogram::Histogram;
use serde::Serialize;

use crate::cluster::Cluster;
use crate::drivers::{Tally, histogram};
use crate::newcomer::Rates;
use crate::probe::Probed;
use crate::{Options, Target};

pub(crate) const KINDS: [&str; 5] = ["read", "commit", "invalidation", "transfer", "control"];

const UNUSED: &str = "-";
const RELATIVE: &str = "relative";

/// What one run showed. Its JSON form is the output of `gmu bench --json`.
#[derive(Clone, Serialize)]
pub struct Report {
    pub(crate) workload: &'static str,
    pub(crate) nodes: usize,
    vnodes: usize,
    rules: Rules,
    strategy: Strategy,
    freshness: &'static str,
    /// Whether the cluster had read leases. None if reads were `cached` or came from a client, and so used none.
    leases: Option<bool>,
    durability: Durability,
    drivers: usize,
    seconds: f64,
    /// Commits per second.
    pub throughput: f64,
    pub(crate) hit_rate: f64,
    pub(crate) abort_rate: f64,
    latency_ms: Percentiles,
    staleness_ms: Percentiles,
    rtt_ms: RoundTrips,
    /// In the order of [`KINDS`]. None unless the cluster ran in the benchmark's own process.
    #[serde(serialize_with = "by_kind")]
    pub(crate) bytes_per_commit: Option<[f64; 5]>,
    pub(crate) timeline: Vec<Sample>,
}

#[derive(Clone, Serialize)]
struct Percentiles {
    p50: f64,
    p90: f64,
    p99: f64,
    max: f64,
}

/// The medians of a fresh read of a remote key.
#[derive(Clone, Serialize)]
struct RoundTrips {
    added: f64,
    idle: f64,
    loaded: f64,
}

#[derive(Clone, Serialize)]
pub(crate) struct Sample {
    pub seconds: f64,
    pub throughput: f64,
    pub hit_rate: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub newcomer: Option<Rates>,
    pub active_links: usize,
    pub median_interval_ms: Option<f64>,
}

pub(crate) struct Measured {
    pub elapsed: Duration,
    pub counts: Counts,
    pub timeline: Vec<Sample>,
    pub tallies: Vec<Tally>,
    pub probed: Probed,
    pub idle_round_trips: Histogram<u64>,
}

fn ratio(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

pub(crate) fn hit_rate(counts: &Counts) -> f64 {
    let [hits, misses] = [Source::Cache, Source::Remote].map(|source| counts.reads[source as usize]);
    ratio(hits, hits + misses)
}

fn percentiles(nanos: &Histogram<u64>) -> Percentiles {
    let [p50, p90, p99, max] =
        [0.5, 0.9, 0.99, 1.0].map(|quantile| nanos.value_at_quantile(quantile) as f64 / 1e6);
    Percentiles { p50, p90, p99, max }
}

fn by_kind<S: serde::Serializer>(bytes: &Option<[f64; 5]>, serializer: S) -> Result<S::Ok, S::Error> {
    match bytes {
        Some(bytes) => serializer.collect_map(KINDS.iter().zip(bytes)),
        None => serializer.serialize_none(),
    }
}

impl Report {
    pub(crate) fn new(options: &Options, cluster: &Cluster, measured: Measured) -> Self {
        let Measured { elapsed, counts, timeline, tallies, probed, idle_round_trips } = measured;
        let latencies = tallies.iter().fold(histogram(), |all, tally| all + &tally.latencies);
        let (commits, aborts) = (latencies.len(), tallies.iter().map(|tally| tally.aborts).sum());
        let added = if let Target::Own(shape) = options.target { shape.rtt.as_secs_f64() * 1e3 } else { 0.0 };
        let is_fresh = options.freshness == Freshness::Fresh;
        let has_leases =
            |view: &Summary| cluster.status.cache.why_no_leases(view.cluster_version, view.rules).is_none();
        Self {
            workload: options.workload.text,
            nodes: cluster.nodes(),
            vnodes: cluster.vnodes(),
            rules: cluster.rules(),
            strategy: cluster.status.cache.strategy,
            freshness: if is_fresh { "fresh" } else { "cached" },
            leases: cluster.status.view.as_ref().filter(|_| is_fresh && cluster.is_own()).map(has_leases),
            durability: cluster.status.durability,
            drivers: tallies.len(),
            seconds: elapsed.as_secs_f64(),
            throughput: commits as f64 / elapsed.as_secs_f64(),
            hit_rate: hit_rate(&counts),
            abort_rate: ratio(aborts, commits + aborts),
            latency_ms: percentiles(&latencies),
            staleness_ms: percentiles(&probed.staleness),
            rtt_ms: RoundTrips {
                added,
                idle: percentiles(&idle_round_trips).p50,
                loaded: percentiles(&probed.round_trips).p50,
            },
            bytes_per_commit: cluster.is_own().then(|| counts.sent_bytes.map(|bytes| ratio(bytes, commits))),
            timeline,
        }
    }

    /// The settings in which it differs from any of the others, or else its protocol.
    pub(crate) fn label(&self, all: &[Self]) -> String {
        let differs = |place: usize, value: &String| {
            all.iter().any(|other| other.settings()[place].1.as_ref() != Some(value))
        };
        let settings = self.settings().into_iter().enumerate();
        let values = settings.filter_map(|(place, (_, value))| value.filter(|value| differs(place, value)));
        values
            .reduce(|label, value| format!("{label} {value}"))
            .unwrap_or_else(|| self.rules.protocol.to_string())
    }

    /// The name and value of each setting. One that the protocol does not use has no value.
    fn settings(&self) -> [(&'static str, Option<String>); 9] {
        let Rules { protocol, isolation, multicast, lock_timeout } = self.rules;
        [
            ("protocol", Some(protocol.to_string())),
            ("isolation", (protocol.levels().len() > 1).then(|| format!("{isolation:?}"))),
            ("multicast", (protocol == Protocol::Tom).then(|| format!("{multicast:?}"))),
            ("lock timeout", (protocol == Protocol::TwoPhase).then(|| format!("{lock_timeout:?}"))),
            ("vnodes", self.rules.is_ram_dur().then(|| format!("{} vnodes", self.vnodes))),
            ("strategy", (!self.rules.is_ram_dur()).then(|| format!("{:?}", self.strategy))),
            ("freshness", Some(self.freshness.to_owned())),
            ("read leases", self.leases.map(|it| if it { "leases" } else { "no leases" }.to_owned())),
            ("durability", Some(format!("{:?}", self.durability))),
        ]
    }

    /// Each figure's name and text. Ratios are to the throughput of `base`.
    fn lines(&self, base: &Self) -> Vec<(String, String)> {
        let setting =
            |(name, value): (&str, Option<String>)| (name.to_owned(), value.unwrap_or(UNUSED.into()));
        let mut lines = Vec::from(self.settings().map(setting));
        lines.extend([
            ("commits/s".to_owned(), format!("{:.0}", self.throughput)),
            (RELATIVE.to_owned(), format!("{:.2}", self.throughput / base.throughput)),
            ("hit rate".to_owned(), format!("{:.2}%", self.hit_rate * 100.0)),
            ("abort rate".to_owned(), format!("{:.2}%", self.abort_rate * 100.0)),
        ]);
        let (latency, staleness, rtt) = (&self.latency_ms, &self.staleness_ms, &self.rtt_ms);
        let times = [
            ("latency p50", latency.p50),
            ("latency p90", latency.p90),
            ("latency p99", latency.p99),
            ("staleness p50", staleness.p50),
            ("staleness p99", staleness.p99),
            ("round trip, idle", rtt.idle),
            ("round trip, loaded", rtt.loaded),
        ];
        lines
            .extend(times.map(|(name, ms)| {
                (format!("{name} (ms)"), format!("{ms:.*}", if ms < 0.1 { 4 } else { 2 }))
            }));
        let bytes = self.bytes_per_commit.iter().flat_map(|bytes| KINDS.iter().zip(bytes));
        lines.extend(bytes.map(|(kind, bytes)| (format!("{kind} bytes/commit"), format!("{bytes:.1}"))));
        lines
    }
}

/// Runs of one workload, side by side. There must be at least one.
pub fn table(reports: &[Report]) -> String {
    let Report { workload, nodes, drivers, seconds, rtt_ms, .. } = &reports[0];
    let mut table = format!(
        "{workload}: {nodes} nodes, {drivers} drivers, {} ms added to a round trip, {seconds:.0} s\n",
        rtt_ms.added
    );
    let base = reports.iter().find(|report| report.strategy == Strategy::None).unwrap_or(&reports[0]);
    let columns: Vec<_> = reports.iter().map(|report| report.lines(base)).collect();
    let width = columns.iter().flatten().map(|(_, text)| text.len() + 2).fold(11, usize::max);
    for (line, (name, _)) in columns[0].iter().enumerate() {
        if name == RELATIVE && reports.len() == 1 || columns.iter().all(|column| column[line].1 == UNUSED) {
            continue;
        }
        let cells: String = columns.iter().map(|column| format!("{:>width$}", column[line].1)).collect();
        table += &format!("\n{name:<26}{cells}");
    }
    table
}

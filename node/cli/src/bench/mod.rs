//! `gmu bench`.

mod rival;

use std::io::{self, IsTerminal};
use std::{fs::File, io::Write, num::NonZeroUsize, path::PathBuf, thread, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use gmu_bench::{NAMES, Name, Options, Report, Shape, Target};
use gmu_intent::{MAX_MEMBERS, Rules};
use indicatif::{ProgressBar, ProgressStyle};

use self::rival::Rival;
use crate::choices::{Consistency, Durability, RulesFlags, Strategy};
use crate::{exit::Exit, kubectl::Need, output, remote::AccessFlags};

const STEPS_PER_RUN: u64 = 100;

#[derive(clap::Args)]
pub struct Args {
    /// What to run
    #[arg(value_parser = PossibleValuesParser::new(NAMES.map(|name| name.text)).try_map(|text| text.parse::<Name>()))]
    workload: Name,
    /// Run against this cluster, through a client with a cache, instead of on a new one
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', conflicts_with_all = ["own", "RulesFlags"])]
    endpoint: Vec<String>,
    #[command(flatten)]
    access: AccessFlags,
    /// Drivers on each node, or in all with --endpoint
    #[arg(long, value_name = "N", default_value = "1")]
    drivers: NonZeroUsize,
    /// How recent each transaction's snapshot must be
    #[arg(long, ignore_case = true, default_value = "cached")]
    freshness: Consistency,
    /// How long to measure
    #[arg(long, default_value = "10s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// How long to run before that
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = humantime::parse_duration)]
    warm_up: Duration,
    /// Run this often, and report the run with the median throughput
    #[arg(long, value_name = "N", default_value = "1")]
    runs: NonZeroUsize,
    /// Print the figures as JSON
    #[arg(long)]
    pub json: bool,
    /// Also write a page with plots
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    #[command(flatten)]
    own: Option<Own>,
    #[command(flatten)]
    rules: RulesFlags,
}

#[derive(Clone, Parser)]
#[group(id = "own")]
#[command(next_help_heading = "A cluster of its own")]
struct Own {
    /// How many nodes to run
    #[arg(long, value_name = "N", default_value = "3")]
    nodes: usize,
    /// How many nodes hold each key
    #[arg(long, value_name = "N", default_value = "2")]
    replication_factor: NonZeroUsize,
    /// When replicas tell caches which keys changed
    #[arg(long, ignore_case = true, default_value = "adaptive")]
    strategy: Strategy,
    /// Let fresh reads use the cache, through read leases
    #[arg(long, value_name = "BOOL", action = clap::ArgAction::Set, default_value = "true")]
    leases: bool,
    /// Also run with these changes, to compare, such as lazy,fresh/no-leases,two-phase/50ms,vnodes=3
    #[arg(long, value_name = "SETTING[/SETTING],...", value_delimiter = ',')]
    against: Vec<Rival>,
    /// How many vnodes to run under ram-dur, for the drivers to run in
    #[arg(long, value_name = "N", default_value = "0")]
    vnodes: u8,
    /// When a commit reaches the disk [default: none, or sync under ram-dur]
    #[arg(long, ignore_case = true)]
    durability: Option<Durability>,
    /// The time to add to each round trip between nodes
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = humantime::parse_duration)]
    rtt: Duration,
}

impl Args {
    fn own(&self) -> Own {
        self.own.clone().unwrap_or_else(|| Own::parse_from(["defaults"]))
    }
}

pub async fn run(args: &Args) -> Result<Exit> {
    ensure!(
        args.own.is_none() && args.rules == RulesFlags::default() || !args.access.named.is_meant(),
        "the flags for a cluster of its own do not go with one on Kubernetes"
    );
    ensure!((1..=MAX_MEMBERS).contains(&args.own().nodes), "a cluster has 1 to {MAX_MEMBERS} nodes");
    ensure!(
        args.own().rtt <= Duration::from_millis(500),
        "--rtt must be at most 500ms, or leases would lapse"
    );
    let day = Duration::from_secs(86_400);
    ensure!(
        !args.duration.is_zero() && args.duration.max(args.warm_up) <= day,
        "--duration must be above zero, and it and --warm-up at most a day"
    );
    // Before the runs, so that none is wasted on a wrong path.
    let create =
        |path: &PathBuf| File::create(path).with_context(|| format!("cannot write {}", path.display()));
    let page = args.report.as_ref().map(create).transpose()?;
    crate::node::raise_file_limit();

    let (endpoints, access) = args.access.open(&args.endpoint, Need::Keys)?;
    let targets = if endpoints.is_empty() {
        shapes(args)?
    } else {
        vec![(Target::Endpoints(endpoints, access), args.freshness)]
    };
    // Each run has a runtime of its own, which no thread of this one may start.
    let reports = thread::scope(|scope| scope.spawn(|| medians(args, &targets)).join());
    let reports = reports.expect("a panic ends the process")?;
    if args.json {
        let mut first = serde_json::to_value(&reports[0])?;
        first["against"] = serde_json::to_value(&reports[1..])?;
        output::line(first)?;
    } else {
        output::line(gmu_bench::table(&reports))?;
    }
    if let Some(mut page) = page {
        page.write_all(gmu_bench::page(&reports)?.as_bytes()).context("cannot write the report")?;
    }
    Ok(Exit::Done)
}

/// The targets take turns, so that a change in the machine's speed falls on all alike.
fn medians(args: &Args, targets: &[(Target, Consistency)]) -> Result<Vec<Report>> {
    let (mut reports, count) = (vec![Vec::new(); targets.len()], targets.len() * args.runs.get());
    let style = ProgressStyle::with_template("{bar:30} {percent}% {elapsed} {wide_msg}")?;
    let bar = ProgressBar::new(count as u64 * STEPS_PER_RUN).with_style(style);
    for (done, (place, (target, level))) in targets.iter().enumerate().cycle().take(count).enumerate() {
        let title = format!("run {} of {count}", done + 1);
        if !io::stderr().is_terminal() {
            output::note(&title);
        }
        let progress = |stage: &str, share: f64| {
            bar.set_position(((done as f64 + share) * STEPS_PER_RUN as f64) as u64);
            bar.set_message(format!("{title}: {stage}"));
        };
        let &Args { workload, drivers, warm_up, duration, .. } = args;
        let options = Options {
            workload,
            target: target.clone(),
            freshness: (*level).into(),
            drivers: drivers.get(),
            warm_up,
            duration,
        };
        reports[place].push(gmu_bench::run(&options, &progress)?);
    }
    bar.finish_and_clear();
    let median = |mut runs: Vec<Report>| {
        runs.sort_by(|a, b| a.throughput.total_cmp(&b.throughput));
        runs.swap_remove((runs.len() - 1) / 2)
    };
    Ok(reports.into_iter().map(median).collect())
}

fn shapes(args: &Args) -> Result<Vec<(Target, Consistency)>> {
    let Own { nodes, replication_factor, strategy, leases, against, vnodes, durability, rtt } = args.own();
    let first = Shape {
        nodes,
        replication_factor: replication_factor.get().min(nodes),
        vnodes: vnodes.into(),
        rules: args.rules.over(Rules::default())?,
        strategy: strategy.into(),
        leases,
        durability: durability.unwrap_or(Durability::None).into(),
        rtt,
    };
    let target = |rival: &Rival| {
        let mut shape = rival.change(first)?;
        ensure!(shape.rules.is_ram_dur() || shape.vnodes == 0, "only --protocol ram-dur has vnodes");
        if shape.rules.is_ram_dur() {
            ensure!(durability.is_none_or(|it| it == Durability::Sync), "ram-dur needs --durability sync");
            shape.durability = Durability::Sync.into();
        }
        Ok((Target::Own(shape), rival.level.unwrap_or(args.freshness)))
    };
    [Rival::default()].iter().chain(&against).map(target).collect()
}

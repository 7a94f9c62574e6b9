//! Runs many seeds of the simulator.

use std::process::ExitCode;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use clap::Parser;
use gmu_intent::{Protocol, Rules, Strategy};
use gmu_sim::{Cost, Mode, Totals, Trial, Variant, cost};
use indicatif::ProgressBar;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs simulated gmu clusters, and checks what their clients saw.
#[derive(Parser)]
struct Arguments {
    /// What goes wrong.
    #[arg(required_unless_present = "traffic")]
    mode: Option<Mode>,
    /// The protocol and its level.
    #[arg(default_value = "gmu")]
    variant: Variant,
    /// Instead, count messages and bytes per transaction from 8 to 100 nodes.
    #[arg(long, exclusive = true)]
    traffic: bool,
    /// How many seeds to run.
    #[arg(long, default_value_t = 1000)]
    seeds: u64,
    /// The first seed.
    #[arg(long, default_value_t = 0)]
    first: u64,
    /// Print every message and fault.
    #[arg(long)]
    trace: bool,
}

fn main() -> ExitCode {
    let Arguments { mode: Some(mode), variant, seeds, first, trace, .. } = Arguments::parse() else {
        print_traffic();
        return ExitCode::SUCCESS;
    };
    let (taken, failed, totals) = (AtomicU64::new(0), AtomicU64::new(0), Mutex::new(Totals::default()));
    let progress = if trace { ProgressBar::hidden() } else { ProgressBar::new(seeds) };
    let work = || {
        while let Some(offset) = Some(taken.fetch_add(1, Relaxed)).filter(|&offset| offset < seeds) {
            match Trial(mode, variant).check(first.wrapping_add(offset), trace) {
                Ok(run) => *totals.lock().expect("no thread panics while it adds") += run,
                Err(_) => drop(failed.fetch_add(1, Relaxed)),
            }
            progress.inc(1);
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().map_or(1, usize::from))
            .for_each(|_| drop(scope.spawn(work)));
    });
    progress.finish_and_clear();
    let failed = failed.into_inner();
    println!("{}", totals.into_inner().expect("no thread panics while it adds"));
    println!("{} passed, {failed} failed", seeds - failed);
    if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn print_traffic() {
    println!("protocol  strategy  nodes  messages     bytes  invalidations  heartbeats  commit bytes/update");
    let strategies = [Strategy::None, Strategy::Eager, Strategy::Batch, Strategy::Lazy, Strategy::Adaptive];
    let rows = strategies.map(|strategy| (Protocol::Gmu, strategy)).into_iter();
    for (protocol, strategy) in rows.chain([(Protocol::Score, Strategy::Adaptive)]) {
        for nodes in [8, 16, 40, 100] {
            let Cost { messages, bytes, invalidation_bytes, heartbeats, update_bytes } =
                cost(nodes, Rules::of(protocol), strategy);
            println!(
                "{:<9} {:<8} {nodes:>6} {messages:>9.2} {bytes:>9.0} {invalidation_bytes:>14.1} {heartbeats:>11.2} \
                 {update_bytes:>20.0}",
                protocol.to_string(),
                format!("{strategy:?}"),
            );
        }
    }
}

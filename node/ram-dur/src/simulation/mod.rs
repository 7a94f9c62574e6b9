//! A whole RAM-DUR cluster on one thread, in virtual time, under faults that one seed decides.
//!
//! The members are the code that ships, with the real Raft library and real data folders. Each has a tokio runtime of
//! its own whose clock is paused, and the simulation steps those in turn, so a crash is the drop of a runtime. Only
//! what [`crate::outside`] names is replaced.

mod client;
mod cluster;
mod counter;
pub mod disk;
mod faults;
mod history;
mod load;
pub mod network;
pub mod planted;
mod process;
pub mod raft_runtime;
mod run;
pub mod world;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Once;
use std::{env, panic, thread};

use parking_lot::Mutex;

pub use self::history::note_applied;
use self::planted::Planted;
use self::run::run;

/// The message of a panic on this thread since the last call. Tokio would let a task's panic pass.
fn take_panic() -> Option<String> {
    thread_local!(static LAST: Cell<Option<String>> = const { Cell::new(None) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            LAST.set(Some(panic.to_string()));
            usual(panic);
        }));
    });
    LAST.take()
}

fn seeds() -> Range<u64> {
    let text = env::var("GMU_RAM_DUR_SEEDS").unwrap_or("0..8".to_owned());
    let bounds = text.split_once("..").and_then(|(first, end)| Some(first.parse().ok()?..end.parse().ok()?));
    bounds.expect("GMU_RAM_DUR_SEEDS has the form 0..100")
}

/// One seed alone is traced.
#[test]
fn ram_dur_keeps_its_guarantees_under_seeded_faults() {
    let (left, totals, failed) =
        (Mutex::new(seeds()), Mutex::new(BTreeMap::<_, u64>::new()), Mutex::new(Vec::new()));
    let work = || {
        while let Some(seed) = { left.lock().next() } {
            match run(seed, None, seeds().count() == 1) {
                Ok(counts) => counts
                    .into_iter()
                    .for_each(|(what, count)| *totals.lock().entry(what).or_default() += count),
                Err(cause) => {
                    eprintln!("seed {seed} failed: {cause:#}");
                    failed.lock().push(seed);
                }
            }
        }
    };
    thread::scope(|scope| {
        (0..thread::available_parallelism().map_or(1, usize::from)).for_each(|_| drop(scope.spawn(work)))
    });
    let (totals, failed) = (totals.into_inner(), failed.into_inner());
    println!("{totals:#?}\n{} passed, {} failed", seeds().count() - failed.len(), failed.len());
    if let Some(seed) = failed.first() {
        panic!("replay: GMU_RAM_DUR_SEEDS={seed}..{} cargo test --workspace --lib ram_dur_keeps", seed + 1);
    }
    for what in [
        "updates in batches",
        "reservations",
        "bundles",
        "copies",
        "fetches from owners",
        "commits watched",
        "rescues with the leader left",
    ] {
        assert!(seeds().count() < 8 || totals.contains_key(what), "no run had {what}");
    }
}

#[test]
fn a_seed_repeats_exactly() {
    for seed in seeds().step_by(8) {
        assert_eq!(run(seed, None, false).unwrap(), run(seed, None, false).unwrap(), "seed {seed}");
    }
}

/// Some early seed must fail, with a cause that has one of these texts.
fn assert_caught(planted: Planted, causes: &[&str]) {
    let cause = (0..40)
        .find_map(|seed| run(seed, Some(planted), false).err())
        .expect("no seed caught it")
        .to_string();
    assert!(causes.iter().any(|it| cause.contains(it)), "{cause}");
}

#[test]
fn updates_that_are_not_certified_are_caught() {
    assert_caught(Planted::NoCertification, &["serial order"]);
}

#[test]
fn a_count_that_is_out_of_date_is_caught() {
    assert_caught(Planted::OldCount, &["missed a write"]);
}

#[test]
fn a_copy_with_a_hole_is_caught() {
    assert_caught(Planted::HoleInCopy, &["missed a write", "other data", "another update"]);
}

#[test]
fn deliveries_that_lack_their_writes_are_caught() {
    assert_caught(Planted::EmptyDeliveries, &["missed a write"]);
}

#[test]
fn a_log_that_is_not_synced_is_caught() {
    assert_caught(Planted::SyncsDoNothing, &["for damaged"]);
}

//! Runs the cases of one test, and says how to replay the one that fails.

use std::io::{Write, stderr};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;
use std::{env, process, thread};

use fastrand::Rng;

const USUAL_CASES: u64 = 10_000;
/// Fewer cases may be all accepted, or all refused, by chance.
const TELLING_CASES: u64 = 200;
/// Only there to end a case that hangs.
const PATIENCE: Duration = Duration::from_secs(150);

/// Runs `case` once for each seed. It says whether its input was accepted, and panics if a property is broken.
///
/// A slow case counts as `cost` cases, so that one setting gives all tests about the same time. The test also fails if
/// under 2% of the inputs are accepted, or under 2% refused, since they then reach little of the code.
pub fn run(cost: u64, mut case: impl FnMut(&mut Rng) -> bool) {
    let (first, count) = (setting("GMU_FUZZ_SEED", 0), setting("GMU_FUZZ_CASES", USUAL_CASES).div_ceil(cost));
    let test = thread::current().name().unwrap_or("fuzz").to_owned();
    let (current, (running, ended), mut accepted) = (AtomicU64::new(first), mpsc::channel(), 0);
    let replay = || {
        let seed = current.load(Relaxed);
        format!("GMU_FUZZ_SEED={seed} GMU_FUZZ_CASES=1 cargo test --workspace {test}")
    };
    thread::scope(|scope| {
        let _running = running;
        scope.spawn(|| abort_if_stuck(ended, replay));
        for seed in first..first + count {
            current.store(seed, Relaxed);
            match catch_unwind(AssertUnwindSafe(|| case(&mut Rng::with_seed(seed)))) {
                Ok(is_accepted) => accepted += u64::from(is_accepted),
                Err(cause) => {
                    eprintln!("replay this case with: {}", replay());
                    resume_unwind(cause);
                }
            }
        }
    });
    let tally = format!("{test}: {count} cases, {accepted} accepted");
    assert!(
        count < TELLING_CASES || accepted.min(count - accepted) >= count / 50,
        "{tally}, which is too one-sided"
    );
    println!("{tally}");
}

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// A thread cannot be stopped from outside, so this ends the whole process.
fn abort_if_stuck(ended: Receiver<()>, replay: impl Fn() -> String) {
    let mut before = replay();
    while ended.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
        if std::mem::replace(&mut before, replay()) == before {
            // What `eprintln` prints is captured, and would be lost.
            let _ = writeln!(stderr(), "a case does not end; replay it with: {before}");
            process::abort();
        }
    }
}

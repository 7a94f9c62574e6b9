//! Waiting for conditions. A check that does not hold says what it saw.

use std::thread::sleep;
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(180);
const INTERVAL: Duration = Duration::from_millis(200);

#[track_caller]
pub fn eventually<T>(what: &str, mut check: impl FnMut() -> Result<T, String>) -> T {
    let began = Instant::now();
    loop {
        match check() {
            Ok(found) => return found,
            Err(seen) => assert!(began.elapsed() < PATIENCE, "gave up waiting for {what}: {seen}"),
        }
        sleep(INTERVAL);
    }
}

/// For promises that something does not happen, where only time can tell.
#[track_caller]
pub fn throughout(period: Duration, what: &str, mut check: impl FnMut() -> Result<(), String>) {
    let began = Instant::now();
    while began.elapsed() < period {
        if let Err(seen) = check() {
            panic!("after {:.1?} it no longer holds that {what}: {seen}", began.elapsed());
        }
        sleep(INTERVAL);
    }
}

pub fn expect(holds: bool, seen: impl std::fmt::Debug) -> Result<(), String> {
    if holds { Ok(()) } else { Err(format!("{seen:?}")) }
}

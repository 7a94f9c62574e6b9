//! The node's clocks, and its source of ids.

use std::time::{SystemTime, UNIX_EPOCH};

use gmu_engine::node::Time;
use rustix::time::{ClockId, clock_gettime};

/// Leases must run out even while the machine is suspended, which Linux's monotonic clock does not count.
#[cfg(target_os = "linux")]
const CLOCK: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const CLOCK: ClockId = ClockId::Monotonic;

pub fn now() -> Time {
    let time = clock_gettime(CLOCK);
    Time(time.tv_sec * 1_000_000 + time.tv_nsec / 1_000)
}

pub fn unix_micros() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(1, |since| since.as_micros() as u64)
}

pub fn random_id() -> u64 {
    getrandom::u64().expect("the operating system gives random numbers")
}

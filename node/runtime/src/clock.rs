//! The clocks of a process that runs the engine, and its source of ids.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use gmu_engine::node::Time;

/// A time that never goes back. It is the boot clock, since leases must run out even while the machine is suspended,
/// and Linux's monotonic clock stops then.
#[cfg(target_os = "linux")]
pub fn now() -> Time {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::Boottime);
    Time(time.tv_sec * 1_000_000 + time.tv_nsec / 1_000)
}

/// A time that never goes back.
#[cfg(not(target_os = "linux"))]
pub fn now() -> Time {
    static ORIGIN: std::sync::LazyLock<std::time::Instant> =
        std::sync::LazyLock::new(std::time::Instant::now);
    Time(ORIGIN.elapsed().as_micros() as i64)
}

/// How long this thread has had a processor.
#[cfg(target_os = "linux")]
pub fn thread_time() -> Duration {
    rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

/// Where a thread's own time is not at hand, all time counts.
#[cfg(not(target_os = "linux"))]
pub fn thread_time() -> Duration {
    now() - Time(0)
}

/// The wall clock.
pub fn unix_micros() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(1, |since| since.as_micros() as u64)
}

/// A number that no other process draws.
pub fn random_id() -> u64 {
    getrandom::u64().expect("the operating system gives random numbers")
}

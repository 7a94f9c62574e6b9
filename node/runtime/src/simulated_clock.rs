//! The real clocks and ids, except on a thread where a simulation has set them. Only tests are built with this module.

#[path = "clock.rs"]
mod real;

use std::cell::Cell;

use gmu_engine::node::Time;

pub use self::real::thread_time;

thread_local!(static SET: Cell<Option<(Time, u64)>> = const { Cell::new(None) });

/// Stops this thread's two clocks at these times. Its ids then come from `fastrand`, which a test can seed.
pub fn set(now: Time, unix_micros: u64) {
    SET.set(Some((now, unix_micros)));
}

/// A time that never goes back.
pub fn now() -> Time {
    SET.get().map_or_else(real::now, |(now, _)| now)
}

/// The wall clock.
pub fn unix_micros() -> u64 {
    SET.get().map_or_else(real::unix_micros, |(_, unix_micros)| unix_micros)
}

/// A number that no other process draws.
pub fn random_id() -> u64 {
    if SET.get().is_some() { fastrand::u64(..) } else { real::random_id() }
}

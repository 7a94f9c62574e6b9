//! The real clocks and ids, except on a thread where a simulation has set them. Only tests are built with this module.

#[path = "clock.rs"]
mod real;

use std::cell::Cell;

use gmu_engine::node::Time;

pub use self::real::thread_time;

#[derive(Clone, Copy)]
struct Simulated {
    now: Time,
    unix_micros: u64,
    next_id: u64,
}

thread_local!(static SET: Cell<Option<Simulated>> = const { Cell::new(None) });

/// Stops this thread's two clocks at these times, and has its ids count up from `next_id`.
pub fn set(now: Time, unix_micros: u64, next_id: u64) {
    SET.set(Some(Simulated { now, unix_micros, next_id }));
}

/// A time that never goes back.
pub fn now() -> Time {
    SET.get().map_or_else(real::now, |set| set.now)
}

/// The wall clock.
pub fn unix_micros() -> u64 {
    SET.get().map_or_else(real::unix_micros, |set| set.unix_micros)
}

/// A number that no other process draws.
pub fn random_id() -> u64 {
    let Some(set) = SET.get() else { return real::random_id() };
    SET.set(Some(Simulated { next_id: set.next_id.wrapping_add(1), ..set }));
    set.next_id
}

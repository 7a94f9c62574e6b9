//! What the fuzz tests share. Only tests may depend on this crate, since it replaces the allocator.
//!
//! Each such test is in a module named `fuzz`, so `cargo test --workspace fuzz` runs them all. `GMU_FUZZ_CASES` says
//! how many cases to run, and `GMU_FUZZ_SEED` names the first. Each case has its own seed.

mod cases;
mod inputs;
mod memory;

pub use fastrand::Rng;

pub use self::cases::run;
pub use self::inputs::{mutate, noise, number, pick};
pub use self::memory::within_memory;

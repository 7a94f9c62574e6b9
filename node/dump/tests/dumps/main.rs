//! Dumps go in as bytes. `e2e/sources` compares whole data sets with real servers.

mod fuzz;
mod harness;
mod reading;
mod refusals;

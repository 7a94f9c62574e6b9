//! The back end of a RAM-DUR cluster: *cores*, which keep all keys on disk, and *vnodes*, which serve them from memory.
//! `docs/guides/ram-dur.md` gives the rules.

mod backend;
mod calls;
#[cfg_attr(test, allow(dead_code, reason = "the simulation has its own network"))]
mod channels;
mod core;
mod first_release;
mod key_cache;
mod member;
#[cfg_attr(test, path = "simulation/outside.rs")]
mod outside;
mod service;
#[cfg(test)]
mod simulation;
mod version;
mod vnode;

pub use self::core::{CoreConfig, start as start_core};
pub use self::vnode::start as start_vnode;

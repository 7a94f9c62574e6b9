//! The back end of a RAM-DUR cluster: *cores*, which keep all keys on disk, and *vnodes*, which serve them from memory.
//! `docs/ram-dur.md` gives the rules.

mod backend;
mod calls;
mod channels;
mod core;
mod first_release;
mod key_cache;
mod member;
mod service;
mod version;
mod vnode;

pub use self::core::{CoreConfig, start as start_core};
pub use self::vnode::start as start_vnode;

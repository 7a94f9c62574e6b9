//! The change feed: every commit, once and in one order. `docs/internals/change-feed.md` gives the rules.
//!
//! Each node keeps a [`Journal`] of the commits that it has applied. A `Follower` merges the journals.

mod cursor;
mod journal;

pub use self::cursor::Cursor;
pub(crate) use self::journal::Journal;

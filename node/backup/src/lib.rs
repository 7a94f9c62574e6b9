//! Backups: one snapshot as parts with checksums, and a manifest that is written last and lists them.

mod format;
mod place;
mod restore;
mod save;
mod series;

pub use self::format::Summary;
pub use self::place::Place;
pub use self::restore::{restore, verify};
pub use self::save::{may_start_again, save};
pub use self::series::{next, prune};

/// How many parts travel at a time.
const IN_FLIGHT: usize = 3;

/// Hears what is being done, in words.
pub type Report<'a> = &'a mut dyn FnMut(String);

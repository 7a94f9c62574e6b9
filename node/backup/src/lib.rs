//! Backups. `docs/guides/backup.md` describes their files.
//!
//! A backup is a *base* and a *log*. The base has every key, each as it was at some moment while the copy ran. The log
//! has every change since before the copy began. The base with the log replayed on it is therefore one consistent
//! state, at any step after the copy ended. A continuous backup is one whose log goes on growing.

mod base;
mod checking;
mod continuous;
mod databases;
mod first_format;
mod format;
mod loading;
mod log;
mod mark;
mod place;
mod recorder;
mod restore;
mod save;
mod series;
mod uploads;

pub use self::checking::verify;
pub use self::continuous::{Continuous, follow};
pub use self::databases::databases_in_use;
pub use self::first_format::may_start_again;
pub use self::format::Summary;
pub use self::loading::{CollectionWriter, RowRef};
pub use self::place::Place;
pub use self::restore::restore;
pub use self::save::{Format, save};
pub use self::series::{LISTED, list, next, prune};

/// How many files travel at a time.
const IN_FLIGHT: usize = 3;

/// Hears what is being done, in words.
pub type Report<'a> = &'a dyn Fn(String);

//! The *scope* of a channel or a library of functions: all databases, or only one.
//!
//! In Redis, both are the same in every database, and so they are here for a client that may use all databases. A
//! user that has only some gets those of its selected database, which nobody outside that database can reach.

use bytes::Bytes;
use gmu_engine::Database;
use gmu_engine::limits::MAX_KEY_BYTES;
use gmu_host::bus::{Sort, Topic};
use gmu_host::security::{Denial, Grant};

use super::fault::{CommandResult, Fault};

/// The first byte of a topic's name. None of its values means anything in a pattern.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Scope(u8);

impl Scope {
    pub const COMMON: Self = Self(0);

    /// Some libraries select no database on a connection that subscribes, so the user's first stands in.
    pub fn of(grant: Grant, selected: Database) -> Result<Self, Denial> {
        if !grant.is_confined() {
            return Ok(Self::COMMON);
        }
        let own = Some(selected).filter(|&it| grant.databases.contains(it)).or(grant.databases.iter().next());
        own.map(Self::of_database).ok_or(Denial::Database(selected))
    }

    pub fn of_database(database: Database) -> Self {
        Self(1 + database.number())
    }

    /// Stored data depends on it.
    pub fn number(self) -> u8 {
        self.0
    }

    pub fn check(self, grant: Grant) -> Result<(), Denial> {
        match self.0.checked_sub(1).and_then(|number| Database::try_from(number).ok()) {
            Some(database) => grant.require_database(database),
            None if grant.is_confined() => Err(Denial::Confined),
            None => Ok(()),
        }
    }

    pub fn topic(self, sort: Sort, name: &[u8]) -> Topic {
        Topic { sort, name: [&[self.0], name].concat().into() }
    }

    /// The same for a name that will be kept or sent.
    pub fn checked_topic(self, sort: Sort, name: &[u8]) -> CommandResult<Topic> {
        match name.len() {
            0..=MAX_KEY_BYTES => Ok(self.topic(sort, name)),
            length => {
                Err(Fault::err(format_args!("the channel has {length} bytes; the limit is {MAX_KEY_BYTES}")))
            }
        }
    }

    /// Those of the topics' names that are its own, as its clients know them.
    pub fn own(self, names: impl IntoIterator<Item = Bytes>) -> impl Iterator<Item = Bytes> {
        names.into_iter().filter(move |name| name.first() == Some(&self.0)).map(|name| name.slice(1..))
    }
}

//! The sixteen numbered databases. Each is a key space of its own, and a transaction may span them.

use std::fmt;
use std::ops::{BitAnd, BitOr};

use serde::{Deserialize, Serialize};

/// One database. All but the first, which is the default, need cluster version 2.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u8")]
pub struct Database(u8);

/// A set of databases.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Databases(pub u16);

/// The size of one database.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Count {
    /// Its keys.
    pub keys: u64,
    /// Those of them that have a deadline.
    pub expiring: u64,
}

/// The size of each database, by its number.
pub type Census = [Count; Database::COUNT];

/// A number that names no database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a database is a number from 0 to 15")]
pub struct NoSuchDatabase;

impl Database {
    /// How many there are.
    pub const COUNT: usize = 16;
    /// Number 0.
    pub const FIRST: Self = Self(0);

    /// From 0 to 15.
    pub fn number(self) -> u8 {
        self.0
    }

    /// Its place in a [`Census`].
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl TryFrom<u8> for Database {
    type Error = NoSuchDatabase;

    fn try_from(number: u8) -> Result<Self, NoSuchDatabase> {
        if usize::from(number) < Self::COUNT { Ok(Self(number)) } else { Err(NoSuchDatabase) }
    }
}

impl std::str::FromStr for Database {
    type Err = NoSuchDatabase;

    fn from_str(text: &str) -> Result<Self, NoSuchDatabase> {
        text.parse::<u8>().map_err(|_| NoSuchDatabase)?.try_into()
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[allow(missing_docs, reason = "the usual operations of a set")]
impl Databases {
    pub const ALL: Self = Self(u16::MAX);

    pub fn only(database: Database) -> Self {
        Self(1 << database.0)
    }

    pub fn contains(self, database: Database) -> bool {
        self.0 >> database.0 & 1 == 1
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = Database> {
        (0..Database::COUNT as u8).map(Database).filter(move |&database| self.contains(database))
    }
}

impl BitOr for Databases {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Databases {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl FromIterator<Database> for Databases {
    fn from_iter<I: IntoIterator<Item = Database>>(databases: I) -> Self {
        databases.into_iter().fold(Self::default(), |set, database| set | Self::only(database))
    }
}

impl Count {
    pub(crate) fn add(&mut self, other: Self) {
        (self.keys, self.expiring) = (self.keys + other.keys, self.expiring + other.expiring);
    }
}

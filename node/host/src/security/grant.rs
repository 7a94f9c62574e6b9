//! What a token allows.

use gmu_engine::{Database, Databases};

use super::{Denial, Role};

/// A role in some databases.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    /// What it may do there.
    pub role: Role,
    /// Where.
    pub databases: Databases,
    /// The token is a named user's, and not one that all clients of a role share.
    pub is_user: bool,
}

impl Grant {
    /// That of a role's own token.
    pub fn of(role: Role) -> Self {
        Self { role, databases: Databases::ALL, is_user: false }
    }

    /// Whether there is a database that it must not learn anything about.
    pub fn is_confined(self) -> bool {
        self.databases != Databases::ALL
    }

    /// Fails if the database is not one of its own.
    pub fn require_database(self, database: Database) -> Result<(), Denial> {
        if self.databases.contains(database) { Ok(()) } else { Err(Denial::Database(database)) }
    }

    /// For what touches all databases, or other users' connections.
    pub fn require_everywhere(self, needed: Role) -> Result<(), Denial> {
        if self.is_confined() { Err(Denial::Confined) } else { self.role.require(needed) }
    }
}

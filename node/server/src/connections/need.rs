//! What a token must allow for each HTTP path and gRPC call. A transaction's writes are checked when it is read.

use axum::http::Method;
use axum::http::request::Parts;
use gmu_engine::Database;
use gmu_host::Handle;
use gmu_host::security::{Denial, Role, Token};

#[derive(Clone, Copy)]
pub(super) enum Need {
    /// It tells nothing of any key.
    AnyToken,
    In(Database, Role),
    Everywhere(Role),
}

impl Need {
    pub fn of(head: &Parts, database: Database) -> Self {
        let path = head.uri.path();
        match path {
            "/" | "/v1/status" | "/gmu.v1.Store/Status" => Self::AnyToken,
            _ if path.starts_with("/grpc.reflection.") => Self::AnyToken,
            "/v1/top" | "/gmu.v1.Store/Top" => Self::Everywhere(Role::Admin),
            "/gmu.backup.v1.Backup/Load" => Self::Everywhere(Role::ReadWrite),
            // A backup has all databases, and so do the invalidations that a client's cache gets.
            _ if path.starts_with("/gmu.backup.") || path.starts_with("/gmu.peer.") => {
                Self::Everywhere(Role::ReadOnly)
            }
            // A lookup writes too: it stops a commit that is still on its way.
            "/gmu.v1.Store/Put" | "/gmu.v1.Store/Delete" | "/gmu.v1.Store/LookUp" => {
                Self::In(database, Role::ReadWrite)
            }
            _ if matches!(head.method, Method::PUT | Method::DELETE) || path.starts_with("/v1/txn/") => {
                Self::In(database, Role::ReadWrite)
            }
            _ => Self::In(database, Role::ReadOnly),
        }
    }

    /// Gives the token's role, if the token meets it at this moment.
    pub fn check(self, handle: &Handle, token: Option<Token>) -> Result<Role, Denial> {
        let grant = handle.services().security.grant_of(token)?;
        match self {
            Self::AnyToken => {}
            Self::In(database, role) => grant.require_database(database).and(grant.role.require(role))?,
            Self::Everywhere(role) => grant.require_everywhere(role)?,
        }
        Ok(grant.role)
    }
}

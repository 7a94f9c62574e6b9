//! The teams that share a cluster.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// One user. Its password and URL are in the Secret CLUSTER-user-NAME.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct UserSpec {
    /// The name that it signs in with: lower-case letters, digits and hyphens.
    #[schemars(length(max = 63), regex(pattern = "^[a-z0-9]([-a-z0-9]*[a-z0-9])?$"))]
    pub name: String,
    /// What it may do in its databases.
    #[serde(default)]
    pub role: UserRole,
    /// The databases that it may use, from 0 to 15. Its URL names the first. Leave it out for all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 16), inner(range(min = 0, max = 15)))]
    pub databases: Option<Vec<i32>>,
}

/// What a user may do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum UserRole {
    /// Read, watch and subscribe.
    ReadOnly,
    /// Also write and publish.
    #[default]
    ReadWrite,
    /// Also flush.
    Admin,
}

impl UserRole {
    /// Every role.
    pub const ALL: [Self; 3] = [Self::Admin, Self::ReadWrite, Self::ReadOnly];

    /// Its name in Secrets and to the nodes.
    pub fn name(self) -> &'static str {
        match self {
            Self::ReadOnly => "read-only",
            Self::ReadWrite => "read-write",
            Self::Admin => "admin",
        }
    }
}

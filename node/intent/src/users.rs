//! A user, as a file in a node's folder of credentials.

use serde::{Deserialize, Serialize};

/// What the name of a user's file begins with. The user's name follows.
pub const USER_FILE_PREFIX: &str = "user.";

/// Tokens that reach only some databases.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct User {
    /// `read-only`, `read-write` or `admin`.
    pub role: String,
    /// Numbers from 0 to 15.
    pub databases: Vec<u8>,
    /// Any of these signs in.
    pub tokens: Vec<String>,
}

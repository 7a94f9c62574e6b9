//! Why a client is turned away.

use gmu_engine::Database;

use super::Role;

/// Why a client is turned away.
#[allow(missing_docs, reason = "each has its message")]
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    #[error(
        "this cluster needs a token; send `Authorization: Bearer TOKEN`, or set GMU_TOKEN for the gmu command"
    )]
    NoToken,
    #[error("the token is not one of this cluster's; it may have been replaced")]
    WrongToken,
    #[error("this needs a token with the role {}", .0.name())]
    Weak(Role),
    #[error("this user may not use database {0}; choose one of its own")]
    Database(Database),
    #[error("this concerns the whole cluster, and the user has only some of its databases")]
    Confined,
    #[error("this cluster serves clients over TLS only; connect with its ca.crt")]
    NoTls,
    #[error("a web page from another origin may not use this node")]
    ForeignOrigin,
    #[error("a node without credentials answers only to localhost and to IP addresses")]
    ForeignHost,
}

impl Denial {
    /// The stable code that clients get.
    pub fn code(self) -> &'static str {
        match self {
            Self::NoToken | Self::WrongToken => "unauthenticated",
            Self::Weak(_) | Self::Database(_) | Self::Confined => "forbidden",
            Self::NoTls => "tls_required",
            Self::ForeignOrigin | Self::ForeignHost => "cross_origin",
        }
    }

    /// Whether the client is unknown, rather than known and not allowed.
    pub fn is_about_identity(self) -> bool {
        matches!(self, Self::NoToken | Self::WrongToken)
    }
}

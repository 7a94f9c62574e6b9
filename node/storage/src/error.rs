//! Why a data folder cannot be loaded.

use std::io;

use gmu_intent::ClusterVersion;

/// Why a store or a log cannot be loaded.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    /// The files are not what was written.
    #[error("{0}")]
    Damaged(String),
    /// The files could not be reached, which says nothing against them.
    #[error(transparent)]
    Unreachable(#[from] io::Error),
    /// A later release has written to them.
    #[error("it has format {0}, and this gmu reads up to {newest}; run a newer gmu", newest = ClusterVersion::NEWEST)]
    TooNew(ClusterVersion),
}

impl LoadError {
    pub(crate) fn damaged(cause: &str) -> Self {
        Self::Damaged(cause.to_owned())
    }
}

//! `ETag`, `If-Match` and `If-None-Match`.

use axum::http::{
    HeaderMap, HeaderName, StatusCode,
    header::{ETAG, IF_MATCH, IF_NONE_MATCH},
};
use gmu_engine::{Condition, Key, Test, VersionId};
use gmu_proto::text;

use super::error::HttpError;

pub(super) struct Preconditions {
    if_match: Option<Tags>,
    if_none_match: Option<Tags>,
}

enum Tags {
    Any,
    /// A tag that no version has is left out. It matches nothing, which is not an error.
    Listed(Vec<VersionId>),
}

impl Preconditions {
    pub fn of(headers: &HeaderMap) -> Self {
        // As RFC 9110 asks, a weak tag counts for If-None-Match only.
        Self {
            if_match: Tags::of(headers, IF_MATCH, ""),
            if_none_match: Tags::of(headers, IF_NONE_MATCH, "W/"),
        }
    }

    /// For a write, which must test them in its own transaction.
    pub fn into_conditions(self, key: &Key) -> Vec<Condition> {
        let if_match = self.if_match.map(|tags| match tags {
            Tags::Any => Test::Exists,
            Tags::Listed(versions) => Test::VersionIn(versions),
        });
        let if_none_match = self.if_none_match.map(|tags| match tags {
            Tags::Any => Test::Absent,
            Tags::Listed(versions) => Test::VersionNotIn(versions),
        });
        if_match.into_iter().chain(if_none_match).map(|test| Condition { key: key.clone(), test }).collect()
    }

    /// For a read: whether the client lacks this version.
    pub fn wants(&self, version: VersionId) -> Result<bool, HttpError> {
        if self.if_match.as_ref().is_some_and(|tags| !tags.contain(version)) {
            return Err(not_met());
        }
        Ok(self.if_none_match.as_ref().is_none_or(|tags| !tags.contain(version)))
    }
}

impl Tags {
    fn of(headers: &HeaderMap, name: HeaderName, ignored_prefix: &str) -> Option<Self> {
        headers.get(&name)?;
        let lines = headers.get_all(name).into_iter().filter_map(|line| line.to_str().ok());
        let tags: Vec<_> = lines.flat_map(|line| line.split(',')).map(str::trim).collect();
        if tags.contains(&"*") {
            return Some(Self::Any);
        }
        let version = |tag: &str| text::parse_version(tag.strip_prefix(ignored_prefix).unwrap_or(tag));
        Some(Self::Listed(tags.into_iter().filter_map(version).map(VersionId).collect()))
    }

    fn contain(&self, version: VersionId) -> bool {
        match self {
            Self::Any => true,
            Self::Listed(versions) => versions.contains(&version),
        }
    }
}

pub(super) fn etag(version: u64) -> [(HeaderName, String); 1] {
    [(ETAG, format!("\"{}\"", text::format_version(version)))]
}

pub(super) fn not_met() -> HttpError {
    let message = "If-Match or If-None-Match does not hold for the key's version; read the key again";
    HttpError::new(StatusCode::PRECONDITION_FAILED, "precondition_failed", message)
}

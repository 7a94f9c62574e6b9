//! The cluster's version: the one gate on every message, stored form and feature that an earlier release lacks.
//!
//! Nodes exchange postcard, which has no field names, so a receiver must know exactly which fields it gets. A field
//! that version 2 adds to a message, or to the view, is therefore declared like this:
//!
//! ```
//! # use gmu_intent::{ClusterVersion, since_2};
//! #[derive(serde::Serialize, serde::Deserialize)]
//! struct Greeting {
//!     name: String,
//!     #[serde(default, skip_serializing_if = "since_2::is_omitted", deserialize_with = "since_2::read")]
//!     mood: u8,
//! }
//!
//! let greeting = Greeting { name: "a".into(), mood: 7 };
//! let encode = || serde_json::to_string(&greeting).unwrap();
//! assert_eq!(ClusterVersion::FIRST.speak(encode), r#"{"name":"a"}"#);
//! assert_eq!(ClusterVersion::SECOND.speak(encode), r#"{"name":"a","mood":7}"#);
//! ```
//!
//! In version 1 the field is not written, and is read as its default. A new variant of an enum goes at the end, and
//! is sent only once the cluster has the version that added it.

use std::cell::Cell;
use std::fmt;

use serde::{Deserialize, Serialize};

/// Numbers the messages and stored forms that a cluster uses. It never falls.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ClusterVersion(pub u32);

thread_local! {
    /// The version that this thread is encoding or decoding. Serde has no other way to pass it to a field.
    static SPOKEN: Cell<ClusterVersion> = const { Cell::new(ClusterVersion::NEWEST) };
}

impl ClusterVersion {
    /// The version of the first release.
    pub const FIRST: Self = Self(1);
    /// The version of the second release.
    pub const SECOND: Self = Self(2);
    /// The highest that this release supports. It supports all earlier ones too.
    pub const NEWEST: Self = Self::SECOND;

    /// Reads a field of a handshake. The first release does not send that field, so it arrives as zero.
    pub fn announced(number: u32) -> Self {
        Self(number).max(Self::FIRST)
    }

    /// Whether this release can be part of a cluster of that version.
    pub fn is_supported(self) -> bool {
        (Self::FIRST..=Self::NEWEST).contains(&self)
    }

    /// Runs `code`, in which values are encoded and decoded with the fields of this version.
    pub fn speak<T>(self, code: impl FnOnce() -> T) -> T {
        let outer = SPOKEN.replace(self);
        let result = code();
        SPOKEN.set(outer);
        result
    }

    /// Checks that a cluster of this version can use a feature, which came with the version `needed`.
    pub fn require(self, needed: Self, feature: &'static str) -> Result<(), AwaitsVersion> {
        if self >= needed { Ok(()) } else { Err(AwaitsVersion { feature, needed, present: self }) }
    }
}

/// What the first release stored or sent has no version in it.
impl Default for ClusterVersion {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for ClusterVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A feature was asked for before the cluster's version allows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{feature} waits for cluster version {needed}, and the cluster has version {present}; the version rises once \
     every node runs a release that supports it and holdVersion is off"
)]
pub struct AwaitsVersion {
    feature: &'static str,
    needed: ClusterVersion,
    present: ClusterVersion,
}

/// Serde's hooks for a field that version 2 added.
pub mod since_2 {
    use serde::{Deserialize, Deserializer};

    use super::{ClusterVersion, SPOKEN};

    /// Whether an earlier version is being spoken.
    pub fn is_omitted<T>(_: &T) -> bool {
        SPOKEN.get() < ClusterVersion::SECOND
    }

    /// Reads the field. In an earlier version it gives the default, and takes no byte from the input.
    pub fn read<'de, T: Deserialize<'de> + Default, D: Deserializer<'de>>(input: D) -> Result<T, D::Error> {
        if is_omitted(&()) { Ok(T::default()) } else { T::deserialize(input) }
    }
}

//! What a write says besides the bytes.

use std::time::Duration;

use gmu_proto::v1::attributes::Expiry;
use gmu_proto::{text, v1};

use crate::Kind;

/// The expiry and type of a value that is put. By default it is a string that never expires.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Attributes(pub(crate) v1::Attributes);

impl Attributes {
    /// The key expires this long after a node gets the write. Zero is refused.
    pub fn ttl(ttl: Duration) -> Self {
        Self::expiring(Expiry::TtlMillis(text::ttl_millis(ttl)))
    }

    /// The key expires at this time, in milliseconds since 1970. One in the past deletes it.
    pub fn expires(unix_millis: u64) -> Self {
        Self::expiring(Expiry::ExpiresUnixMillis(unix_millis))
    }

    /// Says what the bytes mean, as [`Stored::kind`](crate::Stored::kind) does.
    pub fn kind(mut self, kind: Kind) -> Self {
        self.0.set_type(kind.into());
        self
    }

    /// Short for [`kind`](Self::kind) with [`Kind::Hash`], or else with [`Kind::String`].
    pub fn hash(self, is_hash: bool) -> Self {
        self.kind(if is_hash { Kind::Hash } else { Kind::String })
    }

    fn expiring(expiry: Expiry) -> Self {
        Self(v1::Attributes { expiry: Some(expiry), ..Default::default() })
    }

    pub(crate) fn to_wire(self) -> Option<v1::Attributes> {
        (self != Self::default()).then_some(self.0)
    }
}

//! The engine's messages as bytes.
//!
//! A frame is a series of envelopes in postcard's encoding, and each says which version it is in. One of version 1
//! begins with the tag of its optional cluster id, 0 or 1. One of a later version begins with that version's number.

#[cfg(test)]
mod fuzz;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;

use bytes::Bytes;
use gmu_engine::message::{Envelope, Traffic};
use gmu_intent::ClusterVersion;
use postcard::ser_flavors::Size;

/// The `wire_version` in the handshakes of links and subscriptions. The first release refuses any other, so later
/// ones say in a second field how much further they go.
pub const HANDSHAKE_VERSION: u32 = 1;

/// A frame takes no further message once it is this large.
const FRAME_BYTES: usize = 256 << 10;
/// Enough for the largest single message: a transaction's reads and writes.
pub const MAX_FRAME_BYTES: usize = 64 << 20;

/// Why a frame cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    /// It is from a later release.
    #[error("a message is of cluster version {0}, which needs a newer gmu")]
    TooNew(ClusterVersion),
    /// It is not what any release sends.
    #[error("a message does not decode: {0}")]
    Malformed(#[from] postcard::Error),
}

/// Encodes envelopes from the front until a frame is full, and counts their bytes. `newest` is the highest version
/// that the receiver can read.
pub fn encode(
    envelopes: &mut VecDeque<Envelope>,
    newest: ClusterVersion,
    mut count: impl FnMut(Traffic, usize),
) -> Bytes {
    let mut frame = Vec::with_capacity(envelopes.len().min(512) * 128);
    while frame.len() < FRAME_BYTES
        && let Some(mut envelope) = envelopes.pop_front()
    {
        let (before, version) = (frame.len(), envelope.version.min(newest));
        match version {
            ClusterVersion::FIRST => envelope.message.fit_first_version(),
            later => frame.push(later.0 as u8),
        }
        version.speak(|| postcard::to_io(&envelope, &mut frame)).expect("messages have no unsized part");
        apportion(&envelope, frame.len() - before, &mut count);
    }
    frame.into()
}

/// Reads a frame, and counts its bytes. `newest` is what the sender's handshake said.
pub fn decode(
    mut frame: &[u8],
    newest: ClusterVersion,
    mut count: impl FnMut(Traffic, usize),
) -> Result<Vec<Envelope>, Unreadable> {
    let mut envelopes = Vec::new();
    while let Some((&first, after_first)) = frame.split_first() {
        let version = ClusterVersion::announced(first.into());
        if !version.is_supported() {
            return Err(Unreadable::TooNew(version));
        }
        let body = if version == ClusterVersion::FIRST { frame } else { after_first };
        let (envelope, rest) = version.speak(|| postcard::take_from_bytes::<Envelope>(body))?;
        apportion(&envelope, frame.len() - rest.len(), &mut count);
        envelopes.push(Envelope { version, newest, ..envelope });
        frame = rest;
    }
    Ok(envelopes)
}

/// An invalidation that rides on another message still counts as invalidation.
fn apportion(envelope: &Envelope, mut bytes: usize, count: &mut impl FnMut(Traffic, usize)) {
    if let Some(invalidation) = &envelope.invalidation {
        let riding_bytes = postcard::serialize_with_flavor(invalidation, Size::default()).unwrap_or_default();
        count(Traffic::Invalidation, riding_bytes);
        bytes -= riding_bytes.min(bytes);
    }
    count(envelope.message.traffic(), bytes);
}

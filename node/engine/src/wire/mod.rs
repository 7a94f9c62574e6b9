//! The engine's messages as bytes.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;

use bytes::Bytes;
use postcard::ser_flavors::Size;

use crate::message::{Envelope, Traffic};

/// The encoding follows the shape of the engine's message types. Nodes of different versions run side by
/// side during an upgrade, so a release that changes those types must raise this and speak both.
pub const WIRE_VERSION: u32 = 1;

/// A frame takes no further message once it is this large.
const FRAME_BYTES: usize = 256 << 10;
/// Enough for the largest single message: a transaction's reads and writes.
pub const MAX_FRAME_BYTES: usize = 64 << 20;

/// Which way a message goes.
#[derive(Clone, Copy)]
pub enum Direction {
    /// Out of this process.
    Sent,
    /// Into it.
    Received,
}

/// Takes one frame's worth from the front, and counts its bytes.
pub fn encode(envelopes: &mut VecDeque<Envelope>, mut count: impl FnMut(Traffic, usize)) -> Bytes {
    let mut frame = Vec::with_capacity(envelopes.len().min(512) * 128);
    while frame.len() < FRAME_BYTES
        && let Some(envelope) = envelopes.pop_front()
    {
        let before = frame.len();
        postcard::to_io(&envelope, &mut frame).expect("messages have no unsized part");
        apportion(&envelope, frame.len() - before, &mut count);
    }
    frame.into()
}

/// Reads a frame, and counts its bytes.
pub fn decode(mut frame: &[u8], mut count: impl FnMut(Traffic, usize)) -> postcard::Result<Vec<Envelope>> {
    let mut envelopes = Vec::new();
    while !frame.is_empty() {
        let (envelope, rest) = postcard::take_from_bytes::<Envelope>(frame)?;
        apportion(&envelope, frame.len() - rest.len(), &mut count);
        envelopes.push(envelope);
        frame = rest;
    }
    Ok(envelopes)
}

/// A set that rides on another message still counts as invalidation.
fn apportion(envelope: &Envelope, mut bytes: usize, count: &mut impl FnMut(Traffic, usize)) {
    if let Some(set) = &envelope.set {
        let set_bytes = postcard::serialize_with_flavor(set, Size::default()).unwrap_or_default();
        count(Traffic::Invalidation, set_bytes);
        bytes -= set_bytes.min(bytes);
    }
    count(envelope.message.traffic(), bytes);
}

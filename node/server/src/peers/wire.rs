//! The engine's messages as bytes.

use std::collections::VecDeque;

use bytes::Bytes;
use gmu_engine::message::{Envelope, Message, Traffic};
use postcard::ser_flavors::Size;

use crate::metrics::{Direction, Metrics};

/// The encoding follows the shape of the engine's message types. Nodes of different versions run side by
/// side during an upgrade, so a release that changes those types must raise this and speak both.
pub const WIRE_VERSION: u32 = 1;

/// A frame takes no further message once it is this large.
const FRAME_BYTES: usize = 256 << 10;
/// Enough for the largest single message: a transaction's reads and writes.
pub const MAX_FRAME_BYTES: usize = 64 << 20;

/// Takes one frame's worth from the front.
pub fn encode(envelopes: &mut VecDeque<Envelope>, metrics: &Metrics) -> Bytes {
    let mut frame = Vec::with_capacity(envelopes.len().min(512) * 128);
    while frame.len() < FRAME_BYTES
        && let Some(envelope) = envelopes.pop_front()
    {
        let before = frame.len();
        postcard::to_io(&envelope, &mut frame).expect("messages have no unsized part");
        count(&envelope.message, frame.len() - before, Direction::Sent, metrics);
    }
    frame.into()
}

pub fn decode(mut frame: &[u8], metrics: &Metrics) -> postcard::Result<Vec<Envelope>> {
    let mut envelopes = Vec::new();
    while !frame.is_empty() {
        let (envelope, rest) = postcard::take_from_bytes::<Envelope>(frame)?;
        count(&envelope.message, frame.len() - rest.len(), Direction::Received, metrics);
        envelopes.push(envelope);
        frame = rest;
    }
    Ok(envelopes)
}

/// A set that rides on a read reply still counts as invalidation.
fn count(message: &Message, mut bytes: usize, direction: Direction, metrics: &Metrics) {
    if let Message::ReadReply { set: Some(set), .. } = message {
        let set_bytes = postcard::serialize_with_flavor(set, Size::default()).unwrap_or_default();
        metrics.count_bytes(direction, Traffic::Invalidation, set_bytes);
        bytes -= set_bytes.min(bytes);
    }
    metrics.count_bytes(direction, message.traffic(), bytes);
}

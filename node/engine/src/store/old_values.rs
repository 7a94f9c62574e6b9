//! Keeps the values of old versions apart from the current ones.
//!
//! A burst of changes to a large collection leaves many old pages for each current one. If they lay among each other,
//! collecting the old ones would leave only small holes, which the allocator cannot give back to the system. So a value
//! is copied when it becomes old, into a block with those that became old at about the same time. They are collected
//! in that same order, which frees whole blocks.

use bytes::{Bytes, BytesMut};

const BLOCK_BYTES: usize = 256 << 10;
/// A larger value leaves a hole that is worth giving back by itself.
const LARGEST_COPIED: usize = 8 << 10;

/// The unused rest of the newest block.
#[derive(Default)]
pub(super) struct OldValues(BytesMut);

impl OldValues {
    pub fn take_in(&mut self, value: &mut Bytes) {
        if value.len() > LARGEST_COPIED {
            return;
        } else if self.0.capacity() < value.len() {
            self.0 = BytesMut::with_capacity(BLOCK_BYTES);
        }
        self.0.extend_from_slice(value);
        *value = self.0.split().freeze();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_lie_side_by_side_and_keep_their_bytes_from_block_to_block() {
        let (mut old, originals) = (OldValues::default(), Vec::from_iter((0..=255).map(|it| vec![it; 2000])));
        let mut values = Vec::from_iter(originals.iter().cloned().map(Bytes::from));
        values.iter_mut().for_each(|value| old.take_in(value));
        assert_eq!(values, originals);
        let blocks = values.chunk_by(|a, b| a.as_ptr_range().end == b.as_ptr());
        assert_eq!(blocks.count(), 2);
    }
}

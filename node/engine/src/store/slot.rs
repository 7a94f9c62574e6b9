//! One version of a key, as it is kept in memory.

use crate::version::Version;

/// Up to this size, a copy on each read costs less than the pointers and headers of shared parts.
const PACKED_BYTES: usize = 320;

/// A version, and the number that the one before it has among its shard's old versions.
pub(super) type Linked = (Version, Option<u64>);

pub(super) enum Slot {
    /// In one allocation.
    Packed(Box<[u8]>),
    Whole(Box<Linked>),
}

impl Slot {
    pub fn new(linked: Linked) -> Self {
        match postcard::to_slice(&linked, &mut [0; PACKED_BYTES]) {
            Ok(bytes) => Self::Packed(Box::from(&*bytes)),
            Err(_) => Self::Whole(Box::new(linked)),
        }
    }

    pub fn get(&self) -> Linked {
        match self {
            Self::Packed(bytes) => postcard::from_bytes(bytes).expect("it was packed here"),
            Self::Whole(linked) => Linked::clone(linked),
        }
    }
}

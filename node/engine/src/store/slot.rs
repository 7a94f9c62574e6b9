//! One version of a key, as it is kept in memory.

use std::hint::black_box;

use serde::Deserialize;

use crate::ids::VersionId;
use crate::value::{Deadline, Kind, Value};
use crate::version::Version;

/// Up to this size, a copy on each read costs less than the pointers and headers of shared parts.
const PACKED_BYTES: usize = 320;
/// A larger value shares its pages with no other.
const LARGEST_MOVED: usize = 512 << 10;
const CACHE_LINE_BYTES: usize = 64;

/// A version, and the number that the one before it has among its shard's old versions.
pub(super) type Linked = (Version, Option<u64>);

pub(super) enum Slot {
    /// In one allocation.
    Packed(Box<[u8]>),
    Whole(Box<Linked>),
}

/// What the store's accounts need of a version. Unlike the version, it takes no allocation.
#[derive(Clone, Copy)]
pub(super) struct Summary {
    pub id: VersionId,
    /// None if the key is absent.
    pub value_bytes: Option<usize>,
    pub deadline: Option<Deadline>,
    pub is_header: bool,
}

/// The fields with which a packed version begins.
#[derive(Deserialize)]
struct Head<'a>(VersionId, #[serde(borrow)] Option<(&'a [u8], Kind, Option<Deadline>)>);

impl Summary {
    pub fn of(version: &Version) -> Self {
        let value = version.value.as_ref();
        Self {
            id: version.id,
            value_bytes: value.map(|it| it.bytes.len()),
            deadline: value.and_then(|it| it.deadline),
            is_header: value.is_some_and(|it| it.kind.is_header()),
        }
    }
}

impl Slot {
    pub fn summary(&self) -> Summary {
        match self {
            Self::Packed(bytes) => {
                let Head(id, value) = postcard::from_bytes(bytes).expect("it was packed here");
                Summary {
                    id,
                    value_bytes: value.map(|it| it.0.len()),
                    deadline: value.and_then(|it| it.2),
                    is_header: value.is_some_and(|it| it.1.is_header()),
                }
            }
            Self::Whole(linked) => Summary::of(&linked.0),
        }
    }

    pub fn new(linked: Linked) -> Self {
        match postcard::to_slice(&linked, &mut [0; PACKED_BYTES]) {
            Ok(bytes) => Self::Packed(Box::from(&*bytes)),
            Err(_) => Self::Whole(Box::new(linked)),
        }
    }

    /// Moves it to new memory, and says how many bytes of it were copied.
    pub fn reallocate(&mut self) -> usize {
        let mut linked = match self {
            Self::Packed(bytes) => {
                *bytes = Box::from(&**bytes);
                return bytes.len();
            }
            Self::Whole(linked) => linked.clone(),
        };
        let value = linked.0.value.as_mut().filter(|value| value.bytes.len() <= LARGEST_MOVED);
        let copied = value.map_or(0, |value| {
            value.bytes = value.bytes.to_vec().into();
            value.bytes.len()
        });
        *self = Self::Whole(linked);
        copied
    }

    /// Its value, if that has an allocation of its own.
    pub fn unpacked_value(&mut self) -> Option<&mut Value> {
        match self {
            Self::Packed(_) => None,
            Self::Whole(linked) => linked.0.value.as_mut(),
        }
    }

    /// Reads a byte of each of its cache lines, less those of a value that has an allocation of its own.
    pub fn touch(&self) {
        black_box(match self {
            Self::Packed(bytes) => {
                bytes.iter().step_by(CACHE_LINE_BYTES).chain(bytes.last()).fold(0, |sum, byte| sum ^ byte)
            }
            Self::Whole(linked) => linked.0.id.0 as u8,
        });
    }

    pub fn get(&self) -> Linked {
        match self {
            Self::Packed(bytes) => postcard::from_bytes(bytes).expect("it was packed here"),
            Self::Whole(linked) => Linked::clone(linked),
        }
    }
}

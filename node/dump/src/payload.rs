//! The payload of `DUMP` and `RESTORE`: one value, then two bytes of version and eight of checksum.

use gmu_proto::v1::Type;

use crate::codes::{self, Version};
use crate::reading::{Input, Parts, read_value};
use crate::{Encoder, Error};

/// What a payload may expand to.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The longest string, or element of a collection.
    pub max_value_bytes: usize,
    /// The longest form. No more than twice as much is ever decompressed.
    pub max_form_bytes: usize,
}

/// The payload of a value, in the oldest version that can hold it.
pub fn encode(encoder: Encoder) -> Vec<u8> {
    let (mut payload, version) = (vec![encoder.code()], encoder.version());
    encoder.finish_whole(&mut payload);
    seal(payload, version)
}

/// The type of a payload's value, and its form.
pub fn decode(payload: &[u8], limits: Limits) -> Result<(Type, Vec<u8>), Error> {
    let (version, code, body) = open(payload)?;
    let mut input = Input::new(body, body.len()).with_allowance(limits.max_form_bytes.saturating_mul(2));
    let (mut kind, mut form) = (None, Vec::new());
    let mut collect = |part: crate::Part<'_>| {
        kind = Some(part.kind);
        form.extend_from_slice(part.bytes);
    };
    let mut parts = Parts::new(limits.max_value_bytes, &mut collect).into_one(limits.max_form_bytes);
    read_value(&mut input, version, code, &mut parts)?;
    if let Some(unsupported) = parts.finish()? {
        return Err(Error::Unsupported(unsupported));
    }
    if !input.is_at_end()? {
        return Err(Error::Damaged("more follows the value"));
    }
    Ok((kind.ok_or(Error::Damaged("a collection is empty"))?, form))
}

/// Appends the version and the checksum. The payload of `FUNCTION DUMP` ends in the same way.
pub fn seal(mut body: Vec<u8>, version: Version) -> Vec<u8> {
    body.extend(version.0.to_le_bytes());
    body.extend(checksum_of(&body));
    body
}

/// The inverse of [`seal`]: verifies the checksum, and gives the version and the body, which may be empty.
pub fn unseal(payload: &[u8]) -> Result<(Version, &[u8]), Error> {
    match payload.split_last_chunk() {
        Some((checked @ [body @ .., low, high], checksum)) if checksum_of(checked) == *checksum => {
            Ok((Version(u16::from_le_bytes([*low, *high])), body))
        }
        _ => Err(Error::Checksum),
    }
}

/// Verifies the checksum, and gives the version, the value's first byte and its others.
pub(crate) fn open(payload: &[u8]) -> Result<(Version, u8, &[u8]), Error> {
    let (version, body) = unseal(payload)?;
    let (&code, rest) = body.split_first().ok_or(Error::Checksum)?;
    Ok((version, code, rest))
}

fn checksum_of(bytes: &[u8]) -> [u8; 8] {
    let mut checksum = codes::checksum();
    checksum.update(bytes);
    checksum.finalize().to_le_bytes()
}

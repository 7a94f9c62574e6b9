//! The payload of FUNCTION DUMP and FUNCTION RESTORE, which is Redis's.
//!
//! Each library is a marker and then its code, as a string of an RDB file. The payload ends as that of DUMP does, with
//! two bytes of version and eight of checksum.

use bytes::{Buf, BufMut, Bytes};
use gmu_dump::Version;
use gmu_dump::payload::{self, Limits};

use crate::fault::{CommandResult, Fault};
use crate::limits::{LIBRARIES, LIBRARIES_BYTES, SCRIPT_SOURCE_BYTES};

const LIBRARY: u8 = 245;
/// The marker of a string in the payload of DUMP.
const STRING: u8 = 0;
/// That of Redis 7.0. Later ones hold libraries in the same way.
const VERSION: Version = Version(10);
/// The first byte of a length of 32 bits, and that of a compressed string.
const LENGTH_32: u8 = 0x80;
const COMPRESSED: u8 = 0xc3;

const BAD_ENDING: Fault = Fault::error_reply("ERR DUMP payload version or checksum are wrong");
const BAD_LIBRARY: Fault = Fault::error_reply("ERR can not read library from the payload");

pub fn encode<'a>(codes: impl Iterator<Item = &'a [u8]>) -> Bytes {
    let mut body = Vec::new();
    for code in codes {
        body.extend([LIBRARY, LENGTH_32]);
        body.put_u32(code.len() as u32);
        body.extend(code);
    }
    sealed(body).into()
}

/// The code of each library.
pub fn decode(payload: &[u8]) -> CommandResult<Vec<Bytes>> {
    let (_, mut rest) = payload::unseal(payload).map_err(|_| BAD_ENDING)?;
    let (mut codes, mut bytes) = (Vec::new(), 0);
    while let Some(&marker) = rest.split_off_first() {
        if marker != LIBRARY {
            return Err(Fault::err("given type is not a function"));
        }
        let code = expand(take_string(&mut rest).ok_or(BAD_LIBRARY)?)?;
        bytes += code.len();
        if codes.len() == LIBRARIES || bytes > LIBRARIES_BYTES {
            return Err(Fault::err(format_args!(
                "the payload has over {LIBRARIES} libraries or {LIBRARIES_BYTES} bytes of code, which is the limit"
            )));
        }
        codes.push(code);
    }
    Ok(codes)
}

fn sealed(body: Vec<u8>) -> Vec<u8> {
    payload::seal(body, VERSION)
}

/// The next string as it is encoded. A compressed one has its stored length, and then its whole one.
fn take_string<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (mut after, is_compressed) = rest.strip_prefix(&[COMPRESSED]).map_or((*rest, false), |it| (it, true));
    let stored = take_length(&mut after)?;
    if is_compressed {
        take_length(&mut after)?;
    }
    rest.split_off(..rest.len() - after.len() + stored)
}

fn take_length(rest: &mut &[u8]) -> Option<usize> {
    match rest.try_get_u8().ok()? {
        short @ ..0x40 => Some(short.into()),
        high @ 0x40..LENGTH_32 => Some(u16::from_be_bytes([high & 0x3f, rest.try_get_u8().ok()?]).into()),
        LENGTH_32 => Some(rest.try_get_u32().ok()? as usize),
        _ => None,
    }
}

/// Decodes one string by wrapping it as a payload of DUMP, whose reader limits how far it may decompress.
fn expand(string: &[u8]) -> CommandResult<Bytes> {
    let limits = Limits { max_value_bytes: SCRIPT_SOURCE_BYTES, max_form_bytes: SCRIPT_SOURCE_BYTES };
    match payload::decode(&sealed([&[STRING], string].concat()), limits) {
        Ok((_, code)) => Ok(code.into()),
        Err(cause) => Err(Fault::err(format_args!("can not read library from the payload: {cause}"))),
    }
}

#[cfg(test)]
mod fuzz {
    use gmu_fuzz::{mutate, noise, within_memory};

    use super::*;

    const WORDS: &[&[u8]] = &[b"\xf5", b"\x40", b"\x80\xff\xff\xff\xff", b"\x81", b"\xc0", b"\xc3", b"\xe0"];
    /// Twelve times `a`, compressed.
    const SHORT_LIBRARY: &[u8] = b"\xf5\xc3\x05\x0c\x00a\xe0\x02\x00";

    #[test]
    fn a_changed_payload_of_libraries_is_refused_or_survives_another_dump() {
        gmu_fuzz::run(1, |rng| {
            let code = noise(40, rng);
            let plain = encode([&code[..]].into_iter());
            let body = [&plain[..plain.len() - 10], SHORT_LIBRARY].concat();
            let whole = sealed(body.clone());
            assert_eq!(decode(&whole), Ok(vec![code.into(), "a".repeat(12).into()]));
            let damaged = mutate(&whole, WORDS, rng);
            // The checksum of zeros is zero, so ten of them are a payload with no library.
            assert!(damaged == whole || damaged == [0; 10] || decode(&damaged).is_err());

            let resealed = sealed(mutate(&body, WORDS, rng));
            let Ok(codes) = within_memory(4 * SCRIPT_SOURCE_BYTES, || decode(&resealed)) else {
                return false;
            };
            assert_eq!(decode(&encode(codes.iter().map(|code| &code[..]))), Ok(codes));
            true
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cut_library_is_refused_even_with_a_right_checksum() {
        let payload = encode([&b"code"[..]].into_iter());
        assert_eq!(decode(&payload), Ok(vec!["code".into()]));
        for length in 1..payload.len() - 10 {
            assert_eq!(decode(&sealed(payload[..length].to_vec())), Err(BAD_LIBRARY));
        }
    }
}

//! Numbers and strings of any length, as headers and pages hold them.

use crate::Error;

/// Seven bits in each byte, the lowest first. The top bit says that more follow.
pub fn push_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Its length and then its bytes.
pub fn push_string(out: &mut Vec<u8>, string: &[u8]) {
    push_number(out, string.len() as u64);
    out.extend_from_slice(string);
}

#[inline]
pub fn take_number(encoded: &mut &[u8]) -> Result<u64, Error> {
    let mut number = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let Some(&byte) = encoded.split_off_first() else { break };
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(number);
        }
    }
    Err(Error::Damaged)
}

/// A number that is less than `bound` in any sound collection. Sums of such numbers need no check.
#[inline]
pub fn take_below(bound: u64, encoded: &mut &[u8]) -> Result<u64, Error> {
    take_number(encoded).and_then(|number| if number < bound { Ok(number) } else { Err(Error::Damaged) })
}

#[inline]
pub fn take_string<'a>(encoded: &mut &'a [u8]) -> Result<&'a [u8], Error> {
    let length = take_number(encoded)? as usize;
    let Some(string) = encoded.split_off(..length) else { return Err(Error::Damaged) };
    Ok(string)
}

//! Writes the lengths and strings of a dump.

use crate::codes::{LENGTH_32, LENGTH_64};

pub fn push_number(output: &mut Vec<u8>, number: u64) {
    match number {
        0..0x40 => output.push(number as u8),
        0x40..0x4000 => output.extend((number as u16 | 0x4000).to_be_bytes()),
        0x4000..=0xFFFF_FFFF => output.extend([LENGTH_32].into_iter().chain((number as u32).to_be_bytes())),
        _ => push_wide_number(output, number),
    }
}

/// Always nine bytes, so that another number can take its place.
pub fn push_wide_number(output: &mut Vec<u8>, number: u64) {
    output.push(LENGTH_64);
    output.extend(number.to_be_bytes());
}

pub fn push_string(output: &mut Vec<u8>, string: &[u8]) {
    push_number(output, string.len() as u64);
    output.extend_from_slice(string);
}

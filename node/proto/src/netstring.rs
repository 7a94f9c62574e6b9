//! Netstrings: a length in decimal, a colon, that many bytes and a comma, such as `6:Lisboa,`.

use std::io::Write;

/// Appends a netstring.
pub fn push(encoded: &mut Vec<u8>, string: &[u8]) {
    write!(encoded, "{}:", string.len()).expect("a vector takes every write");
    encoded.extend_from_slice(string);
    encoded.push(b',');
}

/// Takes a netstring from the front. A length has only one spelling, with no sign and no leading zero.
pub fn take<'a>(encoded: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (digits, rest) = encoded.split_at(encoded.iter().position(|byte| !byte.is_ascii_digit())?);
    if let [] | [b'0', _, ..] = digits {
        return None;
    }
    let add_digit = |length: usize, digit: &u8| length.checked_mul(10)?.checked_add((digit - b'0').into());
    let (string, rest) = rest.strip_prefix(b":")?.split_at_checked(digits.iter().try_fold(0, add_digit)?)?;
    *encoded = rest.strip_prefix(b",")?;
    Some(string)
}

/// The contents of each netstring, up to the end or to the first damage.
pub fn all(mut encoded: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || take(&mut encoded))
}

//! The bytes of a hash: each field and then its value as a netstring. Disks hold this form.

use std::io::Write;

/// Adds a field.
pub fn push(encoded: &mut Vec<u8>, field: &[u8], value: &[u8]) {
    for part in [field, value] {
        write!(encoded, "{}:", part.len()).expect("a vector takes every write");
        encoded.extend_from_slice(part);
        encoded.push(b',');
    }
}

/// The fields and their values, up to the end or to the first damage.
pub fn fields(mut encoded: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    std::iter::from_fn(move || Some((take(&mut encoded)?, take(&mut encoded)?)))
}

/// Whether these are the bytes of a hash with at least one field, and with none twice.
pub fn is_valid(encoded: &[u8]) -> bool {
    let (mut again, mut names) = (Vec::new(), Vec::new());
    for (field, value) in fields(encoded) {
        push(&mut again, field, value);
        names.push(field);
    }
    names.sort_unstable();
    !names.is_empty() && names.is_sorted_by(|a, b| a < b) && again == encoded
}

fn take<'a>(encoded: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, rest) = encoded.split_at(encoded.iter().position(|&byte| byte == b':')?);
    let (part, rest) = rest[1..].split_at_checked(str::from_utf8(length).ok()?.parse().ok()?)?;
    *encoded = rest.strip_prefix(b",")?;
    Some(part)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_hashes_are_valid() {
        assert!(is_valid(b"1:a,0:,2:,:,1:\xff,"));
        for broken in ["", "1:a,", "1:a,1:b", "1:a,9:b,", "+1:a,1:b,", "1:a,1:b,x", "1:a,1:b,1:a,1:c,"] {
            assert!(!is_valid(broken.as_bytes()), "{broken}");
        }
    }
}

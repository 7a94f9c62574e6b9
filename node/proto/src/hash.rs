//! The bytes of a hash: each field and then its value as a netstring. Disks hold this form.

use crate::netstring::{self, take};

/// Adds a field.
pub fn push(encoded: &mut Vec<u8>, field: &[u8], value: &[u8]) {
    netstring::push(encoded, field);
    netstring::push(encoded, value);
}

/// The fields and their values, up to the end or to the first damage.
pub fn fields(mut encoded: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    std::iter::from_fn(move || Some((take(&mut encoded)?, take(&mut encoded)?)))
}

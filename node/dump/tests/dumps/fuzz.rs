//! Changes real dumps and gives them right checksums, so that the damage reaches the decoders.

use gmu_dump::{Encoder, HEADER_BYTES, payload};
use gmu_fuzz::{mutate, pick, within_memory};
use gmu_proto::form;
use gmu_proto::v1::Type;

use crate::harness::{LIMITS, SAMPLES, file_of, payload_of, read, write};

/// What begins a length, an encoding or a marker.
const WORDS: &[&[u8]] = &[
    b"\x00",
    b"\x01",
    b"\x02",
    b"\x3F",
    b"\x40",
    b"\x7F",
    b"\x80",
    b"\x81",
    b"\xC0",
    b"\xC3",
    b"\xE0",
    b"\xF0",
    b"\xF4",
    b"\xFC",
    b"\xFE",
    b"\xFF",
    b"\x80\x7F\xFF\xFF\xFF",
    b"\x81\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF",
];
/// A compressed string may take its whole length at once, if that is within the limits.
const MOST_BYTES: usize = 4 * LIMITS.max_form_bytes;

/// The samples, and the same keys with no compression, so that a change can land inside any packed block.
fn originals() -> Vec<Vec<u8>> {
    SAMPLES.into_iter().flat_map(|sample| [sample.to_vec(), write(&read(sample).unwrap().0)]).collect()
}

/// Whatever is accepted is a valid form, and comes back from our own payload.
fn check(kind: Type, value: &[u8]) {
    assert_eq!(form::check(kind, value), Ok(()));
    let mut encoder = Encoder::new(kind);
    encoder.add(value).unwrap();
    let again = payload::decode(&payload::encode(encoder), LIMITS).unwrap();
    assert!(again.0 == kind && again.1 == value);
}

#[test]
fn a_changed_file_is_refused_or_gives_valid_values() {
    let originals = originals();
    gmu_fuzz::run(1, |rng| {
        let original = pick(&originals, rng);
        let (header, records) = original[..original.len() - 9].split_at(HEADER_BYTES);
        let file = file_of(str::from_utf8(header).unwrap(), &mutate(records, WORDS, rng));
        let Ok((keys, _)) = within_memory(MOST_BYTES, || read(&file)) else { return false };
        for key in keys.iter().filter(|key| key.entry.unsupported.is_none() && !key.parts.is_empty()) {
            check(key.kind, &key.parts.concat());
        }
        true
    });
}

#[test]
fn a_changed_payload_is_refused_or_gives_a_valid_value() {
    let mut values = Vec::new();
    for file in originals() {
        // A value runs from its offset to where it first decodes. Its code stands before its key and that key's length.
        for key in read(&file).unwrap().0 {
            let start = key.entry.offset as usize;
            let whole = |end| [&file[start - key.entry.key.len() - 2..][..1], &file[start..end]].concat();
            let is_value = |value: &Vec<u8>| payload::decode(&payload_of(value, 14), LIMITS).is_ok();
            values.push((start..file.len()).map(whole).find(is_value).unwrap());
        }
    }
    gmu_fuzz::run(1, |rng| {
        let payload = payload_of(&mutate(pick(&values, rng).as_slice(), WORDS, rng), *pick(&[14, 80], rng));
        let decoded = within_memory(MOST_BYTES, || payload::decode(&payload, LIMITS));
        decoded.map(|(kind, value)| check(kind, &value)).is_ok()
    });
}

//! Mangles real dumps and gives them right checksums, so that the damage reaches the decoders.
//!
//! Each case has its own seed. `GMU_FUZZ_CASES=5000000` runs for longer, and `GMU_FUZZ_SEED` names the first.

use fastrand::Rng;
use gmu_dump::{Encoder, HEADER_BYTES, payload};
use gmu_proto::form;
use gmu_proto::v1::Type;

use crate::harness::{LIMITS, SAMPLES, file_of, payload_of, read, write};

/// Bytes that begin a length, an encoding or a marker.
const SPECIAL: &[u8] = b"\x00\x01\x02\x3F\x40\x7F\x80\x81\xC0\xC3\xE0\xF0\xF4\xFC\xFE\xFF";

fn seeds() -> std::ops::Range<u64> {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let first = setting("GMU_FUZZ_SEED", 0);
    first..first + setting("GMU_FUZZ_CASES", 10_000)
}

fn mangle(original: &[u8], rng: &mut Rng) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..rng.usize(1..4) {
        let Some(place) = rng.choice(0..bytes.len()) else { break };
        let end = bytes.len().min(place + rng.usize(1..12));
        match rng.u8(..7) {
            0 => bytes[place] ^= 1 << rng.u8(..8),
            1 => bytes[place] = rng.u8(..30),
            2 => bytes[place] = *rng.choice(SPECIAL).unwrap(),
            3 => bytes[place..end].fill(0xFF),
            4 => rng.fill(&mut bytes[place..end]),
            5 => drop(bytes.drain(place..end)),
            _ => drop(
                bytes.splice(place..place, original[rng.usize(..original.len())..].iter().take(12).copied()),
            ),
        }
    }
    bytes
}

/// The samples, and the same keys with no compression, so that a change can land inside any packed block.
fn originals() -> Vec<Vec<u8>> {
    SAMPLES.into_iter().flat_map(|sample| [sample.to_vec(), write(&read(sample).unwrap().0)]).collect()
}

/// Whatever is accepted is a valid form, and comes back from our own payload.
fn check(kind: Type, value: &[u8], seed: u64) {
    assert_eq!(form::check(kind, value), Ok(()), "seed {seed}");
    let mut encoder = Encoder::new(kind);
    encoder.add(value).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
    let again = payload::decode(&payload::encode(encoder), LIMITS)
        .unwrap_or_else(|error| panic!("seed {seed}: {error}"));
    assert!(again.0 == kind && again.1 == value, "seed {seed}");
}

#[test]
fn a_mangled_file_is_refused_or_gives_valid_values() {
    let (originals, mut accepted) = (originals(), 0);
    for seed in seeds() {
        let mut rng = Rng::with_seed(seed);
        let original = rng.choice(&originals).unwrap();
        let (header, records) = original[..original.len() - 9].split_at(HEADER_BYTES);
        let Ok((keys, _)) = read(&file_of(str::from_utf8(header).unwrap(), &mangle(records, &mut rng)))
        else {
            continue;
        };
        accepted += 1;
        for key in keys.iter().filter(|key| key.entry.unsupported.is_none() && !key.parts.is_empty()) {
            check(key.kind, &key.parts.concat(), seed);
        }
    }
    assert!(accepted >= seeds().count() / 50, "only {accepted} got past the first checks");
}

#[test]
fn a_mangled_payload_is_refused_or_gives_a_valid_value() {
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
    let mut accepted = 0;
    for seed in seeds() {
        let mut rng = Rng::with_seed(seed);
        let value = mangle(rng.choice(&values).unwrap(), &mut rng);
        if let Ok((kind, value)) =
            payload::decode(&payload_of(&value, if rng.bool() { 14 } else { 80 }), LIMITS)
        {
            accepted += 1;
            check(kind, &value, seed);
        }
    }
    assert!(accepted >= seeds().count() / 50, "only {accepted} got past the first checks");
}

//! Changes frames of real messages.

use gmu_fuzz::{mutate, pick, within_memory};
use gmu_intent::ClusterVersion;

use crate::tests::{bytes_of, decoded, released_frames};

/// Tags, and the largest numbers of 16, 32 and 64 bits.
const WORDS: &[&[u8]] = &[
    b"\0",
    b"\x01",
    b"\x02",
    b"\x80",
    b"\xff\xff\x03",
    b"\xff\xff\xff\xff\x0f",
    b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
];

fn rewritten(frame: &[u8]) -> Option<Vec<u8>> {
    let envelopes = within_memory((64 << 10) + 256 * frame.len(), || decoded(frame)).ok()?;
    Some(envelopes.into_iter().flat_map(|it| bytes_of(it.clone(), it.version)).collect())
}

#[test]
fn a_changed_frame_is_refused_or_can_be_passed_on() {
    let in_both_versions = |(_, first): (_, Vec<u8>)| {
        [bytes_of(decoded(&first).unwrap().remove(0), ClusterVersion::NEWEST), first]
    };
    let frames = Vec::from_iter(released_frames().flat_map(in_both_versions));
    gmu_fuzz::run(1, |rng| {
        let frame = Vec::from_iter((0..rng.usize(1..3)).flat_map(|_| pick(&frames, rng)).copied());
        let Some(again) = rewritten(&mutate(&frame, WORDS, rng)) else { return false };
        assert_eq!(rewritten(&again), Some(again));
        true
    });
}

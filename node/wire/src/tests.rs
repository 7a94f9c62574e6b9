use gmu_engine::Error;
use gmu_engine::message::{Message, Refusal};

use super::*;

/// Every message, as the first release encoded it. The lines after the last of them pin other things.
pub fn released_frames() -> impl Iterator<Item = (&'static str, Vec<u8>)> {
    let lines = include_str!("../../engine/src/message/version-1.txt").lines();
    let byte = |hex: &[u8]| u8::from_str_radix(str::from_utf8(hex).unwrap(), 16).unwrap();
    let samples = lines.map(|line| line.split_once(' ').unwrap()).take_while(|&(name, _)| name != "rules");
    samples.map(move |(name, hex)| (name, hex.as_bytes().chunks(2).map(byte).collect()))
}

pub fn bytes_of(envelope: Envelope, version: ClusterVersion) -> Vec<u8> {
    encode(&mut [Envelope { version, ..envelope }].into(), ClusterVersion::NEWEST, |_, _| {}).into()
}

pub fn decoded(frame: &[u8]) -> Result<Vec<Envelope>, Unreadable> {
    decode(frame, ClusterVersion::NEWEST, |_, _| {})
}

#[test]
fn a_receiver_of_the_first_release_gets_that_release_s_bytes() {
    for (name, frame) in released_frames() {
        let envelope = Envelope { version: ClusterVersion::NEWEST, ..decoded(&frame).unwrap().remove(0) };
        assert_eq!(encode(&mut [envelope].into(), ClusterVersion::FIRST, |_, _| {}), frame, "{name}");
    }
}

#[test]
fn one_frame_may_mix_versions_and_loses_no_byte_of_either() {
    for (name, first) in released_frames() {
        let newest = bytes_of(decoded(&first).unwrap().remove(0), ClusterVersion::NEWEST);
        let frame = [&first[..], &newest, &first].concat();
        let again = decoded(&frame).unwrap().into_iter().flat_map(|it| bytes_of(it.clone(), it.version));
        assert_eq!(Vec::from_iter(again), frame, "{name}");
    }
}

#[test]
fn a_cache_member_of_the_first_release_gets_no_error_that_it_lacks() {
    let refused = |error| {
        let any = decoded(&released_frames().next().unwrap().1).unwrap().remove(0);
        let message = Message::Outcome { id: 1, outcome: Err(Refusal::Failed(error)) };
        bytes_of(Envelope { message, ..any }, ClusterVersion::FIRST)
    };
    assert_eq!(refused(Error::TooFewCopies(7)), refused(Error::PartitionUnavailable(7)));
}

#[test]
fn a_later_version_is_refused_by_its_number() {
    let error = decoded(&[ClusterVersion::NEWEST.0 as u8 + 1, 0, 0]).unwrap_err();
    assert!(error.to_string().ends_with("needs a newer gmu"), "{error}");
}

//! Damage, what gmu cannot keep, and payloads that expand.

use gmu_dump::{Encoder, Error, Unsupported, payload};
use gmu_proto::stream::Record;
use gmu_proto::v1::Type;

use crate::harness::{LIMITS, SAMPLES, file_of, payload_of, read};

#[test]
fn no_cut_and_no_changed_bit_goes_unnoticed() {
    for sample in SAMPLES {
        for place in 0..sample.len() {
            let cut = read(&sample[..place]).unwrap_err().to_string();
            assert!(cut.contains("truncated"), "{place}: {cut}");
            let mut changed = sample.to_vec();
            changed[place] ^= 1 << (place % 8);
            // A version below 5 has no checksum, and the eight bytes at the end then give it away.
            assert!(read(&changed).is_err(), "{place}");
        }
        assert!(matches!(read(&[sample, b"*1\r\n"].concat()), Err(Error::TrailingBytes)));
    }
}

#[test]
fn a_value_that_cannot_be_kept_is_named_and_the_next_is_read() {
    let large = [&b"\x00\x01k\x80\x00\x10\x00\x01"[..], &[0; (1 << 20) + 1]].concat();
    let cases: [(&str, &[u8], Unsupported); 4] = [
        (
            "REDIS0012",
            b"\x07\x01k\x81\xBD\xE7\x2D\xA2\xBB\x1E\xB4\x00\x02\x01\x00",
            Unsupported::Module("vectorset".into()),
        ),
        ("REDIS0012", b"\x18\x01k\x01\0\0\0\0\0\0\0\x01\x01\x01f\x01v", Unsupported::FieldDeadlines),
        ("VALKEY080", b"\x16\x01k\x01\x01f\x01v\x01\0\0\0\0\0\0\0", Unsupported::FieldDeadlines),
        ("REDIS0009", &large, Unsupported::LargeString { bytes: (1 << 20) + 1, limit: 1 << 20 }),
    ];
    for (header, record, cause) in cases {
        let (keys, _) = read(&file_of(header, &[record, b"\x00\x01n\x01v"].concat())).unwrap();
        assert_eq!((&keys[0].entry.unsupported, keys[0].parts.len()), (&Some(cause), 0));
        assert_eq!(keys[1].parts, [b"v"]);
    }
}

#[test]
fn a_file_with_a_right_checksum_can_still_be_wrong() {
    let cases: [(&[u8], &str); 5] = [
        (b"\x02\x01k\x02\x01a\x01a", "in the key \"k\": the dump is damaged: a set must be"),
        (b"\x05\x01k\x01\x01a\0\0\0\0\0\0\xF8\x7F", "a score is not a number"),
        (b"\x01\x01k\x81\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x01a", "no valid encoding"),
        (b"\x1C\x01k\x01", "the type array"),
        (b"\x63\x01k\x01", "a record of type 99"),
    ];
    for (record, cause) in cases {
        let message = read(&file_of("REDIS0014", record)).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_small_payload_cannot_expand_past_its_limit() {
    // One byte, and then 3,971 copies of 264 make an element of almost 1 MiB.
    let compressed = [&b"\x00a"[..], &b"\xE0\xFF\x00".repeat(3971)].concat();
    let lengths =
        [compressed.len() as u32, 1 + 264 * 3971].map(|it| [&[0x80][..], &it.to_be_bytes()].concat());
    let element = [&[0xC3][..], &lengths.concat(), &compressed].concat();
    let list = |count: u8| payload_of(&[&[1, count][..], &element.repeat(count.into())].concat(), 10);
    assert!(payload::decode(&list(2), LIMITS).unwrap().1.len() > 2_000_000);
    assert!(matches!(payload::decode(&list(3), LIMITS), Err(Error::Expands(_))));

    // A node of a stream names its field once, however many entries have it.
    let (mut encoder, name) = (Encoder::new(Type::Stream), [b'f'; 30_000]);
    for sequence in 1..=100 {
        let mut part = Vec::new();
        Record::Entry { id: (0, sequence), fields: vec![&name, b""] }.push_to(&mut part);
        encoder.add(&part).unwrap();
    }
    let stream = payload::encode(encoder);
    assert!(stream.len() < 40_000 && matches!(payload::decode(&stream, LIMITS), Err(Error::Expands(_))));
}

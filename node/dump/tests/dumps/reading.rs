//! What real servers have written, and what we write.

use gmu_dump::Note;
use gmu_proto::stream::Record;
use gmu_proto::v1::Type;
use gmu_proto::{form, netstring};

use crate::harness::{Key, SAMPLES, file_of, read, write};

/// Sorted, with no time in it, and with the members of a set sorted too.
fn shown(keys: &[Key]) -> Vec<String> {
    let show = |Key { entry, kind, parts }: &Key| {
        let value = parts.concat();
        let show_record = |record| match Record::parse(record).unwrap() {
            Record::Entry { id, fields } => format!("{id:?}{}", fields.join(&b'=').escape_ascii()),
            Record::Counters { last_id, .. } => format!("last{last_id:?}"),
            Record::Group { name, last_id, .. } => format!("{}{last_id:?}", name.escape_ascii()),
            Record::Consumer { name, .. } => name.escape_ascii().to_string(),
            Record::Pending { id, deliveries, .. } => format!("{id:?}x{deliveries}"),
        };
        let mut words: Vec<_> = match kind {
            Type::String => vec![value.escape_ascii().to_string()],
            Type::Stream => netstring::all(&value).map(show_record).collect(),
            _ => netstring::all(&value).map(|it| it.escape_ascii().to_string()).collect(),
        };
        if *kind == Type::Set {
            words.sort();
        }
        let (key, expires) = (entry.key.escape_ascii(), entry.expires_unix_millis.map_or("", |_| " expires"));
        format!(
            "{} {key} {}{expires}: {}",
            entry.database,
            kind.name(),
            words.join(" ").replace(&"long".repeat(20), "LONG")
        )
    };
    let mut lines = Vec::from_iter(keys.iter().map(show));
    lines.sort();
    lines
}

#[test]
fn every_server_gives_the_same_keys_and_so_does_our_own_file() {
    let expected = [
        "0 hash hash: f LONG",
        "0 integers set: -70000 1",
        "0 list list: a 7 -300 5000000000 LONG",
        "0 number string expires: -70000",
        "0 packed-hash hash: f 1 g v",
        "0 packed-zset zset: b -inf a 1.5",
        "0 set set: a LONG",
        "0 stream stream: (1, 5)f=a (3, 0)g=c last(3, 0) readers(1, 5) ann (1, 5)x1",
        "0 text string: LONG",
        "0 zset zset: LONG 1e300",
        "3 other string: x",
    ];
    for sample in SAMPLES {
        let (keys, notes) = read(sample).unwrap();
        assert_eq!(shown(&keys), expected);
        assert_eq!(notes, []);
        assert_eq!(shown(&read(&write(&keys)).unwrap().0), expected);
    }
}

#[test]
fn a_large_collection_travels_in_parts() {
    let (mut keys, _) = read(&file_of("REDIS0009", b"\x01\x04jobs\x01\x01a\x00\x04next\x00")).unwrap();
    let mut list = Vec::new();
    (0..5000).for_each(|number: u32| netstring::push(&mut list, &number.to_le_bytes()));
    let mut large = Vec::new();
    netstring::push(&mut large, &[7; 600 << 10]);
    keys[0].parts = vec![list, large];

    let file = write(&keys);
    let (again, _) = read(&file).unwrap();
    let records = Vec::from_iter(again[0].parts.iter().map(|part| form::records(Type::List, part).count()));
    assert_eq!((records, &again[1].entry.key[..]), (vec![2048, 2048, 904, 1], &b"next"[..]));
    assert!(again[0].parts.concat() == keys[0].parts.concat());
    assert!(file.starts_with(b"REDIS0009"), "with no stream, Redis 6 can load it");
}

#[test]
fn what_is_left_out_is_noted() {
    let module = b"\xF7\x81\xBD\xE7\x2D\xA2\xBB\x1E\xB4\x00\x02\x01\x05\x01x\x00";
    for (file, note) in [
        (file_of("REDIS0010", b"\xF5\x11#!lua name=mine\n-"), Note::Functions("mine".into())),
        (file_of("REDIS0010", module), Note::ModuleData("vectorset".into())),
        (file_of("REDIS0010", b"\xFA\x08aof-base\xC0\x01"), Note::BaseOfLog),
        (file_of("REDIS0015", b""), Note::LaterVersion(15)),
        (b"REDIS0010\xFF\0\0\0\0\0\0\0\0".to_vec(), Note::NoChecksum),
    ] {
        assert_eq!(read(&file).unwrap().1, [note]);
    }
}

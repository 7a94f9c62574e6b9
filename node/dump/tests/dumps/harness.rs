//! Reads and writes dumps in memory.

use std::io::Cursor;

use crc_fast::CrcAlgorithm::Crc64Redis;
use gmu_dump::{Entry, Error, Note, Part, Reader, Servers, Writer, payload};
use gmu_proto::v1::Type;

pub const SAMPLES: [&[u8]; 4] = [
    include_bytes!("samples/redis-6.rdb"),
    include_bytes!("samples/redis-7.rdb"),
    include_bytes!("samples/redis-8.rdb"),
    include_bytes!("samples/valkey-9.rdb"),
];
pub const LIMITS: payload::Limits = payload::Limits { max_value_bytes: 1 << 20, max_form_bytes: 2 << 20 };

#[derive(Debug)]
pub struct Key {
    pub entry: Entry,
    pub kind: Type,
    pub parts: Vec<Vec<u8>>,
}

pub fn read(file: &[u8]) -> Result<(Vec<Key>, Vec<Note>), Error> {
    let (mut reader, mut keys) = (Reader::open(file, LIMITS.max_value_bytes)?, Vec::new());
    loop {
        let (mut kind, mut parts) = (Type::String, Vec::new());
        let keep = |_: &Entry, part: Part<'_>| {
            kind = part.kind;
            parts.push(part.bytes.to_vec());
        };
        let Some(entry) = reader.next_entry(keep)? else { return Ok((keys, reader.notes().to_vec())) };
        keys.push(Key { entry, kind, parts });
    }
}

pub fn write(keys: &[Key]) -> Vec<u8> {
    let (mut writer, mut file) = (Writer::new(Cursor::new(Vec::new()), Servers::Older), Vec::new());
    for Key { entry, kind, parts } in keys {
        writer.select(entry.database);
        for (place, bytes) in parts.iter().enumerate() {
            let part = Part { kind: *kind, bytes, more: place + 1 < parts.len() };
            writer.add(&entry.key, entry.expires_unix_millis, part).unwrap();
        }
    }
    writer.finish(&mut file).unwrap();
    file
}

fn with_checksum(bytes: Vec<u8>) -> Vec<u8> {
    [&bytes[..], &crc_fast::checksum(Crc64Redis, &bytes).to_le_bytes()].concat()
}

pub fn file_of(header: &str, records: &[u8]) -> Vec<u8> {
    with_checksum([header.as_bytes(), records, b"\xFF"].concat())
}

pub fn payload_of(value: &[u8], version: u16) -> Vec<u8> {
    with_checksum([value, &version.to_le_bytes()].concat())
}

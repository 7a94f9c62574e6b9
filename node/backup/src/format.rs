//! The files of a backup. `docs/guides/backup.md` describes them. Changing one takes a new [`FORMAT`].

use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use gmu_proto::v1::Type;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

const FORMAT: u32 = 1;
pub const MANIFEST: &str = "manifest.json";
pub const PART_PREFIX: &str = "part-";

/// A part is these, each after its length.
#[derive(Clone, prost::Message)]
pub struct Row {
    #[prost(bytes = "bytes", tag = 1)]
    pub key: Bytes,
    #[prost(bytes = "bytes", tag = 2)]
    pub value: Bytes,
    #[prost(enumeration = "Type", tag = 3)]
    pub kind: i32,
    #[prost(uint64, optional, tag = 4)]
    pub expires_unix_millis: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct Contents {
    #[serde(with = "humantime_serde")]
    pub taken: SystemTime,
    pub parts: Vec<Part>,
}

#[derive(Serialize, Deserialize)]
pub struct Part {
    pub name: String,
    pub keys: u64,
    pub bytes: u64,
    pub sha256: String,
}

#[derive(Serialize, Deserialize)]
struct Manifest<'a> {
    format: u32,
    /// Of the text of `contents`.
    sha256: String,
    #[serde(borrow)]
    contents: &'a RawValue,
}

/// What a backup holds.
#[derive(Serialize)]
pub struct Summary {
    /// Where it is.
    pub place: String,
    /// When its snapshot began.
    #[serde(with = "humantime_serde")]
    pub taken: SystemTime,
    /// How many keys it has.
    pub keys: u64,
    /// The size of its parts.
    pub bytes: u64,
}

pub fn sha256(bytes: &[u8]) -> String {
    digest(&SHA256, bytes).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Contents {
    pub fn encode(&self) -> Result<Vec<u8>> {
        let contents = &serde_json::value::to_raw_value(self)?;
        Ok(serde_json::to_vec(&Manifest {
            format: FORMAT,
            sha256: sha256(contents.get().as_bytes()),
            contents,
        })?)
    }

    pub fn decode(manifest: &[u8]) -> Result<Self> {
        let damaged = || format!("{MANIFEST} is damaged");
        let format =
            serde_json::from_slice::<serde_json::Value>(manifest).with_context(damaged)?["format"].as_u64();
        let format = format.with_context(damaged)?;
        ensure!(
            format == u64::from(FORMAT),
            "it has format {format}, and this gmu reads format {FORMAT}; use a newer gmu"
        );
        let manifest: Manifest<'_> = serde_json::from_slice(manifest).with_context(damaged)?;
        ensure!(
            sha256(manifest.contents.get().as_bytes()) == manifest.sha256,
            "{}: it does not match its checksum",
            damaged()
        );
        serde_json::from_str(manifest.contents.get()).with_context(damaged)
    }

    pub fn summary(&self, place: &impl ToString) -> Summary {
        let sum = |amount: fn(&Part) -> u64| self.parts.iter().map(amount).sum();
        Summary {
            place: place.to_string(),
            taken: self.taken,
            keys: sum(|part| part.keys),
            bytes: sum(|part| part.bytes),
        }
    }
}

impl Part {
    pub fn rows(&self, mut bytes: Bytes) -> Result<Vec<Row>> {
        let Self { name, bytes: expected, .. } = self;
        ensure!(
            bytes.len() as u64 == *expected,
            "{name} is damaged: it has {} bytes, not {expected}",
            bytes.len()
        );
        ensure!(sha256(&bytes) == self.sha256, "{name} is damaged: it does not match its checksum");
        let rows = std::iter::from_fn(|| {
            (!bytes.is_empty()).then(|| prost::Message::decode_length_delimited(&mut bytes))
        });
        let rows: Vec<Row> = rows.collect::<Result<_, _>>().with_context(|| format!("{name} is damaged"))?;
        let is_known = |row: &Row| Type::try_from(row.kind).is_ok();
        ensure!(rows.iter().all(is_known), "{name} has a type of value that this gmu lacks; use a newer gmu");
        Ok(rows)
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;

    #[test]
    fn a_value_of_a_later_type_is_refused_and_not_taken_for_a_string() {
        let read = |kind| {
            let bytes = Row { kind, ..Row::default() }.encode_length_delimited_to_vec();
            Part { name: "part".into(), keys: 1, bytes: bytes.len() as u64, sha256: sha256(&bytes) }
                .rows(bytes.into())
        };
        assert_eq!(read(1).unwrap()[0].kind(), Type::Hash);
        assert!(read(99).unwrap_err().to_string().ends_with("use a newer gmu"));
    }
}

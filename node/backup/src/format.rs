//! The manifest of a backup, and its parts. Changing a file takes a new [`FORMAT`].

use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use prost::Message;
use ring::digest::{SHA256, digest};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tokio::task::spawn_blocking;

use crate::Place;
use crate::log::Log;

/// The newest format.
pub const FORMAT: u32 = 2;
pub const FIRST_FORMAT: u32 = 1;
pub const MANIFEST: &str = "manifest.json";
pub const PART_PREFIX: &str = "part-";
/// The size past which a part, or a segment of the log, ends.
pub const FILE_BYTES: usize = 8 << 20;

#[derive(Serialize, Deserialize)]
pub struct Contents {
    /// The earliest time that it can be restored to.
    #[serde(with = "humantime_serde")]
    pub taken: SystemTime,
    pub parts: Vec<Part>,
    /// As far as it takes to make the parts consistent. Format 1 has none, since its parts are one snapshot.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub log: Option<Log>,
}

/// A file of rows, each after its length.
#[derive(Clone, Serialize, Deserialize)]
pub struct Part {
    pub name: String,
    pub keys: u64,
    pub bytes: u64,
    pub sha256: String,
}

/// The form of the files that are JSON.
#[derive(Serialize, Deserialize)]
struct Sealed<'a> {
    format: u32,
    /// Of the text of `contents`.
    sha256: String,
    #[serde(borrow)]
    contents: &'a RawValue,
}

/// What a backup holds.
#[derive(Clone, Serialize)]
pub struct Summary {
    /// Where it is.
    pub place: String,
    /// The time of its consistent state.
    #[serde(with = "humantime_serde")]
    pub taken: SystemTime,
    /// If it is continuous, it can be restored to any time from then until this one.
    #[serde(with = "humantime_serde", skip_serializing_if = "Option::is_none")]
    pub until: Option<SystemTime>,
    /// How many keys were copied.
    pub keys: u64,
    /// How many writes of users' keys it has besides.
    pub changes: u64,
    /// The size of its files.
    pub bytes: u64,
}

pub fn sha256(bytes: &[u8]) -> String {
    digest(&SHA256, bytes).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn seal(format: u32, contents: &impl Serialize) -> Result<Vec<u8>> {
    let contents = &serde_json::value::to_raw_value(contents)?;
    Ok(serde_json::to_vec(&Sealed { format, sha256: sha256(contents.get().as_bytes()), contents })?)
}

/// None if there is no such file.
pub async fn read_sealed<T: DeserializeOwned>(place: &Place, name: &str) -> Result<Option<T>> {
    let (Some(file), damaged) = (place.read(name).await?, || format!("{name} is damaged")) else {
        return Ok(None);
    };
    let format = serde_json::from_slice::<serde_json::Value>(&file).with_context(damaged)?["format"].as_u64();
    let format = format.with_context(damaged)?;
    ensure!(
        (FIRST_FORMAT.into()..=FORMAT.into()).contains(&format),
        "it has format {format}, and this gmu reads formats up to {FORMAT}; use a newer gmu"
    );
    let Sealed { sha256: sum, contents, .. } = serde_json::from_slice(&file).with_context(damaged)?;
    ensure!(sha256(contents.get().as_bytes()) == sum, "{}: it does not match its checksum", damaged());
    serde_json::from_str(contents.get()).with_context(damaged)
}

/// The messages of a file, each of which stands after its length.
pub fn messages<M: Message + Default>(name: &str, mut bytes: Bytes) -> Result<Vec<M>> {
    let all = std::iter::from_fn(|| (!bytes.is_empty()).then(|| M::decode_length_delimited(&mut bytes)));
    all.collect::<Result<_, _>>().with_context(|| format!("{name} is damaged"))
}

impl Contents {
    pub fn encode(&self) -> Result<Vec<u8>> {
        seal(if self.log.is_some() { FORMAT } else { FIRST_FORMAT }, self)
    }

    /// `head` is how far its log has grown since, if it has.
    pub fn summary(&self, place: &Place, head: Option<&Log>) -> Summary {
        let (sum, log) = (
            |amount: fn(&Part) -> u64| self.parts.iter().map(amount).sum::<u64>(),
            head.or(self.log.as_ref()),
        );
        Summary {
            place: place.to_string(),
            taken: self.taken,
            until: head.map(|head| head.until.max(self.taken)),
            keys: sum(|part| part.keys),
            changes: log.map_or(0, |log| log.changes),
            bytes: sum(|part| part.bytes) + log.map_or(0, |log| log.bytes),
        }
    }
}

impl Part {
    /// Its rows, checked.
    pub async fn read<M: Message + Default + 'static>(&self, place: &Place) -> Result<Vec<M>> {
        let Self { name, bytes: expected, sha256: sum, .. } = self.clone();
        let bytes = place.read(&name).await?.with_context(|| format!("{name} is missing"))?;
        ensure!(
            bytes.len() as u64 == expected,
            "{name} is damaged: it has {} bytes, not {expected}",
            bytes.len()
        );
        spawn_blocking(move || {
            ensure!(sha256(&bytes) == sum, "{name} is damaged: it does not match its checksum");
            messages(&name, bytes)
        })
        .await?
    }
}

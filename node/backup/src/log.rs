//! The log of a backup: files called *segments*, each with the steps of some time and a checksum at its end.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use futures::{Stream, StreamExt, stream};
use gmu_engine::{Database, Databases};
use gmu_proto::backup::{Row, Step};
use ring::digest::{Digest, SHA256, SHA256_OUTPUT_LEN};
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;

use crate::Place;
use crate::format::messages;

/// The file that says how far the log of a continuous backup has come. It is the only one that is ever replaced.
pub const HEAD: &str = "head.json";
pub const SEGMENT_PREFIX: &str = "changes-";
/// Most segments are small, and each costs a round trip.
const READ_AHEAD: usize = 8;

/// The segments that have been written.
#[derive(Clone, Serialize, Deserialize)]
pub struct Log {
    /// In order.
    pub runs: Vec<Run>,
    /// Where the change feed goes on.
    pub cursor: String,
    /// No step is later than this.
    #[serde(with = "humantime_serde")]
    pub until: SystemTime,
    /// The writes of users' keys.
    pub changes: u64,
    pub bytes: u64,
}

/// The segments from one process. Two that write at once therefore never share a file.
#[derive(Clone, Serialize, Deserialize)]
pub struct Run {
    pub id: u32,
    pub segments: u64,
}

/// A step's segment, and its place there.
pub type StepPlace = (usize, usize);

/// The last step that emptied each database. A restore leaves out all that a database had until then.
#[derive(Default)]
pub struct Flushes([Option<StepPlace>; Database::COUNT]);

impl Flushes {
    pub fn note(&mut self, step: &Step, place: StepPlace) {
        Databases(step.flushed as u16).iter().for_each(|database| self.0[database.index()] = Some(place));
    }

    /// Whether a row outlasts them. One of the base has no place.
    pub fn spare(&self, row: &Row, place: Option<StepPlace>) -> bool {
        row.database().and_then(|number| self.0[usize::from(number)]).is_none_or(|flush| Some(flush) < place)
    }
}

pub fn time_of(unix_micros: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_micros(unix_micros)
}

pub fn micros_of(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64)
}

pub fn segment_name(run: u32, number: u64) -> String {
    format!("{SEGMENT_PREFIX}{run:08x}-{number:08}")
}

/// It covers the name too, so that no segment can pass for another.
pub fn checksum(name: &str, steps: &[u8]) -> Digest {
    let mut sum = ring::digest::Context::new(&SHA256);
    sum.update(name.as_bytes());
    sum.update(steps);
    sum.finish()
}

impl Log {
    /// The steps of each segment but the first `skipped`, checked.
    pub fn read(&self, place: &Place, skipped: usize) -> impl Stream<Item = Result<Vec<Step>>> {
        let names =
            self.runs.iter().flat_map(|run| (0..run.segments).map(|number| segment_name(run.id, number)));
        stream::iter(names.skip(skipped)).map(move |name| read_segment(place, name)).buffered(READ_AHEAD)
    }
}

/// Drops the steps after a time, and says whether there were any.
pub fn cut_after(steps: &mut Vec<Step>, unix_micros: u64) -> bool {
    let later = steps.iter().position(|step| step.unix_micros > unix_micros);
    later.inspect(|&first| steps.truncate(first)).is_some()
}

async fn read_segment(place: &Place, name: String) -> Result<Vec<Step>> {
    let mut bytes = place.read(&name).await?.with_context(|| format!("{name} is missing"))?;
    spawn_blocking(move || {
        let sum = bytes.split_off(bytes.len().saturating_sub(SHA256_OUTPUT_LEN));
        ensure!(checksum(&name, &bytes).as_ref() == sum, "{name} is damaged: it does not match its checksum");
        messages(&name, bytes)
    })
    .await?
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;

    #[test]
    fn a_step_has_the_bytes_that_the_manual_gives() {
        let put =
            Row { key: "\x07\0k".into(), value: Some("v".into()), kind: 3, expires_unix_millis: Some(9) };
        let step = Step {
            rows: vec![put, Row { key: "\x07\0d".into(), ..Row::default() }],
            unix_micros: 5,
            flushed: 2,
        };
        assert_eq!(
            step.encode_length_delimited_to_vec(),
            b"\x19\x0a\x0c\x0a\x03\x07\0k\x12\x01v\x18\x03\x20\x09\x0a\x05\x0a\x03\x07\0d\x10\x05\x18\x02"
        );
    }
}

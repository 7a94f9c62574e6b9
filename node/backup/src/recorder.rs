//! Writes the change feed into the log of a backup.

use std::time::SystemTime;

use anyhow::Result;
use gmu_client::backup::{Feed, Rows};
use gmu_proto::backup::Step;
use prost::Message;

use crate::Place;
use crate::format::FILE_BYTES;
use crate::log::{Log, Run, checksum, micros_of, segment_name, time_of};
use crate::uploads::Uploads;

pub struct Recorder {
    feed: Feed,
    uploads: Uploads,
    /// It also counts the steps that wait below, so only [`Self::settle`] may give it out.
    log: Log,
    unwritten: Vec<u8>,
}

impl Recorder {
    /// One that goes on where a log ends.
    pub fn new(rows: &Rows, place: &Place, mut log: Log, run: u32) -> Self {
        log.runs.retain(|run| run.segments > 0);
        log.runs.push(Run { id: run, segments: 0 });
        Self {
            feed: rows.follow(log.cursor.clone()),
            uploads: Uploads::new(place, run),
            log,
            unwritten: Vec::new(),
        }
    }

    pub fn cursor(&self) -> &str {
        &self.log.cursor
    }

    pub fn until(&self) -> SystemTime {
        self.log.until
    }

    pub fn changes(&self) -> u64 {
        self.log.changes
    }

    /// Takes what the feed has next. That comes several times a second, even if nothing changes.
    pub async fn record(&mut self) -> Result<()> {
        let ((steps, cut), mut rows) = (self.feed.next_steps().await?, Vec::new());
        for step in steps {
            rows.extend(step.rows);
            if step.unix_micros != 0 {
                self.log.changes += rows.iter().filter(|row| row.database().is_some()).count() as u64;
                self.log.changes += u64::from(step.flushed != 0);
                // The nodes' clocks differ, and a restore needs times that never fall.
                self.log.until = self.log.until.max(time_of(step.unix_micros));
                let whole =
                    Step { rows: std::mem::take(&mut rows), unix_micros: micros_of(self.log.until), ..step };
                whole.encode_length_delimited(&mut self.unwritten)?;
            }
        }
        (self.log.cursor, self.log.until) = (cut.cursor, self.log.until.max(time_of(cut.unix_micros)));
        if self.unwritten.len() >= FILE_BYTES { self.write_segment().await } else { Ok(()) }
    }

    /// Writes all that it has taken.
    pub async fn settle(&mut self) -> Result<Log> {
        if !self.unwritten.is_empty() {
            self.write_segment().await?;
        }
        self.uploads.settle().await.map(|()| self.log.clone())
    }

    pub async fn undo(self) {
        self.uploads.undo().await;
    }

    async fn write_segment(&mut self) -> Result<()> {
        let (run, mut bytes) =
            (self.log.runs.last_mut().expect("its own is the last"), std::mem::take(&mut self.unwritten));
        let name = segment_name(run.id, run.segments);
        bytes.extend_from_slice(checksum(&name, &bytes).as_ref());
        (run.segments, self.log.bytes) = (run.segments + 1, self.log.bytes + bytes.len() as u64);
        self.uploads.add(name, bytes).await
    }
}

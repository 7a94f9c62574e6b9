//! Loads a backup into an empty cluster.

use std::collections::BTreeMap;
use std::pin::pin;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use gmu_client::backup::Rows;
use gmu_client::{Client, Conditional};
use gmu_proto::backup::{RESTORING, Row};
use humantime::format_rfc3339_millis;

use crate::checking::check;
use crate::databases::databases_in_use;
use crate::format::{Part, Summary, sha256};
use crate::log::{Flushes, Log, cut_after, micros_of, time_of};
use crate::mark::{Progress, RestoreMark};
use crate::series::{StoredBackup, choose};
use crate::{IN_FLIGHT, Place, Report, first_format};

const BATCH_ROWS: usize = 2000;
const BATCH_BYTES: usize = 512 << 10;
/// For each of the parts that are being stored.
const BATCHES_AT_ONCE: usize = 3;
/// This much of the log is stored together, and of each key in it only the last value.
const REPLAY_BYTES: usize = 64 << 20;

struct Restore<'a> {
    rows: Rows,
    stored: &'a StoredBackup,
    sum: String,
    flushes: Flushes,
    report: Report<'a>,
}

/// Restores the state at a time, or the latest. It writes nothing unless all that it needs is sound, and gives none if
/// the cluster has keys of its own.
pub async fn restore(
    client: &Client,
    place: &str,
    at: Option<SystemTime>,
    report: Report<'_>,
) -> Result<Option<Summary>> {
    let begun = RestoreMark::read(client).await?;
    if begun.is_none() && has_keys(client).await? {
        return Ok(None);
    }
    let named = Place::open(place, false)?;
    // A series may have grown since.
    let member = begun.as_ref().and_then(|mark| mark.place.strip_prefix(&format!("{named}/")));
    let stored = &match member {
        Some(member) => choose(&named.inner(member), None).await,
        None => choose(&named, at).await,
    }
    .context("nothing was restored")?;
    let (sum, flushes) = (sha256(&stored.contents.encode()?), Flushes::default());
    let mut restore = Restore { rows: Rows(client.clone()), stored, sum, flushes, report };
    let progress = restore.progress_of(begun.as_ref(), at)?;
    let checked = check(stored, time_of(progress.unix_micros), progress.parts, report);
    let summary;
    (summary, restore.flushes) = checked.await.context("nothing was restored")?;
    if stored.log().is_some() {
        restore
            .rows
            .load(Vec::new(), 0)
            .await
            .context("this backup has format 2, and nothing was restored")?;
    }
    // Checking may have taken long.
    if begun.is_none() && has_keys(client).await? {
        return Ok(None);
    }
    restore.run(progress).await.context("the restore has stopped; run it again to finish it")?;
    Ok(Some(summary))
}

async fn has_keys(client: &Client) -> Result<bool> {
    Ok(!databases_in_use(client).await?.is_empty())
}

impl Restore<'_> {
    fn progress_of(&self, begun: Option<&RestoreMark>, at: Option<SystemTime>) -> Result<Progress> {
        let unix_micros = micros_of(at.unwrap_or(self.stored.until()));
        let fresh = Progress { unix_micros, salt: fastrand::u64(..), parts: 0, segments: 0 };
        let Some(RestoreMark { sum, place, progress }) = begun else { return Ok(fresh) };
        let progress = progress.unwrap_or(fresh);
        ensure!(
            *sum == self.sum && (at.is_none() || progress.unix_micros == unix_micros),
            "the restore of {place} as of {} has not finished; finish that one, or use a new cluster",
            format_rfc3339_millis(time_of(progress.unix_micros))
        );
        Ok(progress)
    }

    async fn run(&self, mut progress: Progress) -> Result<()> {
        self.note(progress).await?;
        let (all, salt) = (&self.stored.contents.parts, progress.salt);
        let rest = stream::iter(all.iter().skip(progress.parts));
        let mut parts = rest.map(|part| self.store_part(part, salt)).buffered(IN_FLIGHT);
        while parts.try_next().await?.is_some() {
            progress.parts += 1;
            self.note(progress).await?;
            (self.report)(format!("stored {} of {} parts", progress.parts, all.len()));
        }
        if let Some(log) = self.stored.log() {
            self.replay(log, progress).await?;
        }
        Ok(self.rows.0.delete(RESTORING).await?)
    }

    async fn note(&self, progress: Progress) -> Result<()> {
        let place = self.stored.place.to_string();
        RestoreMark { sum: self.sum.clone(), place, progress: Some(progress) }.write(&self.rows.0).await
    }

    async fn store_part(&self, part: &Part, salt: u64) -> Result<()> {
        if self.stored.log().is_some() {
            let mut rows: Vec<Row> = part.read(&self.stored.place).await?;
            rows.retain(|row| self.flushes.spare(row, None));
            return self.store(rows, salt, BATCHES_AT_ONCE).await;
        }
        let rows = part.read::<first_format::Row>(&self.stored.place).await?;
        let batches = stream::iter(batches(rows, |row| row.key.len() + row.value.len()));
        let writes = batches
            .map(|rows| self.rows.0.run(Conditional::new().then(rows.iter().map(first_format::Row::put))));
        Ok(writes.buffer_unordered(BATCHES_AT_ONCE).try_for_each(async |_| Ok(())).await?)
    }

    /// No two of the rows may have the same key, since they are stored in any order.
    async fn store(&self, rows: Vec<Row>, salt: u64, at_once: usize) -> Result<()> {
        let writes = stream::iter(batches(rows, Row::bytes)).map(|batch| self.rows.load(batch, salt));
        Ok(writes.buffer_unordered(at_once).try_collect().await?)
    }

    async fn replay(&self, log: &Log, mut progress: Progress) -> Result<()> {
        let (mut segments, mut has_ended) = (pin!(log.read(&self.stored.place, progress.segments)), false);
        while !has_ended {
            let (mut latest, mut bytes, mut reached) = (BTreeMap::new(), 0, None);
            while !has_ended && bytes < REPLAY_BYTES {
                let Some(mut steps) = segments.try_next().await? else {
                    has_ended = true;
                    break;
                };
                has_ended = cut_after(&mut steps, progress.unix_micros);
                for (place, step) in steps.iter_mut().enumerate() {
                    step.rows.retain(|row| self.flushes.spare(row, Some((progress.segments, place))));
                }
                // The segment in which it ends stays to be read again, so that no later one is.
                progress.segments += usize::from(!has_ended);
                reached = steps.last().map(|step| time_of(step.unix_micros)).or(reached);
                for row in steps.into_iter().flat_map(|step| step.rows) {
                    bytes += row.bytes();
                    latest.insert(row.key.clone(), row);
                }
            }
            let rows = latest.into_values().filter(|row| !row.is_mark_of_restore());
            self.store(rows.collect(), progress.salt, IN_FLIGHT * BATCHES_AT_ONCE).await?;
            self.note(progress).await?;
            reached.inspect(|&time| {
                (self.report)(format!("replayed the changes up to {}", format_rfc3339_millis(time)))
            });
        }
        Ok(())
    }
}

fn batches<R>(rows: Vec<R>, size: fn(&R) -> usize) -> impl Iterator<Item = Vec<R>> {
    let mut rows = rows.into_iter();
    std::iter::from_fn(move || {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while batch.len() < BATCH_ROWS
            && bytes < BATCH_BYTES
            && let Some(row) = rows.next()
        {
            bytes += size(batch.push_mut(row));
        }
        (!batch.is_empty()).then_some(batch)
    })
}

//! Reads a backup, and checks every checksum.

use std::pin::pin;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use gmu_proto::backup::Row;

use crate::format::{Part, Summary};
use crate::log::{Flushes, cut_after, micros_of};
use crate::series::{StoredBackup, choose, unusable};
use crate::{IN_FLIGHT, Place, Report, first_format};

/// Checks all that a restore to that time, or to the latest, would read.
pub async fn verify(place: &str, at: Option<SystemTime>, report: Report<'_>) -> Result<Summary> {
    let stored = choose(&Place::open(place, false)?, at).await?;
    check(&stored, at.unwrap_or(stored.until()), 0, report).await.map(|(summary, _)| summary)
}

/// Leaves out the first `skipped` parts, and describes what a restore to that time gives.
pub async fn check(
    stored: &StoredBackup,
    at: SystemTime,
    skipped: usize,
    report: Report<'_>,
) -> Result<(Summary, Flushes)> {
    let work = async {
        let (all, mut count) = (&stored.contents.parts, skipped);
        let mut parts =
            stream::iter(all.iter().skip(skipped)).map(|part| check_part(stored, part)).buffered(IN_FLIGHT);
        while parts.try_next().await?.is_some() {
            count += 1;
            report(format!("checked {count} of {} parts", all.len()));
        }
        let (changes, flushes) = check_log(stored, at, report).await?;
        anyhow::Ok((
            Summary { taken: at.min(stored.until()), until: None, changes, ..stored.summary() },
            flushes,
        ))
    };
    work.await.with_context(|| unusable(&stored.place))
}

async fn check_part(stored: &StoredBackup, part: &Part) -> Result<()> {
    match stored.log() {
        Some(_) => part.read::<Row>(&stored.place).await.map(drop),
        None => part.read(&stored.place).await?.iter().try_for_each(first_format::Row::check),
    }
}

/// Counts the writes of users' keys, and finds the flushes.
async fn check_log(stored: &StoredBackup, at: SystemTime, report: Report<'_>) -> Result<(u64, Flushes)> {
    let Some(log) = stored.log() else { return Ok(Default::default()) };
    let (mut flushes, mut segment) = (Flushes::default(), 0);
    let (mut segments, mut changes, mut was_restoring) = (pin!(log.read(&stored.place, 0)), 0, false);
    while let Some(mut steps) = segments.try_next().await? {
        let is_last = cut_after(&mut steps, micros_of(at));
        steps.iter().enumerate().for_each(|(place, step)| flushes.note(step, (segment, place)));
        segment += 1;
        for row in steps.iter().flat_map(|step| &step.rows) {
            changes += u64::from(row.database().is_some());
            if row.is_mark_of_restore() {
                was_restoring = row.value.is_some();
            }
        }
        report(format!("checked {changes} changes"));
        if is_last {
            break;
        }
    }
    ensure!(!was_restoring, "at that time its cluster was itself being restored; choose another time");
    Ok((changes, flushes))
}

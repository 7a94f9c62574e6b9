//! Takes a backup of format 2: it copies the partitions at their own pace, and records the changes meanwhile.

use std::cell::Cell;

use anyhow::{Result, ensure};
use futures::future::try_join;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use gmu_client::backup::Rows;
use gmu_engine::{Cursor, Error};
use gmu_proto::backup::{CopyRequest, Row};
use prost::Message;

use crate::format::{Contents, FILE_BYTES, MANIFEST};
use crate::log::{Log, micros_of, time_of};
use crate::recorder::Recorder;
use crate::uploads::Uploads;
use crate::{Place, Report, mark};

const PARTITIONS_AT_ONCE: usize = 4;
/// Only a loss of changes on all the replicas of a partition makes it start again.
const MOST_STARTS: u32 = 10;

/// It gives the recorder too, which can go on from the end of the backup.
pub async fn take(rows: &Rows, place: &Place, report: Report<'_>) -> Result<(Contents, Recorder)> {
    for start in 1.. {
        let (run, position) = (fastrand::u32(..), rows.position().await?);
        let log = Log {
            runs: Vec::new(),
            cursor: position.cursor,
            until: time_of(position.unix_micros),
            changes: 0,
            bytes: 0,
        };
        let (mut uploads, mut recorder) = (Uploads::new(place, run), Recorder::new(rows, place, log, run));
        let failure = match attempt(rows, &mut uploads, &mut recorder, report).await {
            Ok(contents) => {
                return place.write(MANIFEST, contents.encode()?).await.map(|()| (contents, recorder));
            }
            Err(failure) => failure,
        };
        recorder.undo().await;
        uploads.undo().await;
        if start == MOST_STARTS || !has_code(&failure, &Error::CursorTooOld) {
            return Err(failure);
        }
        report(
            "starting again, since the nodes no longer have all the changes since the backup began"
                .to_owned(),
        );
    }
    unreachable!("the last start returns")
}

pub fn has_code(failure: &anyhow::Error, error: &Error) -> bool {
    failure.downcast_ref().is_some_and(|cause: &gmu_client::Error| cause.code() == error.code())
}

async fn attempt(
    rows: &Rows,
    uploads: &mut Uploads,
    recorder: &mut Recorder,
    report: Report<'_>,
) -> Result<Contents> {
    // It stands after every commit that the copy may have seen.
    let end = Cell::new(None::<Cursor>);
    let copying = async {
        copy(rows, uploads, report).await?;
        let position = rows.position().await?;
        end.set(Some(position.cursor.parse()?));
        anyhow::Ok(position.unix_micros)
    };
    let recording = async {
        loop {
            let cursor: Cursor = recorder.cursor().parse()?;
            if end.get().is_some_and(|end| cursor.has_reached(end)) {
                return recorder.settle().await;
            }
            recorder.record().await?;
        }
    };
    let (ended, log) = try_join(copying, recording).await?;
    // Times are printed in milliseconds, and a restore to the printed one must work.
    let taken = time_of(ended.max(micros_of(log.until)).next_multiple_of(1000));
    Ok(Contents { taken, parts: std::mem::take(&mut uploads.parts), log: Some(log) })
}

async fn copy(rows: &Rows, uploads: &mut Uploads, report: Report<'_>) -> Result<()> {
    let partitions = stream::iter(0..=u8::MAX).map(|partition| Box::pin(pieces(rows, partition)));
    let (mut pieces, mut part, mut keys, mut total) =
        (partitions.flatten_unordered(PARTITIONS_AT_ONCE), Vec::new(), 0, 0);
    while let Some(piece) = pieces.try_next().await? {
        for row in piece {
            ensure!(!row.is_mark_of_restore(), mark::unfinished());
            row.encode_length_delimited(&mut part)?;
            keys += u64::from(row.database().is_some());
        }
        report(format!("read {} keys", total + keys));
        if part.len() >= FILE_BYTES {
            total += keys;
            uploads.add_part(std::mem::take(&mut part), std::mem::take(&mut keys)).await?;
        }
    }
    if !part.is_empty() {
        uploads.add_part(part, keys).await?;
    }
    uploads.settle().await
}

/// Each call stands alone, so any node can answer the next.
fn pieces(rows: &Rows, partition: u8) -> impl Stream<Item = Result<Vec<Row>>> {
    let first = CopyRequest { partition: partition.into(), ..CopyRequest::default() };
    stream::try_unfold(Some(first), move |request| async move {
        let Some(request) = request else { return Ok(None) };
        let piece = rows.copy(&request).await?;
        let last = piece.rows.last().filter(|_| piece.has_more);
        let next = last.map(|last| CopyRequest { after: last.key.clone(), ..request });
        Ok(Some((piece.rows, next)))
    })
}

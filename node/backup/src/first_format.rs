//! Format 1: one snapshot of strings and hashes.
//!
//! A cluster of version 1 can give no other format, and release 0.1 reads no other.

use std::time::SystemTime;

use anyhow::{Result, ensure};
use bytes::Bytes;
use gmu_client::{Client, ErrorKind, Operation, Range};
use gmu_proto::backup::RESTORING;
use gmu_proto::v1::Type;
use prost::Message;

use crate::format::{Contents, FILE_BYTES, MANIFEST};
use crate::uploads::Uploads;
use crate::{Place, Report, RowRef, mark};

/// Scaling or a rolling upgrade changes the view many times in a row.
const MOST_STARTS: u32 = 100;

#[derive(Clone, Message)]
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

impl Row {
    pub fn check(&self) -> Result<()> {
        let is_known = Type::try_from(self.kind).is_ok_and(Type::is_of_first_release);
        ensure!(is_known, "a row has a type of value that this gmu lacks; use a newer gmu");
        Ok(())
    }

    pub fn put(&self) -> Operation {
        let Self { ref key, ref value, expires_unix_millis, .. } = *self;
        RowRef { key, value, kind: self.kind(), expires_unix_millis, more: false }.put()
    }
}

/// Streams one snapshot, and starts again if that breaks off.
pub async fn take(client: &Client, place: &Place, report: Report<'_>) -> Result<Contents> {
    for start in 1.. {
        let (taken, mut uploads) = (SystemTime::now(), Uploads::new(place, fastrand::u32(..)));
        let scan = client.scan_in_parts(Range::default()).await?;
        let Err(failure) = copy(scan, &mut uploads, report).await else {
            let contents = Contents { taken, parts: uploads.parts, log: None };
            return place.write(MANIFEST, contents.encode()?).await.map(|()| contents);
        };
        uploads.undo().await;
        if !may_start_again(start, &failure) {
            return Err(failure);
        }
        report(format!("starting again from a new snapshot ({failure})"));
    }
    unreachable!("the last start returns")
}

/// Whether the reading of a snapshot broke off for a passing cause, and has not started too often yet.
pub fn may_start_again(starts: u32, failure: &anyhow::Error) -> bool {
    let kind = failure.downcast_ref().map(gmu_client::Error::kind);
    starts < MOST_STARTS && matches!(kind, Some(ErrorKind::Aborted | ErrorKind::Unavailable))
}

async fn copy(mut scan: gmu_client::Scan, uploads: &mut Uploads, report: Report<'_>) -> Result<()> {
    let (mut part, mut keys, mut total) = (Vec::new(), 0, 0);
    while let Some(page) = scan.next_page().await? {
        (keys, total) = (keys + page.len() as u64, total + page.len());
        for (key, stored) in page {
            ensure!(key != RESTORING.as_bytes(), mark::unfinished());
            let (kind, expires_unix_millis) = (Type::from(stored.kind), stored.expires_unix_millis);
            ensure!(
                kind.is_of_first_release() && !stored.more,
                "the key \"{}\" holds a {}, and format 1 has only strings and hashes of up to 8 MiB",
                key.escape_ascii(),
                kind.name()
            );
            Row { key: key.into(), value: stored.value, kind: kind.into(), expires_unix_millis }
                .encode_length_delimited(&mut part)?;
        }
        if part.len() >= FILE_BYTES {
            uploads.add_part(std::mem::take(&mut part), std::mem::take(&mut keys)).await?;
        }
        report(format!("read {total} keys"));
    }
    if keys > 0 {
        uploads.add_part(part, keys).await?;
    }
    uploads.settle().await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_of_a_later_type_is_refused_and_not_taken_for_a_string() {
        let check = |kind| Row { kind, ..Row::default() }.check();
        assert!(check(1).is_ok());
        assert!(check(99).unwrap_err().to_string().ends_with("use a newer gmu"));
    }
}

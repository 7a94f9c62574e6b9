//! Takes a backup.

use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use gmu_client::{Client, ErrorKind, Scan};
use gmu_proto::v1::Type;
use prost::Message;
use tokio::task::JoinSet;

use crate::format::{Contents, MANIFEST, PART_PREFIX, Part, Row, Summary, sha256};
use crate::restore::MARK;
use crate::{IN_FLIGHT, Place, Report};

const PART_BYTES: usize = 8 << 20;
/// Scaling or a rolling upgrade changes the view many times in a row.
const MAX_STARTS: u32 = 100;

/// Streams one snapshot, and starts again if that breaks off. It never touches another backup.
pub async fn save(client: &Client, place: &Place, report: Report<'_>) -> Result<Summary> {
    ensure!(place.read(MANIFEST).await?.is_none(), "{place} holds a backup already; name another place");
    for start in 1.. {
        let mut upload = Upload { place, run: fastrand::u32(..), parts: Vec::new(), writes: JoinSet::new() };
        let (taken, scan) = (SystemTime::now(), client.scan("").await?);
        let Err(failure) = upload.all(scan, report).await else {
            let contents = Contents { taken, parts: upload.parts };
            return place.write(MANIFEST, contents.encode()?).await.map(|()| contents.summary(place));
        };
        upload.undo().await;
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
    starts < MAX_STARTS && matches!(kind, Some(ErrorKind::Aborted | ErrorKind::Unavailable))
}

struct Upload<'a> {
    place: &'a Place,
    /// In the names of its parts, so that two runs never write the same file.
    run: u32,
    parts: Vec<Part>,
    writes: JoinSet<Result<()>>,
}

impl Upload<'_> {
    async fn all(&mut self, mut scan: Scan, report: Report<'_>) -> Result<()> {
        let (mut part, mut keys, mut total) = (Vec::new(), 0, 0);
        while let Some(page) = scan.next_page().await? {
            for (key, stored) in page {
                ensure!(
                    key != MARK.as_bytes(),
                    "a restore into this cluster has not finished; finish it, or delete the key {MARK}"
                );
                let row = Row {
                    key: key.into(),
                    value: stored.value,
                    kind: Type::from(stored.kind).into(),
                    expires_unix_millis: stored.expires_unix_millis,
                };
                row.encode_length_delimited(&mut part)?;
                (keys, total) = (keys + 1, total + 1);
            }
            if part.len() >= PART_BYTES {
                self.add(std::mem::take(&mut part), std::mem::take(&mut keys)).await?;
            }
            report(format!("read {total} keys"));
        }
        if keys > 0 {
            self.add(part, keys).await?;
        }
        self.wait_until_at_most(0).await
    }

    async fn add(&mut self, bytes: Vec<u8>, keys: u64) -> Result<()> {
        self.wait_until_at_most(IN_FLIGHT - 1).await?;
        let (place, name) =
            (self.place.clone(), format!("{PART_PREFIX}{:08x}-{:06}", self.run, self.parts.len()));
        self.parts.push(Part { name: name.clone(), keys, bytes: bytes.len() as u64, sha256: sha256(&bytes) });
        self.writes.spawn(async move { place.write(&name, bytes).await });
        Ok(())
    }

    async fn wait_until_at_most(&mut self, in_flight: usize) -> Result<()> {
        while self.writes.len() > in_flight {
            self.writes.join_next().await.context("a write is in flight")???;
        }
        Ok(())
    }

    /// What it cannot delete does no harm, since no manifest lists it.
    async fn undo(self) {
        self.writes.join_all().await;
        for part in &self.parts {
            if self.place.delete(&part.name).await.is_err() {
                break;
            }
        }
    }
}

//! Files on their way to a place, a few at a time.

use anyhow::{Context, Result};
use tokio::task::{JoinSet, spawn_blocking};

use crate::format::{PART_PREFIX, Part, sha256};
use crate::log::SEGMENT_PREFIX;
use crate::{IN_FLIGHT, Place};

pub struct Uploads {
    pub place: Place,
    /// In the names of its files, so that two runs never write the same one.
    pub run: u32,
    pub parts: Vec<Part>,
    writes: JoinSet<Result<()>>,
}

impl Uploads {
    pub fn new(place: &Place, run: u32) -> Self {
        Self { place: place.clone(), run, parts: Vec::new(), writes: JoinSet::new() }
    }

    pub async fn add(&mut self, name: String, bytes: Vec<u8>) -> Result<()> {
        self.wait_until_at_most(IN_FLIGHT - 1).await?;
        let place = self.place.clone();
        self.writes.spawn(async move { place.write(&name, bytes).await });
        Ok(())
    }

    pub async fn add_part(&mut self, bytes: Vec<u8>, keys: u64) -> Result<()> {
        let name = format!("{PART_PREFIX}{:08x}-{:06}", self.run, self.parts.len());
        let (sha256, bytes) = spawn_blocking(move || (sha256(&bytes), bytes)).await?;
        self.parts.push(Part { name: name.clone(), keys, bytes: bytes.len() as u64, sha256 });
        self.add(name, bytes).await
    }

    /// Returns when all that was added has been written.
    pub async fn settle(&mut self) -> Result<()> {
        self.wait_until_at_most(0).await
    }

    /// Deletes the files of its run. What it cannot delete does no harm, since no manifest lists it.
    pub async fn undo(self) {
        self.writes.join_all().await;
        let own = [PART_PREFIX, SEGMENT_PREFIX].map(|prefix| format!("{prefix}{:08x}-", self.run));
        let (files, _) = self.place.list().await.unwrap_or_default();
        for file in files.iter().filter(|file| own.iter().any(|prefix| file.starts_with(prefix))) {
            if self.place.delete(file).await.is_err() {
                break;
            }
        }
    }

    async fn wait_until_at_most(&mut self, in_flight: usize) -> Result<()> {
        while self.writes.len() > in_flight {
            self.writes.join_next().await.context("a write is in flight")???;
        }
        Ok(())
    }
}

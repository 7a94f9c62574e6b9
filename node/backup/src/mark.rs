//! The key that is present while a restore is under way. It lets only that restore go on, from where it stopped.

use anyhow::Result;
use gmu_client::Client;
use gmu_proto::backup::RESTORING;
use serde::{Deserialize, Serialize};

/// Its value is the checksum, a space and the place, and then a line with the progress. Release 0.1 wrote no such line.
pub struct RestoreMark {
    /// Of the backup's manifest.
    pub sum: String,
    pub place: String,
    pub progress: Option<Progress>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Progress {
    /// The time that is being restored.
    pub unix_micros: u64,
    pub salt: u64,
    /// How many of the first parts are stored.
    pub parts: usize,
    /// How many of the first segments are replayed.
    pub segments: usize,
}

pub fn unfinished() -> String {
    format!("a restore into this cluster has not finished; finish it, or delete the key {RESTORING}")
}

impl RestoreMark {
    pub async fn read(client: &Client) -> Result<Option<Self>> {
        let Some(stored) = client.get(RESTORING).await? else { return Ok(None) };
        let text = String::from_utf8_lossy(&stored.value);
        let split =
            text.rsplit_once('\n').and_then(|(first, last)| Some((first, serde_json::from_str(last).ok()?)));
        let (first, progress) = split.unwrap_or((&text, None));
        Ok(first.split_once(' ').map(|(sum, place)| Self { sum: sum.into(), place: place.into(), progress }))
    }

    pub async fn write(&self, client: &Client) -> Result<()> {
        let Self { sum, place, progress } = self;
        client.put(RESTORING, format!("{sum} {place}\n{}", serde_json::to_string(progress)?)).await?;
        Ok(())
    }
}

//! Several backups in one place, each in a folder that is named for its time.

use std::time::SystemTime;

use anyhow::Result;

use crate::Place;
use crate::format::{MANIFEST, PART_PREFIX};

/// Where a digit stands in a name.
const SHAPE: &str = "00000000T000000.000Z";

/// The folder for a backup that starts now.
pub fn next(place: &Place) -> Place {
    place.inner(&humantime::format_rfc3339_millis(SystemTime::now()).to_string().replace(['-', ':'], ""))
}

/// The place itself if it holds a backup or a part of one, and else its newest finished one.
pub async fn newest(place: &Place) -> Result<Place> {
    if !place.list().await?.0.iter().any(|file| is_ours(file)) {
        for member in newest_first(place).await? {
            if member.read(MANIFEST).await?.is_some() {
                return Ok(member);
            }
        }
    }
    Ok(place.clone())
}

/// Deletes all that is older than the newest `keep` finished backups, and no file that a backup did not write.
pub async fn prune(place: &Place, keep: usize) -> Result<()> {
    let mut kept = 0;
    for member in newest_first(place).await? {
        let (mut files, _) = member.list().await?;
        if kept < keep {
            kept += usize::from(files.iter().any(|file| file == MANIFEST));
            continue;
        }
        // The manifest goes first, so that what is left at any moment counts as unfinished.
        files.sort();
        for file in files.iter().filter(|file| is_ours(file)) {
            member.delete(file).await?;
        }
    }
    Ok(())
}

fn is_ours(file: &str) -> bool {
    file == MANIFEST || file.starts_with(PART_PREFIX)
}

async fn newest_first(place: &Place) -> Result<Vec<Place>> {
    let (_, mut names) = place.list().await?;
    names.retain(|name| name.replace(|letter: char| letter.is_ascii_digit(), "0") == SHAPE);
    names.sort();
    Ok(names.iter().rev().map(|name| place.inner(name)).collect())
}

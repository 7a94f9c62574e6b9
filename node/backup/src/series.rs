//! Several backups in one place, each in a folder that is named for its time.

use std::time::SystemTime;

use anyhow::{Result, ensure};

use crate::Place;
use crate::format::{MANIFEST, PART_PREFIX};

/// Where a digit stands in a name.
const SHAPE: &str = "00000000T000000.000Z";

/// The folder for a backup that starts now.
pub async fn next(place: &Place) -> Result<Place> {
    ensure!(
        place.read(MANIFEST).await?.is_none(),
        "{place} is itself a backup, which a restore would take instead of later ones; name another place"
    );
    Ok(place.inner(&humantime::format_rfc3339_millis(SystemTime::now()).to_string().replace(['-', ':'], "")))
}

/// The place itself if it is a backup, and else its newest finished one, if it has any.
pub(crate) async fn newest(place: &Place) -> Result<Place> {
    for candidate in [place.clone()].into_iter().chain(newest_first(place).await?) {
        if candidate.read(MANIFEST).await?.is_some() {
            return Ok(candidate);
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
        for file in files.iter().filter(|file| *file == MANIFEST || file.starts_with(PART_PREFIX)) {
            member.delete(file).await?;
        }
    }
    Ok(())
}

async fn newest_first(place: &Place) -> Result<Vec<Place>> {
    let (_, mut names) = place.list().await?;
    names.retain(|name| name.replace(|letter: char| letter.is_ascii_digit(), "0") == SHAPE);
    names.sort();
    Ok(names.iter().rev().map(|name| place.inner(name)).collect())
}

//! Takes one backup, in the format that the cluster allows.

use anyhow::{Result, ensure};
use gmu_client::Client;
use gmu_client::backup::Rows;
use gmu_engine::{Database, Error};

use crate::databases::databases_in_use;
use crate::format::{MANIFEST, Summary};
use crate::{Place, Report, base, first_format};

/// Which format to write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    /// The newest that the cluster's version allows.
    Newest,
    /// The one that every release restores.
    First,
}

/// It never touches another backup.
pub async fn save(client: &Client, place: &Place, format: Format, report: Report<'_>) -> Result<Summary> {
    ensure!(place.read(MANIFEST).await?.is_none(), "{place} holds a backup already; name another place");
    let rows = Rows(client.clone());
    let contents = match format == Format::Newest && has_feed(&rows).await? {
        true => base::take(&rows, place, report).await?.0,
        false => {
            let other = databases_in_use(client).await?.iter().find(|&database| database != Database::FIRST);
            ensure!(
                other.is_none(),
                "format 1 holds only database 0, and database {} has keys",
                other.unwrap_or_default()
            );
            first_format::take(client, place, report).await?
        }
    };
    Ok(contents.summary(place, None))
}

async fn has_feed(rows: &Rows) -> Result<bool> {
    match rows.position().await {
        // A node of the first release does not know the call.
        Err(error) if [Error::NoFeed.code(), "wrong_endpoint"].contains(&error.code()) => Ok(false),
        position => Ok(position.map(|_| true)?),
    }
}

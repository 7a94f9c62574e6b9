//! Checks a backup, and loads it into an empty cluster.

use anyhow::{Context, Result, ensure};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use gmu_client::{Attributes, Client, Conditional, Operation};

use crate::format::{Contents, MANIFEST, Part, Row, Summary, sha256};
use crate::series::newest;
use crate::{IN_FLIGHT, Place, Report};

/// Present while a restore is under way. It has the backup's checksum and place, so that only that one goes on.
pub(crate) const MARK: &str = "gmu:restoring";
const BATCH_ROWS: usize = 1000;
const BATCH_BYTES: usize = 512 << 10;

/// Reads all of a backup, and checks every checksum.
pub async fn verify(place: &str, report: Report<'_>) -> Result<Summary> {
    let place = &newest(&Place::open(place, false)?).await?;
    Ok(checked(place, report).await?.summary(place))
}

/// Writes nothing unless the whole backup is sound. It gives none if the cluster has keys of its own.
pub async fn restore(client: &Client, place: &str, report: Report<'_>) -> Result<Option<Summary>> {
    let mark = client.get(MARK).await?.map(|mark| String::from_utf8_lossy(&mark.value).into_owned());
    let begun = mark.as_deref().and_then(|mark| mark.split_once(' '));
    if begun.is_none() && has_keys(client).await? {
        return Ok(None);
    }
    let named = Place::open(place, false)?;
    // A series may have grown since.
    let place = &match begun.and_then(|(_, from)| from.strip_prefix(&format!("{named}/"))) {
        Some(member) => named.inner(member),
        None => newest(&named).await?,
    };
    let contents = checked(place, report).await.context("nothing was restored")?;
    let (sum, summary) = (sha256(&contents.encode()?), contents.summary(place));
    match begun {
        Some((begun, from)) => ensure!(
            begun == sum,
            "the restore of {from} has not finished; finish that one, or use a new cluster"
        ),
        // Checking may have taken long.
        None if has_keys(client).await? => return Ok(None),
        None => drop(client.put(MARK, format!("{sum} {place}")).await?),
    }
    let (mut parts, mut stored) = (std::pin::pin!(rows(place, &contents)), 0);
    let unfinished = |stored| {
        format!("the restore stopped after {stored} of {} keys; run it again to finish it", summary.keys)
    };
    while let Some(rows) = parts.try_next().await.with_context(|| unfinished(stored))? {
        let writes = stream::iter(batches(&rows)).map(|batch| client.run(batch)).buffer_unordered(IN_FLIGHT);
        writes.try_for_each(async |_| Ok(())).await.with_context(|| unfinished(stored))?;
        stored += rows.len();
        report(format!("stored {stored} of {} keys", summary.keys));
    }
    client.delete(MARK).await.with_context(|| unfinished(stored))?;
    Ok(Some(summary))
}

async fn has_keys(client: &Client) -> Result<bool> {
    Ok(client.scan("").await?.next_page().await?.is_some())
}

async fn checked(place: &Place, report: Report<'_>) -> Result<Contents> {
    let check = async {
        let manifest = place
            .read(MANIFEST)
            .await?
            .with_context(|| format!("it has no {MANIFEST}, so it is unfinished or none at all"))?;
        let contents = Contents::decode(&manifest)?;
        let mut parts = Box::pin(rows(place, &contents).enumerate());
        while let Some((number, rows)) = parts.next().await {
            rows?;
            report(format!("checked {} of {} parts", number + 1, contents.parts.len()));
        }
        drop(parts);
        anyhow::Ok(contents)
    };
    check.await.with_context(|| format!("the backup in {place} is not usable"))
}

/// Each part's rows, checked.
fn rows(place: &Place, contents: &Contents) -> impl Stream<Item = Result<Vec<Row>>> {
    stream::iter(&contents.parts).map(|part| read(place, part)).buffered(IN_FLIGHT)
}

async fn read(place: &Place, part: &Part) -> Result<Vec<Row>> {
    part.rows(place.read(&part.name).await?.with_context(|| format!("{} is missing", part.name))?)
}

fn batches(rows: &[Row]) -> impl Iterator<Item = Conditional> {
    let mut rows = rows.iter();
    std::iter::from_fn(move || {
        let (mut puts, mut bytes) = (Vec::new(), 0);
        while puts.len() < BATCH_ROWS
            && bytes < BATCH_BYTES
            && let Some(row) = rows.next()
        {
            bytes += row.key.len() + row.value.len();
            let attributes =
                row.expires_unix_millis.map(Attributes::expires).unwrap_or_default().kind(row.kind().into());
            puts.push(Operation::put_with(&row.key, &row.value, attributes));
        }
        (!puts.is_empty()).then(|| Conditional::new().then(puts))
    })
}

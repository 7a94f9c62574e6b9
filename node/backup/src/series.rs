//! Several backups in one place, each in a folder that is named for its time.

use std::num::NonZeroUsize;
use std::pin::pin;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, bail, ensure};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use humantime::format_rfc3339_millis;

use crate::Place;
use crate::format::{Contents, MANIFEST, PART_PREFIX, Summary, read_sealed};
use crate::log::{HEAD, Log, SEGMENT_PREFIX, micros_of, time_of};

/// How many backups a status lists. They must fit the 4 KiB of a container's termination message.
pub const LISTED: usize = 20;
/// Where a digit stands in a name.
const SHAPE: &str = "00000000T000000.000Z";
const DELETES_AT_ONCE: usize = 16;

/// A finished backup.
pub(crate) struct StoredBackup {
    pub place: Place,
    pub contents: Contents,
    /// How far its log has grown since, if it is continuous.
    pub head: Option<Log>,
}

impl StoredBackup {
    /// None if it is unfinished, or none at all.
    pub async fn open(place: Place) -> Result<Option<Self>> {
        let read = async {
            let Some(contents) = read_sealed::<Contents>(&place, MANIFEST).await? else {
                return anyhow::Ok(None);
            };
            let head = if contents.log.is_some() { read_sealed(&place, HEAD).await? } else { None };
            Ok(Some(Self { place: place.clone(), contents, head }))
        };
        read.await.with_context(|| unusable(&place))
    }

    pub fn summary(&self) -> Summary {
        self.contents.summary(&self.place, self.head.as_ref())
    }

    pub fn log(&self) -> Option<&Log> {
        self.head.as_ref().or(self.contents.log.as_ref())
    }

    /// The latest time that it can be restored to.
    pub fn until(&self) -> SystemTime {
        self.summary().until.unwrap_or(self.contents.taken)
    }
}

pub(crate) fn unusable(place: &Place) -> String {
    format!("the backup in {place} is not usable")
}

/// The folder for a backup that starts now.
pub async fn next(place: &Place) -> Result<Place> {
    check_is_series(place).await?;
    Ok(place.inner(&name_at(SystemTime::now())))
}

fn name_at(time: SystemTime) -> String {
    format_rfc3339_millis(time).to_string().replace(['-', ':'], "")
}

pub(crate) async fn check_is_series(place: &Place) -> Result<()> {
    ensure!(
        place.read(MANIFEST).await?.is_none(),
        "{place} is itself a backup, which a restore would take instead of later ones; name another place"
    );
    Ok(())
}

/// The newest `most` finished backups in a place, newest first.
pub async fn list(place: &Place, most: usize) -> Result<Vec<Summary>> {
    finished(place).await?.take(most).map_ok(|stored| stored.summary()).try_collect().await
}

pub(crate) async fn newest(place: &Place) -> Result<Option<StoredBackup>> {
    pin!(finished(place).await?).try_next().await
}

/// The newest backup that can be restored to a time, or the newest of all.
pub(crate) async fn choose(place: &Place, at: Option<SystemTime>) -> Result<StoredBackup> {
    let (mut backups, mut windows) = (pin!(finished(place).await?), Vec::<(SystemTime, SystemTime)>::new());
    while let Some(stored) = backups.try_next().await? {
        let (from, until) = (stored.contents.taken, stored.until());
        // A status has whole seconds, and rounds the time of a backup up.
        let latest = until.max(time_of(micros_of(from).next_multiple_of(1_000_000)));
        match windows.last_mut() {
            _ if at.is_none_or(|at| (from..=latest).contains(&at)) => return Ok(stored),
            Some((later, _)) if *later <= until => *later = from,
            _ => windows.push((from, until)),
        }
    }
    let Some(at) = at.filter(|_| !windows.is_empty()) else {
        bail!("{}: it has no {MANIFEST}, so it is unfinished or none at all", unusable(place));
    };
    let words = windows.iter().take(LISTED).rev().map(|&(from, until)| match from == until {
        true => format!("at {}", format_rfc3339_millis(from)),
        false => format!("from {} to {}", format_rfc3339_millis(from), format_rfc3339_millis(until)),
    });
    let (at, words) = (format_rfc3339_millis(at), Vec::from_iter(words).join(", and "));
    bail!("the backups in {place} do not cover {at}; they can be restored to a time {words}")
}

/// Deletes all that is older than the newest `keep` finished backups, and no file that a backup did not write. It keeps
/// more if it takes more to reach back for `span`.
///
/// It deletes nothing if the newest has no keys. That cluster may have lost its data, and then the old backups are all
/// that is left.
pub async fn prune(
    place: &Place,
    keep: Option<NonZeroUsize>,
    span: Duration,
    newest_keys: u64,
) -> Result<()> {
    let (Some(keep), 1.., mut kept, mut reaches_back) = (keep, newest_keys, 0, false) else { return Ok(()) };
    let earliest =
        name_at(SystemTime::now().checked_sub(span).map_or(UNIX_EPOCH, |time| time.max(UNIX_EPOCH)));
    for name in names_newest_first(place).await? {
        let member = place.inner(&name);
        if kept < keep.get() || !reaches_back {
            let is_finished = member.read(MANIFEST).await?.is_some();
            kept += usize::from(is_finished);
            reaches_back |= is_finished && (span.is_zero() || name <= earliest);
            continue;
        }
        // The manifest goes first, so that what is left at any moment counts as unfinished.
        member.delete(MANIFEST).await?;
        let is_own = |file: &&String| {
            *file == HEAD || file.starts_with(PART_PREFIX) || file.starts_with(SEGMENT_PREFIX)
        };
        let (files, _) = member.list().await?;
        let deletes = stream::iter(files.iter().filter(is_own)).map(|file| member.delete(file));
        deletes.buffer_unordered(DELETES_AT_ONCE).try_collect::<()>().await?;
    }
    Ok(())
}

/// The place itself if it is a backup, and then those in it, newest first.
async fn finished(place: &Place) -> Result<impl Stream<Item = Result<StoredBackup>> + use<>> {
    let members = Vec::from_iter(names_newest_first(place).await?.iter().map(|name| place.inner(name)));
    let candidates = [place.clone()].into_iter().chain(members);
    Ok(stream::iter(candidates).then(StoredBackup::open).try_filter_map(async |stored| Ok(stored)))
}

async fn names_newest_first(place: &Place) -> Result<Vec<String>> {
    let (_, mut names) = place.list().await?;
    names.retain(|name| name.replace(|letter: char| letter.is_ascii_digit(), "0") == SHAPE);
    names.sort_by(|a, b| b.cmp(a));
    Ok(names)
}

//! A continuous backup: a series of backups, of which the newest has a log that goes on growing.
//!
//! The old log grows until the next base is whole, so the times that can be restored have no gap.

use std::cell::Cell;
use std::convert::Infallible;
use std::num::NonZeroUsize;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use futures::future::try_join;
use gmu_client::backup::Rows;
use gmu_client::{Client, ErrorKind};
use gmu_engine::Error;
use gmu_engine::limits::FEED_RETENTION;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::format::{Contents, FORMAT, Summary, seal};
use crate::log::HEAD;
use crate::recorder::Recorder;
use crate::series::{self, StoredBackup};
use crate::{Place, Report, base};

/// A change reaches the place this long after its commit at most, plus the time of two writes there.
const WRITE_EVERY: Duration = Duration::from_secs(2);
/// While nothing changes, only the time in the head moves on.
const WRITE_IDLY_EVERY: Duration = Duration::from_secs(4);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(2);
/// The nodes have dropped the changes by then anyway, and a new process reads its token and its authorities anew.
const GIVE_UP_AFTER: Duration = FEED_RETENTION;
const PAUSE_AFTER_FAILED_BASE: Duration = Duration::from_secs(60);

/// What [`follow`] does.
pub struct Continuous<'a> {
    /// Where the series is.
    pub place: &'a Place,
    /// How many of its backups to keep, if not all.
    pub keep: Option<NonZeroUsize>,
    /// How old a base gets before the next is taken.
    pub base_every: Duration,
    /// Is told the newest backups, each time that one grows.
    pub listing: &'a watch::Sender<Vec<Summary>>,
    /// Hears of each base, and of each failure that it outlasts.
    pub report: Report<'a>,
}

/// A backup whose log is growing.
struct Growing {
    place: Place,
    contents: Contents,
    recorder: Recorder,
}

/// Goes on with the newest backup in the place if it can. It ends only with a failure that is unlikely to pass.
pub async fn follow(client: &Client, series: Continuous<'_>) -> anyhow::Error {
    let (rows, worked_at, mut may_resume) = (Rows(client.clone()), Cell::new(None::<Instant>), true);
    loop {
        let Err(failure) = series.run(&rows, may_resume, &worked_at).await;
        let is_cut_off =
            [Error::CursorTooOld, Error::BadCursor].iter().any(|code| base::has_code(&failure, code));
        let kind = failure.downcast_ref().map(gmu_client::Error::kind);
        if is_cut_off && (may_resume || worked_at.get().is_some()) {
            (series.report)(
                "the cluster no longer has the changes since the last backup, so a new one begins".into(),
            );
        } else if worked_at.get().is_some_and(|at| at.elapsed() < GIVE_UP_AFTER)
            && !matches!(kind, Some(ErrorKind::Denied | ErrorKind::Invalid))
        {
            (series.report)(format!("{failure:#}; trying again"));
            sleep(PAUSE_AFTER_FAILURE).await;
        } else {
            return failure;
        }
        may_resume = !is_cut_off;
    }
}

impl Continuous<'_> {
    async fn run(
        &self,
        rows: &Rows,
        may_resume: bool,
        worked_at: &Cell<Option<Instant>>,
    ) -> Result<Infallible> {
        let resumed = if may_resume { self.resume(rows).await? } else { None };
        let mut growing = match resumed {
            Some(growing) => growing,
            None => self.begin(rows).await?,
        };
        loop {
            let (due, next_taken) = (growing.contents.taken + self.base_every, Cell::new(None));
            let keys = growing.contents.summary(&growing.place, None).keys;
            let upkeep = async {
                self.tidy(keys).await;
                sleep(due.duration_since(SystemTime::now()).unwrap_or_default()).await;
                loop {
                    match self.begin(rows).await {
                        Ok(next) => break Ok(next).inspect(|next| next_taken.set(Some(next.contents.taken))),
                        Err(failure) => (self.report)(format!("the next base has failed: {failure:#}")),
                    }
                    sleep(PAUSE_AFTER_FAILED_BASE).await;
                }
            };
            growing = try_join(self.grow(&mut growing, &next_taken, worked_at), upkeep).await?.1;
        }
    }

    async fn resume(&self, rows: &Rows) -> Result<Option<Growing>> {
        series::check_is_series(self.place).await?;
        let Some(StoredBackup { place, contents, head }) = series::newest(self.place).await? else {
            return Ok(None);
        };
        let Some(head) = head.or(contents.log.clone()) else { return Ok(None) };
        let recorder = Recorder::new(rows, &place, head, fastrand::u32(..));
        Ok(Some(Growing { place, contents, recorder }))
    }

    async fn begin(&self, rows: &Rows) -> Result<Growing> {
        let place = series::next(self.place).await?;
        let (contents, recorder) = base::take(rows, &place, &|_| {}).await?;
        let keys = contents.summary(&place, None).keys;
        (self.report)(format!("saved a base of {keys} key{}: {place}", if keys == 1 { "" } else { "s" }));
        Ok(Growing { place, contents, recorder })
    }

    /// Returns when its log has reached the time of the next base.
    async fn grow(
        &self,
        growing: &mut Growing,
        end: &Cell<Option<SystemTime>>,
        worked_at: &Cell<Option<Instant>>,
    ) -> Result<()> {
        let (Growing { place, contents, recorder }, mut written_at) = (growing, None::<Instant>);
        let mut written = recorder.changes();
        loop {
            recorder.record().await?;
            let has_ended = end.get().is_some_and(|end| recorder.until() >= end);
            let pause = if recorder.changes() != written { WRITE_EVERY } else { WRITE_IDLY_EVERY };
            if has_ended || written_at.is_none_or(|at| at.elapsed() >= pause) {
                written_at = Some(Instant::now());
                let head = recorder.settle().await?;
                place.write(HEAD, seal(FORMAT, &head)?).await?;
                worked_at.set(written_at);
                written = head.changes;
                self.listing.send_modify(|listing| show(listing, contents.summary(place, Some(&head))));
            }
            if has_ended {
                return Ok(());
            }
        }
    }

    /// A failure here must not stop the log.
    async fn tidy(&self, keys: u64) {
        let work = async {
            // Faults may cause several bases in a row, which must not push the earlier times out.
            let periods = self.keep.map_or(0, |keep| u32::try_from(keep.get() - 1).unwrap_or(u32::MAX));
            series::prune(self.place, self.keep, self.base_every.saturating_mul(periods), keys).await?;
            series::list(self.place, series::LISTED).await
        };
        match work.await {
            Ok(listing) => drop(self.listing.send_replace(listing)),
            Err(failure) => (self.report)(format!("old backups remain: {failure:#}")),
        }
    }
}

fn show(listing: &mut Vec<Summary>, latest: Summary) {
    listing.retain(|other| other.place != latest.place);
    listing.insert(0, latest);
    listing.truncate(series::LISTED);
}

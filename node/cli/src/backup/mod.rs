//! `gmu backup`, and what it shares with `gmu restore`.

mod restore;
mod status;

use std::cell::RefCell;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use gmu_backup::{Continuous, Format, Place, Summary};
use gmu_client::Client;
use humantime::format_rfc3339_millis;
use serde_json::json;
use tokio::sync::watch;

pub use self::restore::{Restore, restore};
use crate::exit::Exit;
use crate::interruption::interrupted;
use crate::output::{self, counted};
use crate::progress::Progress;
use crate::remote::Remote;

#[derive(clap::Args)]
pub struct Backup {
    /// Where to write. S3 takes its endpoint, region, credentials and authorities from the AWS_ variables
    #[arg(value_name = "FOLDER|s3://BUCKET/PREFIX")]
    place: String,
    /// Write into a new folder there, named for the time, and then delete all but the newest N
    #[arg(long, value_name = "N")]
    keep: Option<NonZeroUsize>,
    /// Go on saving every change until stopped, so that any moment can be restored
    #[arg(long)]
    follow: bool,
    /// With --follow, how often to copy all the keys into a new folder
    #[arg(long, value_name = "DURATION", default_value = "6h", value_parser = period, requires = "follow")]
    base_every: Duration,
    /// Write format 1, which release 0.1 can restore. It has only strings and hashes
    #[arg(long, conflicts_with = "follow")]
    first_format: bool,
    /// For the operator: a file that gets the list of backups at the end. An earlier release ignores the variable.
    #[arg(long, hide = true, env = "GMU_BACKUP_STATUS_FILE")]
    status_file: Option<PathBuf>,
    /// For the operator: with --follow, each connection to this address gets that list.
    #[arg(long, hide = true, requires = "follow")]
    status_address: Option<SocketAddr>,
    #[command(flatten)]
    pub remote: Remote,
}

fn period(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_secs(1)..=Duration::from_hours(366 * 24);
    humantime::parse_duration(text)
        .ok()
        .filter(|it| allowed.contains(it))
        .ok_or("give a time from 1s to a year, such as 6h")
}

pub async fn backup(args: &Backup) -> Result<Exit> {
    let (client, place) = (args.remote.connect_to_cluster().await?, Place::open(&args.place, true)?);
    if args.follow {
        return follow(args, &client, &place).await;
    }
    let own = if args.keep.is_some() { gmu_backup::next(&place).await? } else { place.clone() };
    let format = if args.first_format { Format::First } else { Format::Newest };
    let summary = gmu_backup::save(&client, &own, format, &reporter()).await?;
    let pruned = gmu_backup::prune(&place, args.keep, Duration::ZERO, summary.keys).await;
    pruned.with_context(|| format!("the backup in {own} is whole, but old ones remain"))?;
    if let Some(file) = &args.status_file
        && let Err(failure) = status::write(file, &place).await
    {
        output::note(format_args!("the backup is whole, but cannot be listed: {failure:#}"));
    }
    print("saved", &summary, args.remote.json)
}

/// It may stop at any point. The next run goes on from the last change that was written.
async fn follow(args: &Backup, client: &Client, place: &Place) -> Result<Exit> {
    let interrupted = interrupted()?;
    let (listing, report) = (&watch::Sender::default(), &output::note::<String>);
    if let Some(address) = args.status_address {
        status::serve(address, listing.subscribe())?;
    }
    let series = Continuous { place, keep: args.keep, base_every: args.base_every, listing, report };
    tokio::select! {
        failure = gmu_backup::follow(client, series) => return Err(failure),
        () = interrupted => {}
    }
    let newest = listing.borrow().first().cloned();
    print("saved", &newest.context("it was stopped before a backup was whole")?, args.remote.json)
}

/// Shows progress until it is dropped.
fn reporter() -> impl Fn(String) {
    let progress = RefCell::new(Progress::new());
    move |text| progress.borrow_mut().show(|| text)
}

fn print(done: &str, summary: &Summary, as_json: bool) -> Result<Exit> {
    let Summary { place, taken, until, keys, changes, .. } = summary;
    let changes = if *changes > 0 { format!(" and {}", counted(*changes, "change")) } else { String::new() };
    let (keys, taken) = (counted(*keys, "key"), format_rfc3339_millis(*taken));
    output::line(match until.map(format_rfc3339_millis) {
        _ if as_json => json!(summary).to_string(),
        Some(until) => format!("{done} {keys}{changes}, from {taken} to {until}: {place}"),
        None => format!("{done} {keys}{changes}, as of {taken}: {place}"),
    })?;
    Ok(Exit::Done)
}

//! `gmu backup` and `gmu restore`.

use std::num::NonZeroUsize;

use anyhow::{Context, Result, ensure};
use gmu_backup::{Place, Summary};
use serde_json::json;

use crate::{
    exit::Exit,
    output::{self, counted},
    progress::Progress,
    remote::Remote,
};

#[derive(clap::Args)]
pub struct Backup {
    /// Where to write. S3 takes its endpoint, region and credentials from the AWS_ variables
    #[arg(value_name = "FOLDER|s3://BUCKET/PREFIX")]
    place: String,
    /// Write into a new folder there, named for the time, and then delete all but the newest N
    #[arg(long, value_name = "N")]
    keep: Option<NonZeroUsize>,
    #[command(flatten)]
    pub remote: Remote,
}

#[derive(clap::Args)]
pub struct Restore {
    /// A backup, or the place of several, of which the newest is taken
    #[arg(value_name = "FOLDER|s3://BUCKET/PREFIX")]
    place: String,
    /// Only check the backup; no cluster is needed
    #[arg(long)]
    check: bool,
    /// Succeed without writing if the cluster has keys
    #[arg(long, conflicts_with = "check")]
    if_empty: bool,
    #[command(flatten)]
    pub remote: Remote,
}

pub async fn backup(args: &Backup) -> Result<Exit> {
    let (client, place, mut progress) =
        (args.remote.connect().await?, Place::open(&args.place, true)?, Progress::new());
    let own = if args.keep.is_some() { gmu_backup::next(&place).await? } else { place.clone() };
    let summary = gmu_backup::save(&client, &own, &mut |text| progress.show(|| text)).await?;
    drop(progress);
    // An empty cluster may be one that has lost its data, and then the old backups are all that is left.
    if let Some(keep) = args.keep.filter(|_| summary.keys > 0) {
        gmu_backup::prune(&place, keep.get())
            .await
            .with_context(|| format!("the backup in {own} is whole, but old ones remain"))?;
    }
    print("saved", &summary, args.remote.json)
}

pub async fn restore(args: &Restore) -> Result<Exit> {
    let (place, mut progress) = (&args.place, Progress::new());
    let report = &mut |text| progress.show(|| text);
    let (done, summary) = if args.check {
        ("checked", Some(gmu_backup::verify(place, report).await?))
    } else {
        ("restored", gmu_backup::restore(&args.remote.connect().await?, place, report).await?)
    };
    drop(progress);
    if let Some(summary) = summary {
        return print(done, &summary, args.remote.json);
    }
    ensure!(args.if_empty, "the cluster has keys, so nothing was restored; restore into a new cluster");
    output::line(if args.remote.json {
        json!({"keys": 0}).to_string()
    } else {
        "the cluster has keys, so nothing was restored".to_owned()
    })?;
    Ok(Exit::Done)
}

fn print(done: &str, summary: &Summary, as_json: bool) -> Result<Exit> {
    let (keys, taken) = (counted(summary.keys, "key"), humantime::format_rfc3339_seconds(summary.taken));
    output::line(if as_json {
        json!(summary).to_string()
    } else {
        format!("{done} {keys}, as of {taken}: {}", summary.place)
    })?;
    Ok(Exit::Done)
}

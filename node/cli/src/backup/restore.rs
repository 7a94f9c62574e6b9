//! `gmu restore`.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Result, ensure};
use gmu_backup::Place;
use serde_json::json;

use super::{print, reporter};
use crate::exit::Exit;
use crate::output;
use crate::remote::Remote;

#[derive(clap::Args)]
pub struct Restore {
    /// A backup, or the place of several, of which the newest is taken
    #[arg(value_name = "FOLDER|s3://BUCKET/PREFIX")]
    place: String,
    /// Restore the last consistent state before this time, such as 2026-12-24T10:00:00Z
    #[arg(long, value_name = "RFC3339-TIME", value_parser = time)]
    at: Option<SystemTime>,
    /// Only check the backup; no cluster is needed
    #[arg(long)]
    check: bool,
    /// Only list the backups in the place, and the times that they cover; no cluster is needed
    #[arg(long, conflicts_with_all = ["at", "check", "if_empty"])]
    list: bool,
    /// Succeed without writing if the cluster has keys
    #[arg(long, conflicts_with = "check")]
    if_empty: bool,
    #[command(flatten)]
    pub remote: Remote,
}

fn time(text: &str) -> Result<SystemTime, &'static str> {
    let time = text.parse::<jiff::Timestamp>().ok().map(SystemTime::from).filter(|&time| time >= UNIX_EPOCH);
    time.ok_or(
        "give a time since 1970 with its zone, such as 2026-12-24T10:00:00Z or 2026-12-24T11:00:00+01:00",
    )
}

pub async fn restore(args: &Restore) -> Result<Exit> {
    let (place, as_json) = (&args.place, args.remote.json);
    if args.list {
        let all = gmu_backup::list(&Place::open(place, false)?, usize::MAX).await?;
        ensure!(!all.is_empty(), "{place} has no finished backup");
        return all.iter().rev().try_fold(Exit::Done, |_, summary| print("has", summary, as_json));
    }
    let (done, summary) = if args.check {
        ("checked", Some(gmu_backup::verify(place, args.at, &reporter()).await?))
    } else {
        (
            "restored",
            gmu_backup::restore(&args.remote.connect_to_cluster().await?, place, args.at, &reporter())
                .await?,
        )
    };
    if let Some(summary) = summary {
        return print(done, &summary, as_json);
    }
    ensure!(args.if_empty, "the cluster has keys, so nothing was restored; restore into a new cluster");
    output::line(if as_json {
        json!({"keys": 0}).to_string()
    } else {
        "the cluster has keys, so nothing was restored".to_owned()
    })?;
    Ok(Exit::Done)
}

//! `gmu dev`: a cluster of child processes on loopback. It does the operator's job, through files.

mod banner;
mod folder;
mod load;
mod ports;
mod process;
mod scale;
mod settings;
mod supervisor;

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result};
use tokio::time::sleep;

use self::{folder::Folder, settings::Flags, supervisor::Supervisor};
use crate::{exit::Exit, interruption::interrupted, progress::Progress};

const POLL_EVERY: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    /// Keep the cluster here, and resume it with its stored settings [default: a temporary folder]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Run transfers and cached reads on the keys under load/, to give the status page something to show
    #[arg(long)]
    load: bool,
    #[command(flatten)]
    flags: Flags,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Grow or shrink a running cluster, and wait until its data has moved
    Scale(scale::Args),
}

pub async fn run(args: &Args) -> Result<Exit> {
    if let Some(Command::Scale(args)) = &args.command {
        return scale::run(args).await;
    }
    // Before the start, so that a signal during it also stops the nodes in order.
    let interrupted = interrupted()?;
    let temporary;
    let folder = match &args.data_dir {
        Some(path) => Folder::at(path)?,
        None => {
            temporary =
                tempfile::TempDir::with_prefix("gmu-dev-").context("cannot make a temporary folder")?;
            Folder::at(temporary.path())?
        }
    };
    let _lock = folder.lock().await?;
    let mut supervisor = Supervisor::new(folder, &args.flags)?;
    let result = tokio::select! {
        () = interrupted => Ok(Exit::Done),
        result = supervise(&mut supervisor, args) => result,
    };
    supervisor.stop().await;
    result
}

async fn supervise(supervisor: &mut Supervisor, args: &Args) -> Result<Exit> {
    let mut progress = Progress::new();
    loop {
        supervisor.step()?;
        let Some(waiting) = process::first_not_ready(supervisor.wanted()).await else { break };
        progress.show(|| waiting);
        sleep(POLL_EVERY).await;
    }
    drop(progress);
    supervisor.mark_started();
    // The cluster is of use even if nobody reads about it.
    let _ = banner::print(supervisor, args.data_dir.is_none());
    let _load = args.load.then(|| load::start(&supervisor.wanted()));
    loop {
        sleep(POLL_EVERY).await;
        supervisor.step()?;
    }
}

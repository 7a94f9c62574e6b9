//! `gmu dev scale`: changes the wish of a running `gmu dev`, and watches it come true.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use gmu_intent::{Intent, Role, Summary};
use tokio::time::sleep;

use super::{
    POLL_EVERY,
    folder::{CLUSTER, Folder, INTENT, SETTINGS, WISH},
    process::{Cluster, first_not_ready, name_of},
    settings::Settings,
};
use crate::{
    exit::Exit,
    output::{self, counted},
    progress::Progress,
};

#[derive(clap::Args)]
pub struct Args {
    /// How many nodes to run
    #[arg(value_name = "N")]
    nodes: usize,
    /// The folder of the running gmu dev
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
}

pub async fn run(&Args { nodes, ref data_dir }: &Args) -> Result<Exit> {
    let folder = Folder::at(data_dir)?;
    ensure!(
        folder.is_locked(),
        "no gmu dev is running in {}; start it with --nodes {nodes}",
        data_dir.display()
    );
    let settings: Settings = folder.read(SETTINGS)?.context("gmu dev is still starting; try again")?;
    settings.check_nodes(nodes)?;
    folder.write(WISH, &nodes)?;

    let mut progress = Progress::new();
    while let Some(waiting) = waiting_for(&folder, nodes).await? {
        progress.show(|| waiting);
        sleep(POLL_EVERY).await;
        ensure!(folder.is_locked(), "gmu dev has stopped; it goes on scaling when it is started again");
        ensure!(
            folder.read(WISH)? == Some(nodes),
            "gmu dev could not add the nodes, or was asked for another number meanwhile; its output says which"
        );
    }
    drop(progress);
    output::line(format_args!("the cluster has {}", counted(nodes as u64, "node")))?;
    Ok(Exit::Done)
}

async fn waiting_for(folder: &Folder, nodes: usize) -> Result<Option<String>> {
    let intent: Option<Intent> = folder.read(INTENT)?;
    let (Some(intent), Some(summary)) = (intent, folder.summary()) else {
        return Ok(Some("waiting for the first view".to_owned()));
    };
    let cluster: Cluster = folder.read(CLUSTER)?.unwrap_or_default();
    Ok(match unsettled(&intent, &summary, nodes) {
        None if cluster.nodes.iter().filter(|node| node.role == Role::Storage).count() != nodes => {
            Some("waiting for gmu dev".to_owned())
        }
        None => first_not_ready(cluster.nodes).await,
        waiting => waiting,
    })
}

fn unsettled(intent: &Intent, summary: &Summary, nodes: usize) -> Option<String> {
    let members = intent.members.iter().map(|member| (member.name.clone(), member.draining));
    let is_as_wished = members.eq((0..nodes).map(|ordinal| (name_of(ordinal), false)));
    let Summary { moving, under_replicated, .. } = *summary;
    let held = || {
        let members = summary.members.iter();
        let held = members
            .map(|member| format!("{} {}/{}", member.name, member.partitions, member.target_partitions));
        held.collect::<Vec<_>>().join(", ")
    };
    let is_placed = summary.members.iter().all(|member| member.partitions == member.target_partitions);
    if moving > 0 || under_replicated > 0 || !is_placed {
        Some(format!("moving partitions, {moving} to go: {}", held()))
    } else if !is_as_wished || summary.revision != intent.revision {
        Some("waiting for nodes to join or leave".to_owned())
    } else {
        None
    }
}

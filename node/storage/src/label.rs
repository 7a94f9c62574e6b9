//! `identity.json`, which says whose a data folder is and what format it has.
//!
//! A folder's format is the highest cluster version that anything in it may be written in. The label is raised before
//! the first such byte, so that an earlier release refuses the folder instead of taking it for damaged.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use gmu_intent::ClusterVersion;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{LoadError, replace_file};

/// The node that a folder is for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Owner {
    /// The cluster's name.
    pub cluster: String,
    /// The node's name.
    pub node: String,
}

#[derive(Serialize, Deserialize)]
struct Contents<O> {
    format: ClusterVersion,
    #[serde(flatten)]
    owner: O,
}

/// The open `identity.json` of a folder.
pub struct Label {
    path: PathBuf,
    owner: Owner,
    format: Mutex<ClusterVersion>,
}

impl Label {
    /// Refuses the folder of another node or of a later release. A new folder has the first format.
    pub fn open(folder: &Path, owner: &Owner) -> anyhow::Result<Self> {
        let path = folder.join("identity.json");
        let format = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                write(&path, ClusterVersion::FIRST, owner).map(|()| ClusterVersion::FIRST)?
            }
            text => check(&text?, owner)?,
        };
        Ok(Self { path, owner: owner.clone(), format: Mutex::new(format) })
    }

    /// The folder's present format.
    pub fn format(&self) -> ClusterVersion {
        *self.format.lock()
    }

    /// Returns when the disk has this format or a later one.
    pub fn raise(&self, to: ClusterVersion) -> io::Result<()> {
        let mut format = self.format.lock();
        if to > *format {
            write(&self.path, to, &self.owner)?;
            *format = to;
            tracing::info!(format = to.0, "the data folder has a new format, which earlier releases refuse");
        }
        Ok(())
    }
}

fn write(path: &Path, format: ClusterVersion, owner: &Owner) -> io::Result<()> {
    replace_file(path, &serde_json::to_vec_pretty(&Contents { format, owner })?)
}

fn check(text: &[u8], ours: &Owner) -> anyhow::Result<ClusterVersion> {
    let damaged = "its identity.json is damaged; delete that file if the folder is this node's";
    let Contents::<serde_json::Value> { format, owner } = serde_json::from_slice(text).context(damaged)?;
    ensure!(format <= ClusterVersion::NEWEST, LoadError::TooNew(format));
    let Owner { cluster, node } = serde_json::from_value(owner).context(damaged)?;
    ensure!(
        (&cluster, &node) == (&ours.cluster, &ours.node),
        "it belongs to node {node:?} of cluster {cluster:?}, and this is node {:?} of cluster {:?}; give this \
         node its own folder or an empty one",
        ours.node,
        ours.cluster
    );
    Ok(format)
}

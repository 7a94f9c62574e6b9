//! The node's disk. It is written all the time and read only at the start.

mod folder;
mod format;
mod recover;
mod space;
#[cfg(test)]
mod tests;
mod writer;

use std::path::Path;

use anyhow::Context;
use fjall::{Database, Keyspace};
use gmu_engine::node::Recovered;

use self::folder::Folder;
pub use self::folder::{Owner, replace_file};
use self::format::State;
use self::recover::{LoadError, Loaded, load};
pub use self::writer::Writes;
use gmu_subscription::clock;

/// An open data folder.
pub struct Disk {
    entries: Keyspace,
    database: Database,
    folder: Folder,
    state: State,
    /// The kernel's present boot.
    boot: String,
    complete: bool,
}

/// Locks a data folder and loads it. A damaged store is set aside, and the node starts as a new incarnation.
pub fn open(path: &Path, owner: &Owner) -> anyhow::Result<(Recovered, Disk)> {
    // Where boots cannot be told apart, every start counts as a new one.
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id")
        .unwrap_or_else(|_| clock::random_id().to_string());
    open_in_boot(path, owner, boot).with_context(|| format!("cannot use the data folder {}", path.display()))
}

fn open_in_boot(path: &Path, owner: &Owner, boot: String) -> anyhow::Result<(Recovered, Disk)> {
    let folder = Folder::claim(path, owner)?;
    let Loaded { database, entries, state, recovered } = match load(&folder, &boot) {
        Err(LoadError::Damaged(cause)) => {
            let aside = folder.set_store_aside(clock::unix_micros())?;
            tracing::error!(cause, kept_in = %aside.display(), "the store is damaged; starting empty, to refill from replicas");
            load(&folder, &boot)?
        }
        loaded => loaded?,
    };
    if !recovered.complete {
        tracing::warn!(
            "the machine stopped while writes were unsynced; any complete replica will be preferred"
        );
    }
    let complete = recovered.complete;
    Ok((recovered, Disk { entries, database, folder, state, boot, complete }))
}

//! The node's disk. It is written all the time and read only at the start.

mod folder;
mod format;
mod label;
mod recover;
mod space;
pub mod stored_view;
#[cfg(test)]
mod tests;
mod writer;

use std::path::Path;

use anyhow::Context;
use fjall::{Database, Keyspace};
use gmu_engine::node::Recovered;
use gmu_runtime::clock;

pub use self::folder::{Folder, Layout, replace_file};
use self::format::State;
pub use self::format::{DATA, decode_stored, encode_stored, key_entry};
pub use self::label::{Label, Owner};
pub use self::recover::{LoadError, MEMTABLE_BYTES, open_database};
use self::recover::{Loaded, load};
pub use self::space::note_fullness;
pub use self::writer::{Observer, Writer, Writes};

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
    let folder = Folder::claim(path, owner, Layout::Partitions)?;
    let Loaded { database, entries, state, recovered } =
        folder.load_or_set_aside(|folder| load(folder, &boot))?;
    if !recovered.complete {
        tracing::warn!(
            "the machine stopped while writes were unsynced; any complete replica will be preferred"
        );
    }
    let complete = recovered.complete;
    Ok((recovered, Disk { entries, database, folder, state, boot, complete }))
}

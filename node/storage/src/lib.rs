//! The node's disk. It is written all the time and read only at the start.

mod checkpoints;
mod contents;
mod disk;
mod error;
mod folder;
mod label;
pub mod log;
mod log_folder;
mod sorted;
mod space;
pub mod stored_view;
#[cfg(test)]
mod tests;
mod writer;

use std::path::Path;

use anyhow::Context;
use gmu_engine::node::Recovered;
use gmu_runtime::clock;

pub use self::contents::{Contents, Notes, State};
pub use self::disk::Disk;
pub use self::error::LoadError;
pub use self::folder::{Folder, Layout, replace_file};
pub use self::label::{Label, Owner};
pub use self::sorted::{DATA, MEMTABLE_BYTES, decode_stored, encode_stored, key_entry, open_database};
pub use self::space::note_fullness;
pub use self::writer::{Observer, Writer, Writes};

/// Locks a data folder and loads it. Damaged data is set aside, and the node starts as a new incarnation.
pub fn open(path: &Path, owner: &Owner) -> anyhow::Result<(Recovered, Disk)> {
    // Where boots cannot be told apart, every start counts as a new one.
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id")
        .unwrap_or_else(|_| clock::random_id().to_string());
    open_in_boot(path, owner, boot).with_context(|| format!("cannot use the data folder {}", path.display()))
}

fn open_in_boot(path: &Path, owner: &Owner, boot: String) -> anyhow::Result<(Recovered, Disk)> {
    let (recovered, disk) = Disk::open(Folder::claim(path, owner, Layout::Partitions)?, boot)?;
    if !recovered.complete {
        tracing::warn!(
            "the machine stopped while writes were unsynced; any complete replica will be preferred"
        );
    }
    Ok((recovered, disk))
}

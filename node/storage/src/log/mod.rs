//! The *log*, in which format 2 keeps everything. It knows no real file, so the simulator runs it too.
//!
//! Each group of changes is appended to a *segment*. Once most of the log is dead, a new segment begins, and a
//! *checkpoint* of the same number, or *generation*, copies the live keys from memory while commits go on. It then
//! replaces all earlier files. A start reads the newest checkpoint, and replays the segments from its generation on.
//!
//! **The rule:** a checkpoint is published only when the log is synced with every change that the checkpoint may hold.
//! Say a commit moves 30 from `alice` to `bob` while a checkpoint is being written:
//!
//! 1. The checkpoint copies `alice`, who has 100.
//! 2. The commit is applied in memory. The entry that says so is still on its way to the segment.
//! 3. The checkpoint copies `bob`, who has 30 by now. By itself it describes a state that never was.
//! 4. The segment is synced, and only then is the checkpoint published. Any replay now ends with 70 and 30.

mod checkpoint;
mod entry;
mod files;
mod frame;
#[cfg(test)]
mod fuzz;
mod replay;

use std::io;

use gmu_engine::node::{Change, Walk};

pub use self::checkpoint::Draft;
use self::entry::Entry;
pub use self::files::{File, Files};
use self::files::{Role, listing};
use self::frame::FrameWriter;
pub use self::replay::{End, newest_checkpoint, replay};
use crate::contents::{Notes, State};
use crate::error::LoadError;

/// A log that is open for writing.
pub struct Log<F: Files> {
    files: F,
    segment: FrameWriter<F::File>,
    /// As they are after the changes that have been added.
    notes: Notes,
}

impl<F: Files> Log<F> {
    /// Goes on at the end that a replay has found, with the notes that it has led to.
    pub fn resume(files: F, End { generation, length }: End, notes: Notes) -> io::Result<Self> {
        let mut file = files.open(&Role::Segment.name(generation))?;
        // A torn group may have whole ones after it, which must never come back. What stays may not be synced yet.
        file.truncate(length)?;
        file.sync()?;
        Ok(Self { files, segment: FrameWriter::new(file, generation, length), notes })
    }

    /// Its folder.
    pub fn files(&self) -> &F {
        &self.files
    }

    /// All that it holds besides keys.
    pub fn notes(&self) -> &Notes {
        &self.notes
    }

    /// Adds a change to the next group.
    pub fn add(&mut self, change: Change) -> Result<(), LoadError> {
        self.segment.add(&Entry::of(&change));
        self.notes.take(change, |_, _| {})
    }

    /// Writes the group, and gives its size. Its state must have the next number.
    pub fn write(&mut self, state: &State) -> io::Result<usize> {
        self.segment.add(&Entry::End(state.clone()));
        self.segment.write()
    }

    /// Returns when the disk itself has every group.
    pub fn sync(&mut self) -> io::Result<()> {
        self.segment.file.sync()
    }

    /// Begins a generation, right after the group with this state. `pages` goes through the node's memory.
    pub fn begin_checkpoint(&mut self, state: &State, pages: Walk) -> io::Result<Draft<F::File>> {
        assert_eq!(self.segment.gathered_bytes(), 0, "the notes are those of the last group");
        self.sync()?;
        let generation = self.segment.generation + 1;
        self.segment = FrameWriter::new(self.files.open(&Role::Segment.name(generation))?, generation, 0);
        Ok(Draft::new(self.files.open(&Role::Draft.name(generation))?, generation, state, &self.notes, pages))
    }
}

/// The size of all of a log's files.
pub fn size(files: &impl Files) -> io::Result<u64> {
    Ok(listing(files)?.iter().map(|&(.., bytes)| bytes).sum())
}

/// Deletes the files that the newest checkpoint has replaced, and all drafts. None may be in use.
pub fn remove_obsolete(files: &impl Files) -> io::Result<()> {
    let first_needed = newest_checkpoint(files)?.unwrap_or(0);
    let is_obsolete =
        |&(generation, role, _): &(u64, Role, u64)| generation < first_needed || role == Role::Draft;
    let mut obsolete = listing(files)?.into_iter().filter(is_obsolete);
    obsolete.try_for_each(|(generation, role, _)| files.remove(&role.name(generation)))
}

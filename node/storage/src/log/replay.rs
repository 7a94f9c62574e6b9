//! Reads a log back, and tells a crash's harmless traces from damage.

use std::io;

use super::entry::{Entry, Meaning};
use super::files::{Files, Role, listing};
use super::frame::FrameReader;
use crate::contents::{Contents, State};
use crate::error::LoadError;

/// Where the whole groups of a log end.
#[derive(Clone, Copy)]
pub struct End {
    pub(super) generation: u64,
    pub(super) length: u64,
}

impl End {
    /// That of a log which has no file yet.
    pub const OF_NEW_LOG: Self = Self { generation: 1, length: 0 };
}

/// The generation of the newest checkpoint.
pub fn newest_checkpoint(files: &impl Files) -> io::Result<Option<u64>> {
    Ok(listing(files)?.iter().rfind(|(_, role, _)| *role == Role::Checkpoint).map(|&(number, ..)| number))
}

/// Reads the newest checkpoint and the segments since. It changes no file, and gives None if the log has none.
///
/// If there is a checkpoint, the contents must be blank. Otherwise they are those from before the log began.
pub fn replay(files: &impl Files, contents: &mut Contents) -> Result<Option<End>, LoadError> {
    let checkpoint = newest_checkpoint(files)?;
    if let Some(generation) = checkpoint {
        read_checkpoint(files, generation, contents)?;
    }
    let (first, mut end) = (checkpoint.unwrap_or(End::OF_NEW_LOG.generation), None);
    let is_needed = |&(generation, role, _): &(u64, Role, u64)| role == Role::Segment && generation >= first;
    for (expected, (generation, ..)) in (first..).zip(listing(files)?.into_iter().filter(is_needed)) {
        if generation != expected {
            return Err(missing(expected));
        }
        end = Some(read_segment(files, generation, contents)?);
    }
    if checkpoint.is_some() && end.is_none() { Err(missing(first)) } else { Ok(end) }
}

fn read_checkpoint(files: &impl Files, generation: u64, contents: &mut Contents) -> Result<(), LoadError> {
    let name = Role::Checkpoint.name(generation);
    let mut frames = FrameReader::new(files.read(&name)?, generation);
    while let Some(mut entries) = frames.next()? {
        if let Some(state) = take_changes(&mut entries, contents)? {
            contents.state = state;
            return Ok(());
        }
    }
    Err(LoadError::Damaged(format!("the file {name} is damaged from byte {} on", frames.length)))
}

/// Stops at a group that is not whole. If any group follows in a later segment, its number shows the gap.
fn read_segment(files: &impl Files, generation: u64, contents: &mut Contents) -> Result<End, LoadError> {
    let name = Role::Segment.name(generation);
    let mut frames = FrameReader::new(files.read(&name)?, generation);
    let damaged = |what| Err(LoadError::Damaged(format!("the file {name} has {what}")));
    while let Some(mut entries) = frames.next()? {
        // A checkpoint's frame has the same kind of checksum, but is no group.
        let Some(state) = take_changes(&mut entries, contents)?.filter(|_| entries.is_empty()) else {
            return damaged("a frame that is not one group");
        };
        // Before the first group, the contents have no incarnation of their own.
        if state.disk != contents.state.disk && contents.state.sequence > 0 {
            return damaged("a group of another disk");
        } else if state.sequence != contents.state.sequence + 1 {
            return Err(LoadError::Damaged(format!("writes before {name} are missing")));
        }
        contents.state = state;
    }
    Ok(End { generation, length: frames.length })
}

/// Takes in the entries up to a state, and gives that state if there is one.
fn take_changes(entries: &mut &[u8], contents: &mut Contents) -> Result<Option<State>, LoadError> {
    while !entries.is_empty() {
        match Entry::read(entries)? {
            Meaning::Change(change) => contents.take(change)?,
            Meaning::End(state) => return Ok(Some(state)),
        }
    }
    Ok(None)
}

fn missing(generation: u64) -> LoadError {
    LoadError::Damaged(format!("the file {} is missing", Role::Segment.name(generation)))
}

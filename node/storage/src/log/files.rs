//! The few things that the log asks of a file system.

use std::io::{self, Read};

/// The folder of a log: a real one, or the simulator's. A change of its names is durable when the call returns.
pub trait Files {
    /// A file that is open for writing.
    type File: File;

    /// The name and the size of each file.
    fn list(&self) -> io::Result<Vec<(String, u64)>>;
    /// Reads a file from its start.
    fn read(&self, name: &str) -> io::Result<impl Read>;
    /// Opens a file for writing, and creates it if it is missing.
    fn open(&self, name: &str) -> io::Result<Self::File>;
    /// Gives a file another name, in one step.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Deletes a file. This one change need not be durable.
    fn remove(&self, name: &str) -> io::Result<()>;
}

/// A power cut may take any part of what has been written since the last sync.
pub trait File {
    /// Writes all the bytes, the first of them at `offset`.
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Drops what lies beyond `length`.
    fn truncate(&mut self, length: u64) -> io::Result<()>;
    /// Returns when the disk itself has all that was written.
    fn sync(&mut self) -> io::Result<()>;
}

/// What a file is for. Its name is a generation's number and one of these endings.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Segment,
    Checkpoint,
    /// A checkpoint that is not published yet.
    Draft,
}

impl Role {
    fn ending(self) -> &'static str {
        match self {
            Self::Segment => "log",
            Self::Checkpoint => "checkpoint",
            Self::Draft => "draft",
        }
    }

    pub fn name(self, generation: u64) -> String {
        format!("{generation:010}.{}", self.ending())
    }

    /// None for a file that is not the log's.
    fn parse(name: &str) -> Option<(u64, Self)> {
        let generation = name.split_once('.')?.0.parse().ok()?;
        let mut roles = [Self::Segment, Self::Checkpoint, Self::Draft].into_iter();
        Some((generation, roles.find(|role| role.name(generation) == name)?))
    }
}

/// The generation, the role and the size of each of the log's files, oldest first.
pub(super) fn listing(files: &impl Files) -> io::Result<Vec<(u64, Role, u64)>> {
    let parse = |(name, bytes): (String, u64)| Role::parse(&name).map(|(number, role)| (number, role, bytes));
    let mut listing = Vec::from_iter(files.list()?.into_iter().filter_map(parse));
    listing.sort_unstable_by_key(|&(generation, ..)| generation);
    Ok(listing)
}

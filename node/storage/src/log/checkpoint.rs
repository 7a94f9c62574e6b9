//! Writes a checkpoint, a step at a time.

use std::io;

use gmu_engine::node::{Change, Walk};

use super::entry::Entry;
use super::files::{File, Files, Role};
use super::frame::FrameWriter;
use crate::contents::{Notes, State};

/// A checkpoint that is not published yet. Dropping it does no harm: its file is deleted in time.
pub struct Draft<W> {
    writer: FrameWriter<W>,
    /// That of the log when the draft began.
    state: State,
    pages: Walk,
    /// What is left of the last page, in reverse.
    rest_of_page: Vec<Change>,
}

impl<W: File> Draft<W> {
    pub(super) fn new(file: W, generation: u64, state: &State, notes: &Notes, pages: Walk) -> Self {
        let mut rest_of_page = Vec::from_iter(notes.changes());
        rest_of_page.reverse();
        Self { writer: FrameWriter::new(file, generation, 0), state: state.clone(), pages, rest_of_page }
    }

    /// How much it has written.
    pub fn bytes(&self) -> u64 {
        self.writer.length
    }

    /// Writes and syncs about this much more. Says whether the checkpoint is complete, after which no step may follow.
    pub fn step(&mut self, bytes: usize) -> io::Result<bool> {
        let mut is_complete = false;
        while !is_complete && self.writer.gathered_bytes() < bytes {
            if let Some(change) = self.rest_of_page.pop() {
                self.writer.add(&Entry::of(&change));
            } else if let Some(page) = self.pages.next() {
                self.rest_of_page
                    .extend(page.into_iter().rev().map(|(key, stored)| Change::Put(key, stored)));
            } else {
                self.writer.add(&Entry::End(self.state.clone()));
                is_complete = true;
            }
        }
        self.writer.write()?;
        self.writer.file.sync().map(|()| is_complete)
    }

    /// Makes a complete checkpoint count. The log must first be synced with every change that memory had at the end
    /// of the last step.
    pub fn publish(self, files: &impl Files) -> io::Result<()> {
        let generation = self.writer.generation;
        files.rename(&Role::Draft.name(generation), &Role::Checkpoint.name(generation))
    }
}

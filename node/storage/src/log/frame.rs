//! A *frame* is a run of entries that counts only if it is whole.
//!
//! Its head has the length of the rest, the complement of that length, and a checksum. The checksum depends on the
//! file's generation, so that the blocks of a deleted file, which a crash can bring back, never pass for new frames.

use std::io::{self, ErrorKind, Read};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::entry::Entry;
use super::files::File;

pub(super) const HEAD_BYTES: usize = 16;
/// A buffer that a large frame has grown beyond this is given back.
const KEPT_BYTES: usize = 1 << 20;

/// Gathers entries, and appends them to a file as frames.
pub(super) struct FrameWriter<W> {
    pub file: W,
    pub generation: u64,
    /// Where the next frame goes.
    pub length: u64,
    frame: Vec<u8>,
}

impl<W: File> FrameWriter<W> {
    pub fn new(file: W, generation: u64, length: u64) -> Self {
        Self { file, generation, length, frame: vec![0; HEAD_BYTES] }
    }

    pub fn add(&mut self, entry: &Entry) {
        postcard::to_io(entry, &mut self.frame).expect("an entry has no unsized part");
    }

    pub fn gathered_bytes(&self) -> usize {
        self.frame.len() - HEAD_BYTES
    }

    /// Writes the frame, and gives its size.
    pub fn write(&mut self) -> io::Result<usize> {
        let bytes = self.frame.len();
        let (head, body) = self.frame.split_at_mut(HEAD_BYTES);
        head.copy_from_slice(&head_of(body, self.generation).ok_or(ErrorKind::FileTooLarge)?);
        self.file.write_at(self.length, &self.frame)?;
        self.length += bytes as u64;
        self.frame.truncate(HEAD_BYTES);
        self.frame.shrink_to(KEPT_BYTES);
        Ok(bytes)
    }
}

/// Reads the frames of a file, up to the first that is not whole.
pub(super) struct FrameReader<R> {
    file: R,
    generation: u64,
    /// Where the last whole frame ended.
    pub length: u64,
    body: Vec<u8>,
}

impl<R: Read> FrameReader<R> {
    pub fn new(file: R, generation: u64) -> Self {
        Self { file, generation, length: 0, body: Vec::new() }
    }

    /// The entries of the next frame, still encoded.
    pub fn next(&mut self) -> io::Result<Option<&[u8]>> {
        let mut head = [0; HEAD_BYTES];
        match self.file.read_exact(&mut head) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(None),
            read => read?,
        }
        let (words, _) = head.as_chunks();
        let length = u32::from_be_bytes(words[0]);
        // Checked first, so that a damaged length cannot fill the memory.
        if length != !u32::from_be_bytes(words[1]) {
            return Ok(None);
        }
        self.body.clear();
        self.file.by_ref().take(length.into()).read_to_end(&mut self.body)?;
        if head_of(&self.body, self.generation) != Some(head) {
            return Ok(None);
        }
        self.length += (HEAD_BYTES + self.body.len()) as u64;
        Ok(Some(&self.body))
    }
}

/// None if the body is too long for a frame.
pub(super) fn head_of(body: &[u8], generation: u64) -> Option<[u8; HEAD_BYTES]> {
    let (length, checksum) = (u32::try_from(body.len()).ok()?, xxh3_64_with_seed(body, generation));
    Some((u128::from(length) << 96 | u128::from(!length) << 64 | u128::from(checksum)).to_be_bytes())
}

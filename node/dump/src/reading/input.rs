//! Reads the lengths and strings of a dump, and keeps the checksum of all that it has read.

use std::io::{ErrorKind, Read};

use crc_fast::Digest;

use super::lzf;
use crate::Error;
use crate::codes::{self, LENGTH_32, LENGTH_64};

/// The longest key, name or packed block. Redis keeps its blocks to a few KiB, unless one element is larger.
const MAX_BLOCK_BYTES: usize = 64 << 20;

pub(crate) struct Input<R> {
    source: R,
    buffer: Vec<u8>,
    /// The unread bytes are `buffer[taken..filled]`.
    taken: usize,
    filled: usize,
    /// These two cover what came before the buffer.
    earlier_bytes: u64,
    checksum: Digest,
    /// How much it may decompress in all, and how much it has.
    allowance: usize,
    decompressed: usize,
}

enum Length {
    Plain(u64),
    /// A string follows in the encoding with this number.
    Encoding(u8),
}

impl<R: Read> Input<R> {
    pub fn new(source: R, buffer_bytes: usize) -> Self {
        Self {
            source,
            buffer: vec![0; buffer_bytes.clamp(1, 64 << 10)],
            taken: 0,
            filled: 0,
            earlier_bytes: 0,
            checksum: codes::checksum(),
            allowance: usize::MAX,
            decompressed: 0,
        }
    }

    pub fn with_allowance(self, allowance: usize) -> Self {
        Self { allowance, ..self }
    }

    pub fn offset(&self) -> u64 {
        self.earlier_bytes + self.taken as u64
    }

    pub fn checksum(&self) -> u64 {
        let mut checksum = self.checksum;
        checksum.update(&self.buffer[..self.taken]);
        checksum.finalize()
    }

    pub fn is_at_end(&mut self) -> Result<bool, Error> {
        if self.taken == self.filled {
            self.checksum.update(&self.buffer[..self.filled]);
            self.earlier_bytes += self.filled as u64;
            (self.taken, self.filled) = (0, 0);
            self.filled = loop {
                match self.source.read(&mut self.buffer) {
                    Err(cause) if cause.kind() == ErrorKind::Interrupted => {}
                    result => break result?,
                }
            };
        }
        Ok(self.taken == self.filled)
    }

    /// Gives the next `count` bytes to `take`, a piece at a time.
    fn pieces(&mut self, mut count: u64, mut take: impl FnMut(&[u8])) -> Result<(), Error> {
        while count > 0 {
            if self.is_at_end()? {
                return Err(Error::Truncated);
            }
            let length = count.min((self.filled - self.taken) as u64) as usize;
            take(&self.buffer[self.taken..][..length]);
            self.taken += length;
            count -= length as u64;
        }
        Ok(())
    }

    fn bytes(&mut self, count: u64) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        self.pieces(count, |piece| bytes.extend_from_slice(piece)).map(|()| bytes)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        let (mut array, mut at) = ([0; N], 0);
        self.pieces(N as u64, |piece| {
            array[at..][..piece.len()].copy_from_slice(piece);
            at += piece.len();
        })?;
        Ok(array)
    }

    pub fn byte(&mut self) -> Result<u8, Error> {
        self.array().map(u8::from_le_bytes)
    }

    /// A time before 1970 counts as 1970.
    pub fn unix_millis(&mut self) -> Result<u64, Error> {
        Ok(i64::from_le_bytes(self.array()?).max(0) as u64)
    }

    /// A length, a count or any other number without a sign.
    pub fn number(&mut self) -> Result<u64, Error> {
        match self.length()? {
            Length::Plain(number) => Ok(number),
            Length::Encoding(_) => Err(Error::Damaged("a string stands where a number should")),
        }
    }

    pub fn skip_numbers(&mut self, count: usize) -> Result<(), Error> {
        (0..count).try_for_each(|_| self.number().map(drop))
    }

    fn length(&mut self) -> Result<Length, Error> {
        let first = self.byte()?;
        let low = first & 0x3F;
        Ok(Length::Plain(match first {
            0x00..0x40 => low.into(),
            0x40..0x80 => u16::from_be_bytes([low, self.byte()?]).into(),
            LENGTH_32 => u32::from_be_bytes(self.array()?).into(),
            LENGTH_64 => u64::from_be_bytes(self.array()?),
            0xC0.. => return Ok(Length::Encoding(low)),
            _ => return Err(Error::Damaged("a length has no valid encoding")),
        }))
    }

    /// A string that has more than `limit` bytes is skipped, and its length is the inner error.
    pub fn string(&mut self, limit: usize) -> Result<Result<Vec<u8>, u64>, Error> {
        let integer: i32 = match self.length()? {
            Length::Plain(length) if length > limit as u64 => {
                return self.pieces(length, |_| {}).map(|()| Err(length));
            }
            Length::Plain(length) => return self.bytes(length).map(Ok),
            Length::Encoding(0) => i8::from_le_bytes(self.array()?).into(),
            Length::Encoding(1) => i16::from_le_bytes(self.array()?).into(),
            Length::Encoding(2) => i32::from_le_bytes(self.array()?),
            Length::Encoding(3) => return self.compressed(limit),
            Length::Encoding(_) => return Err(Error::Damaged("a string has no valid encoding")),
        };
        Ok(Ok(integer.to_string().into_bytes()))
    }

    fn compressed(&mut self, limit: usize) -> Result<Result<Vec<u8>, u64>, Error> {
        let (stored, length) = (self.number()?, self.number()?);
        if length > limit as u64 {
            return self.pieces(stored, |_| {}).map(|()| Err(length));
        }
        self.decompressed = self.decompressed.saturating_add(length as usize);
        if self.decompressed > self.allowance {
            return Err(Error::Expands(self.allowance));
        }
        // At worst, each byte takes two.
        let bytes =
            if stored / 2 <= length { lzf::decompress(&self.bytes(stored)?, length as usize) } else { None };
        bytes.map(Ok).ok_or(Error::Damaged("a compressed string does not give its stated length"))
    }

    pub fn skip_string(&mut self) -> Result<(), Error> {
        self.string(0).map(drop)
    }

    /// A string that must be read for the dump to make sense.
    pub fn block(&mut self) -> Result<Vec<u8>, Error> {
        self.string(MAX_BLOCK_BYTES)?
            .map_err(|_| Error::Unreadable("a name or a packed block of over 64 MiB"))
    }
}

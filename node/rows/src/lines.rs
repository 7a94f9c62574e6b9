//! Decodes a file into numbered physical lines of bounded length.

use std::{
    fs::File,
    io::{BufRead, BufReader},
    path::PathBuf,
};

use encoding_rs::{Decoder, DecoderResult};

use crate::{Encoding, Error, Limits, Quote};

const BUFFER_BYTES: usize = 64 << 10;

/// A file in a chosen encoding and way of quoting, which can be read from its start any number of times.
#[derive(Clone, Debug)]
pub(crate) struct TextFile {
    pub path: PathBuf,
    pub encoding: Encoding,
    pub quote: Quote,
    pub limits: Limits,
}

impl TextFile {
    pub fn lines(&self, max_line_bytes: usize) -> Result<Lines, Error> {
        Ok(Lines {
            file: BufReader::with_capacity(BUFFER_BYTES, File::open(&self.path)?),
            decoder: self.encoding.0.new_decoder_with_bom_removal(),
            decoded: String::with_capacity(BUFFER_BYTES),
            taken: 0,
            rest: Rest::Unread,
            line: String::new(),
            number: 0,
            read_bytes: 0,
            max_line_bytes,
            max_value_bytes: self.limits.max_value_bytes,
        })
    }
}

/// What follows the text decoded so far.
#[derive(Clone, Copy, PartialEq)]
enum Rest {
    Unread,
    Malformed,
    Nothing,
}

/// A cursor over lines that end in LF, CRLF or CR.
pub(crate) struct Lines {
    file: BufReader<File>,
    decoder: Decoder,
    decoded: String,
    taken: usize,
    rest: Rest,
    line: String,
    number: u64,
    read_bytes: u64,
    max_line_bytes: usize,
    max_value_bytes: usize,
}

impl Lines {
    /// Moves to the next line, if there is one.
    pub fn advance(&mut self) -> Result<bool, Error> {
        let line = self.number + 1;
        self.line.clear();
        while !self.line.ends_with(['\r', '\n']) && self.fill()? {
            let text = &self.decoded[self.taken..];
            let length = memchr::memchr2(b'\r', b'\n', text.as_bytes()).map_or(text.len(), |at| at + 1);
            if memchr::memchr(0, &text.as_bytes()[..length]).is_some() {
                return Err(Error::Binary { line });
            }
            if self.line.len() + length > self.max_line_bytes {
                return Err(Error::LineTooLong { line, max_value_bytes: self.max_value_bytes });
            }
            self.line.push_str(&text[..length]);
            self.taken += length;
        }
        if !self.line.ends_with(['\r', '\n']) {
            if self.rest == Rest::Malformed {
                return Err(Error::Undecodable { line, encoding: Encoding(self.decoder.encoding()) });
            }
            // DOS tools end a file with Ctrl-Z.
            if self.line.ends_with('\x1A') {
                self.line.pop();
            }
        } else if self.line.ends_with('\r') && self.fill()? && self.decoded[self.taken..].starts_with('\n') {
            self.line.push('\n');
            self.taken += 1;
        }
        if self.line.is_empty() {
            return Ok(false);
        }
        self.number = line;
        Ok(true)
    }

    /// Moves to the next line that is not blank, and returns it trimmed.
    pub fn next_filled(&mut self) -> Result<Option<&str>, Error> {
        while self.advance()? {
            if !trim(&self.line).is_empty() {
                return Ok(Some(trim(&self.line)));
            }
        }
        Ok(None)
    }

    /// The current line and its line end.
    pub fn current(&self) -> (&str, &str) {
        self.line.split_at(self.line.trim_end_matches(['\r', '\n']).len())
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn read_bytes(&self) -> u64 {
        self.read_bytes
    }

    /// Decodes more text if all has been taken, and says whether any is waiting.
    fn fill(&mut self) -> Result<bool, Error> {
        while self.taken == self.decoded.len() && self.rest == Rest::Unread {
            self.decoded.clear();
            self.taken = 0;
            let bytes = self.file.fill_buf()?;
            let last = bytes.is_empty();
            let (result, read) =
                self.decoder.decode_to_string_without_replacement(bytes, &mut self.decoded, last);
            self.file.consume(read);
            self.read_bytes += read as u64;
            self.rest = match result {
                DecoderResult::Malformed(..) => Rest::Malformed,
                DecoderResult::InputEmpty if last => Rest::Nothing,
                _ => Rest::Unread,
            };
        }
        Ok(self.taken < self.decoded.len())
    }
}

/// Trims white space, and the byte-order marks that joining files leaves at the start of a line.
pub(crate) fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || c == '\u{FEFF}')
}

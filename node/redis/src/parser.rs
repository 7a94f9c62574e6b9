//! Splits a connection's bytes into commands. It takes memory only for bytes that have arrived.

use bytes::{Buf, Bytes, BytesMut};
use gmu_engine::limits::MAX_VALUE_BYTES;

use super::limits::{ITEM_BYTES, LINE_BYTES, MESSAGE_BYTES};
use super::numbers::parse_integer;

/// A command's name and its arguments. It is never empty.
pub type Words = Vec<Bytes>;

/// After one of these, the rest of the stream means nothing.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Malformed {
    #[error("too big {0}")]
    LongLine(&'static str),
    #[error("unbalanced quotes in request")]
    Quotes,
    #[error("invalid multibulk length")]
    Count,
    #[error("invalid bulk length")]
    Length,
    #[error("expected '$', got '{0}'")]
    Marker(char),
    #[error("a bulk string does not end where its length says")]
    Ending,
    #[error("an argument has {0} bytes; the limit is {MAX_VALUE_BYTES}")]
    LargeArgument(usize),
    #[error("the command has more than {MESSAGE_BYTES} bytes; split it")]
    LargeCommand,
}

#[derive(Default)]
pub struct Parser {
    words: Words,
    /// How many more the command has.
    missing: usize,
    /// The length of the next one, once its line has been read.
    length: Option<usize>,
    held_bytes: usize,
    /// How much of the input is known to have no line break.
    searched: usize,
}

impl Parser {
    /// Takes the next command from the input, if all of it is there.
    pub fn next(&mut self, input: &mut BytesMut) -> Result<Option<Words>, Malformed> {
        while self.missing == 0 {
            if input.first() == Some(&b'*') {
                let Some(count) = self.line(input, "mbulk count string", |line| parse_integer(&line[1..]))?
                else {
                    return Ok(None);
                };
                let count = count.filter(|&count| count <= (MESSAGE_BYTES / ITEM_BYTES) as i64);
                self.missing = count.ok_or(Malformed::Count)?.max(0) as usize;
            } else if let words = self.line(input, "inline request", split_inline)?.transpose()?
                && words.as_ref().is_none_or(|words| !words.is_empty())
            {
                return Ok(words);
            }
        }
        while self.missing > 0 {
            let Some(word) = self.word(input)? else { return Ok(None) };
            self.held_bytes += ITEM_BYTES + word.len();
            self.words.push(word);
            self.missing -= 1;
        }
        Ok(Some(std::mem::take(self).words))
    }

    /// The size of the words of a command that is not yet whole.
    pub fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    pub fn is_between_commands(&self) -> bool {
        self.missing == 0
    }

    fn word(&mut self, input: &mut BytesMut) -> Result<Option<Bytes>, Malformed> {
        if self.length.is_none() {
            if let Some(&marker) = input.first().filter(|&&marker| marker != b'$') {
                return Err(Malformed::Marker(marker.into()));
            }
            let length = self.line(input, "bulk count string", |line| parse_integer(&line[1..]))?;
            self.length = length.map(|length| self.checked_length(length)).transpose()?;
        }
        let Some(length) = self.length.take_if(|length| input.len() >= *length + 2) else { return Ok(None) };
        if &input[length..length + 2] != b"\r\n" {
            return Err(Malformed::Ending);
        }
        // A copy, since a slice would keep the whole buffer alive, uncounted.
        let word = Bytes::copy_from_slice(&input[..length]);
        input.advance(length + 2);
        Ok(Some(word))
    }

    fn checked_length(&self, length: Option<i64>) -> Result<usize, Malformed> {
        match length.and_then(|length| usize::try_from(length).ok()).ok_or(Malformed::Length)? {
            length if length > MAX_VALUE_BYTES => Err(Malformed::LargeArgument(length)),
            length if self.held_bytes + ITEM_BYTES + length > MESSAGE_BYTES => Err(Malformed::LargeCommand),
            length => Ok(length),
        }
    }

    fn line<T>(
        &mut self,
        input: &mut BytesMut,
        what: &'static str,
        read: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>, Malformed> {
        let limit = input.len().min(LINE_BYTES);
        let Some(offset) = memchr::memchr(b'\n', &input[self.searched..limit]) else {
            self.searched = limit;
            return if limit < LINE_BYTES { Ok(None) } else { Err(Malformed::LongLine(what)) };
        };
        let line = &input[..std::mem::take(&mut self.searched) + offset];
        let (content, length) = (read(line.strip_suffix(b"\r").unwrap_or(line)), line.len());
        input.advance(length + 1);
        Ok(Some(content))
    }
}

pub fn size_of_words(words: &[Bytes]) -> usize {
    words.iter().map(|word| ITEM_BYTES + word.len()).sum()
}

/// Words between spaces. Double quotes allow escapes, and single quotes only `\'`.
fn split_inline(mut line: &[u8]) -> Result<Words, Malformed> {
    let mut words = Vec::new();
    while let rest @ [_, ..] = line.trim_ascii_start() {
        let bare = rest.iter().position(|byte| b" \t\r\x0c\"'".contains(byte)).unwrap_or(rest.len());
        let mut word = rest[..bare].to_vec();
        line = match &rest[bare..] {
            [quote @ (b'"' | b'\''), quoted @ ..] => unquote(*quote, quoted, &mut word)?,
            after => after,
        };
        words.push(word.into());
    }
    Ok(words)
}

/// Gives what follows the closing quote.
fn unquote<'a>(quote: u8, mut rest: &'a [u8], word: &mut Vec<u8>) -> Result<&'a [u8], Malformed> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|value| value as u8);
    loop {
        let byte;
        (byte, rest) = match (quote, rest) {
            (b'"', [b'\\', b'x', high, low, after @ ..])
                if let Some((high, low)) = hex(high).zip(hex(low)) =>
            {
                (high << 4 | low, after)
            }
            (b'"', [b'\\', letter, after @ ..]) => (escaped(*letter), after),
            (b'\'', [b'\\', b'\'', after @ ..]) => (b'\'', after),
            (_, [byte, after @ ..]) if *byte != quote => (*byte, after),
            (_, [_, after @ ..]) if after.first().is_none_or(u8::is_ascii_whitespace) => return Ok(after),
            _ => return Err(Malformed::Quotes),
        };
        word.push(byte);
    }
}

fn escaped(letter: u8) -> u8 {
    b"nrtba".iter().position(|&known| known == letter).map_or(letter, |place| b"\n\r\t\x08\x07"[place])
}

#[cfg(test)]
mod fuzz;
#[cfg(test)]
mod tests;

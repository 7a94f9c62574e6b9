//! Splits lines into cells, by the quoting rules of RFC 4180.
//!
//! The `csv` crate is not used because it never fails: after an unclosed quote it folds the following rows
//! into one cell, without a sign and without a bound.

use crate::{
    Delimiter, Error, Limits, Quote,
    lines::{Lines, TextFile, trim},
};

/// The cells of one row, which spans several lines when a quoted cell does.
#[derive(Default)]
pub(crate) struct Record {
    pub line: u64,
    /// If it spans lines that all have as many cells when quotes are taken for text: that number.
    pub width_of_each_line: Option<usize>,
    is_first_cell_quoted: bool,
    text: String,
    ends: Vec<usize>,
}

impl Record {
    pub fn width(&self) -> usize {
        self.ends.len()
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        let starts = std::iter::once(&0).chain(&self.ends);
        starts.zip(&self.ends).map(|(start, end)| &self.text[*start..*end])
    }

    /// Whether its line does, so that the mark is not inside quotes.
    pub fn begins_with(&self, mark: &str) -> bool {
        !self.is_first_cell_quoted && self.cells().next().is_some_and(|cell| cell.starts_with(mark))
    }

    pub fn is_blank(&self) -> bool {
        trim(&self.text).is_empty()
    }
}

pub(crate) struct Records {
    lines: Lines,
    delimiter: Delimiter,
    quote: Quote,
    limits: Limits,
}

impl Records {
    /// Starts at `first_line`. The lines above it are not parsed, so their quotes need not match.
    pub fn open(source: &TextFile, delimiter: Delimiter, first_line: u64) -> Result<Self, Error> {
        let mut lines = source.lines(source.limits.max_record_bytes())?;
        while lines.number() + 1 < first_line && lines.advance()? {}
        Ok(Self { lines, delimiter, quote: source.quote, limits: source.limits })
    }

    pub fn lines(&self) -> &Lines {
        &self.lines
    }

    /// Reads the next row into `record`, if there is one.
    pub fn read(&mut self, record: &mut Record) -> Result<bool, Error> {
        record.text.clear();
        record.ends.clear();
        if !self.lines.advance()? {
            return Ok(false);
        }
        record.line = self.lines.number();
        let text = self.lines.current().0;
        let mut at = text.len() - text.trim_start_matches('\u{FEFF}').len();
        (record.width_of_each_line, record.is_first_cell_quoted) = (None, self.opening_quote(at).is_some());
        loop {
            let end = match self.opening_quote(at) {
                Some(quote) => self.quoted_cell(quote, record)?,
                None => self.plain_cell(at, record),
            };
            record.ends.push(record.text.len());
            if end == self.lines.current().0.len() {
                return Ok(true);
            }
            at = end + 1;
        }
    }

    /// Where the quote is, if one opens the cell at `start`. People type `1, "a, b"`, so spaces may come
    /// first, unless the delimiter is white space itself.
    fn opening_quote(&self, start: usize) -> Option<usize> {
        let text = self.lines.current().0;
        let cell = text[start..].trim_start_matches(|c| c == ' ' && !self.delimiter.0.is_whitespace());
        (cell.starts_with('"') && self.quote != Quote::None).then(|| text.len() - cell.len())
    }

    /// Appends the cell at `start` and returns where it ends: at a delimiter, or the end of the line.
    fn plain_cell(&self, start: usize, record: &mut Record) -> usize {
        let rest = &self.lines.current().0[start..];
        let length = rest.find(self.delimiter.0).unwrap_or(rest.len());
        record.text.push_str(&rest[..length]);
        start + length
    }

    /// As [`Self::plain_cell`], but the cell may end on a later line.
    fn quoted_cell(&mut self, start: usize, record: &mut Record) -> Result<usize, Error> {
        let (line, kept, delimiter) = (self.lines.number(), record.text.len(), self.delimiter);
        let closed = self.read_to_closing_quote(start + 1, record)?;
        let text = self.lines.current().0;
        let rest = text[closed..].trim_start_matches(|c| matches!(c, ' ' | '\t') && c != delimiter.0);
        if rest.is_empty() || rest.starts_with(delimiter.0) {
            return Ok(text.len() - rest.len());
        }
        // Many programs write TSV with no quoting at all, so `"Best" in class` is plain text there.
        let end_line = self.lines.number();
        if delimiter == Delimiter::TAB && end_line == line && !record.text[kept..].contains('\t') {
            record.text.truncate(kept);
            return Ok(self.plain_cell(start, record));
        }
        Err(Error::TextAfterQuote { line, end_line, delimiter })
    }

    /// Returns the offset just past the closing quote, in the line that is then current.
    fn read_to_closing_quote(&mut self, mut at: usize, record: &mut Record) -> Result<usize, Error> {
        let line = self.lines.number();
        loop {
            let (text, line_end) = self.lines.current();
            let escape = if self.quote == Quote::Backslash { b'\\' } else { b'"' };
            while let Some(length) = memchr::memchr2(b'"', escape, &text.as_bytes()[at..]) {
                record.text.push_str(&text[at..at + length]);
                at += length;
                let (meant, length) = match text.as_bytes()[at..] {
                    [b'"' | b'\\', b'"', ..] => ('"', 2),
                    [b'\\', b'\\', ..] => ('\\', 2),
                    [b'\\', ..] => ('\\', 1),
                    _ => return Ok(at + 1),
                };
                record.text.push(meant);
                at += length;
            }
            record.text.push_str(&text[at..]);
            record.text.push_str(line_end);
            if record.text.len() + record.width() > self.limits.max_record_bytes() {
                return Err(Error::QuoteTooLong { line, max_value_bytes: self.limits.max_value_bytes });
            }
            if self.lines.number() == record.line {
                record.width_of_each_line = self.width_of_line();
            }
            if !self.lines.advance()? {
                return Err(Error::UnclosedQuote { line });
            }
            if self.width_of_line().is_some_and(|width| Some(width) != record.width_of_each_line) {
                record.width_of_each_line = None;
            }
            at = 0;
        }
    }

    /// The cells of the current line if quotes were text, unless it is empty.
    fn width_of_line(&self) -> Option<usize> {
        let text = self.lines.current().0;
        (!text.is_empty()).then(|| text.split(self.delimiter.0).count())
    }
}

//! The two passes: one that validates a file, and one that yields its rows.

use std::{fs, path::Path, time::SystemTime};

use encoding_rs::{UTF_8, WINDOWS_1252};

use crate::{
    Encoding, Error, Note, Options, Quote, Row, code_page,
    keys::Keys,
    lines::TextFile,
    reader::{Reader, Syntax},
    signature,
};

/// How far [`check`] has read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// Bytes read so far. It starts again if the file turns out not to be UTF-8, or to escape its quotes.
    pub read_bytes: u64,
    /// The size of the file.
    pub total_bytes: u64,
}

/// Validates the whole file and says how it will be imported. `progress` is called about every 64 KiB.
///
/// It holds one row at a time and a hash of each key. The file must stay in place, unchanged, until
/// [`Plan::rows`] has been read.
pub fn check(path: &Path, options: &Options, mut progress: impl FnMut(Progress)) -> Result<Plan, Error> {
    let stamp = FileStamp::of(path)?;
    let settled = signature::encoding(path, options.encoding)?;
    let mut attempt = |encoding, note: Option<Note>| {
        let mut with = |quote, more: Option<Note>| {
            let source = TextFile { path: path.to_owned(), encoding, quote, limits: options.limits };
            Plan::new(source, stamp, options, note.iter().cloned().chain(more).collect(), &mut progress)
        };
        match with(options.quote.unwrap_or_default(), None) {
            Err(first) if first.may_be_about_quotes() && options.quote.is_none() => {
                let second = with(Quote::Backslash, Some(Note::BackslashQuotes));
                second.map_err(|second| if second.may_be_about_quotes() { first } else { second })
            }
            result => result,
        }
    };
    let expected = options.encoding.unwrap_or(Encoding(UTF_8));
    let encoding = settled.unwrap_or(expected);
    match attempt(encoding, (encoding != expected).then_some(Note::Encoding(encoding))) {
        Err(Error::Undecodable { line, .. }) if settled.is_none() => {
            attempt(Encoding(WINDOWS_1252), Some(code_page::assume_windows_1252(path, line)?))
        }
        result => result,
    }
}

/// A file that passed [`check`].
#[derive(Debug)]
pub struct Plan {
    source: TextFile,
    stamp: FileStamp,
    syntax: Syntax,
    options: Options,
    header: Option<(u64, Vec<String>)>,
    key_column: Option<String>,
    row_count: u64,
    skipped_lines: Vec<u64>,
    notes: Vec<Note>,
}

impl Plan {
    fn new(
        source: TextFile,
        stamp: FileStamp,
        options: &Options,
        mut notes: Vec<Note>,
        mut progress: impl FnMut(Progress),
    ) -> Result<Self, Error> {
        let syntax = Syntax::detect(&source, options, &mut notes)?;
        let mut reader = Reader::open(&source, syntax, options)?;
        let mut keys = Keys::new(options.on_repeat);
        let (mut read_bytes, total_bytes) = (0, stamp.bytes);
        let mut is_later_part = false;
        while let Some(row) = reader.next_row(options)? {
            if !std::mem::replace(&mut is_later_part, row.attributes.more) {
                keys.add(&row, !reader.is_export());
            }
            if reader.read_bytes() > read_bytes {
                read_bytes = reader.read_bytes();
                progress(Progress { read_bytes, total_bytes });
            }
        }
        let (key_column, row_count) = (reader.key_column().map(str::to_owned), keys.count());
        let others = reader.other_columns();
        let header = reader.header().map(|(line, names)| (line, names.to_vec()));
        notes.extend(reader.into_notes());
        notes.extend((row_count == 0).then_some(Note::NoRows));
        let skipped_lines = keys.finish(key_column.as_deref().unwrap_or_default(), others, &mut notes)?;
        let options = options.clone();
        Ok(Self { source, stamp, syntax, options, header, key_column, row_count, skipped_lines, notes })
    }

    /// How many rows [`Self::rows`] yields, if the parts of a collection count as one. Their keys are distinct.
    pub fn row_count(&self) -> u64 {
        self.row_count
    }

    /// The column or field that holds the keys. An empty file may have none.
    pub fn key_column(&self) -> Option<&str> {
        self.key_column.as_deref()
    }

    /// The line that was taken for a table's header, and so is not stored, with the names of the columns.
    pub fn header(&self) -> Option<(u64, &[String])> {
        self.header.as_ref().map(|(line, names)| (*line, &names[..]))
    }

    /// What was detected, assumed or skipped, for the user to read.
    pub fn notes(&self) -> &[Note] {
        &self.notes
    }

    /// Reads the file again, yielding its rows in order.
    pub fn rows(&self) -> Result<Rows<'_>, Error> {
        self.check_unchanged()?;
        let reader = Reader::open(&self.source, self.syntax, &self.options)?;
        Ok(Rows { plan: self, reader: Some(reader), yielded: 0 })
    }

    fn check_unchanged(&self) -> Result<(), Error> {
        if FileStamp::of(&self.source.path)? == self.stamp { Ok(()) } else { Err(Error::Changed) }
    }
}

/// The rows of a [`Plan`]. It fails only if the file changes or cannot be read, and then it ends.
pub struct Rows<'a> {
    plan: &'a Plan,
    reader: Option<Reader>,
    yielded: u64,
}

impl Rows<'_> {
    fn next_kept(&mut self, reader: &mut Reader) -> Result<Option<Row>, Error> {
        // The later parts of a collection go with its first.
        let mut is_skipping = false;
        while let Some(mut row) = reader.next_row(&self.plan.options)? {
            if self.plan.skipped_lines.binary_search(&row.line).is_err() && !is_skipping {
                row.key.splice(..0, self.plan.options.prefix.iter().copied());
                self.yielded += u64::from(!row.attributes.more);
                return if self.yielded <= self.plan.row_count { Ok(Some(row)) } else { Err(Error::Changed) };
            }
            is_skipping = row.attributes.more;
        }
        self.plan.check_unchanged()?;
        if self.yielded == self.plan.row_count { Ok(None) } else { Err(Error::Changed) }
    }
}

impl Iterator for Rows<'_> {
    type Item = Result<Row, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut reader = self.reader.take()?;
        Some(match self.next_kept(&mut reader).transpose()? {
            Ok(row) => {
                self.reader = Some(reader);
                Ok(row)
            }
            Err(Error::Io(cause)) => Err(Error::Io(cause)),
            // The same bytes passed the check, so any other fault is new.
            Err(_) => Err(Error::Changed),
        })
    }
}

/// Enough to notice that a file was edited between the passes.
#[derive(Clone, Copy, Debug, PartialEq)]
struct FileStamp {
    bytes: u64,
    modified: Option<SystemTime>,
}

impl FileStamp {
    fn of(path: &Path) -> Result<Self, Error> {
        let metadata = fs::metadata(path)?;
        if !metadata.is_file() {
            return Err(Error::NotAFile);
        }
        Ok(Self { bytes: metadata.len(), modified: metadata.modified().ok() })
    }
}

//! Finds a table's delimiter and header from the shape of its first rows.
//!
//! A wrong guess must end in a refusal or a note, so a line is skipped as a title only on good evidence.
//! Otherwise it stays the header, and the rows that do not fit it are refused.

use std::cmp::Reverse;

use crate::{
    Delimiter, Error, Format, Note, Options,
    lines::{TextFile, trim},
    records::{Record, Records},
};

const SAMPLE_ROWS: usize = 200;
const SAMPLE_BYTES: u64 = 1 << 20;
const MAX_TITLE_ROWS: usize = 20;
const MAX_TITLE_CHARS: usize = 100;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    pub delimiter: Delimiter,
    /// The line of the header, or else of the first row.
    pub first_line: u64,
    pub has_header: bool,
}

/// The layout, or `None` for a file with no text in any cell. `named` is what the file's name suggests.
pub(crate) fn detect(
    source: &TextFile,
    options: &Options,
    named: Option<Format>,
    notes: &mut Vec<Note>,
) -> Result<Option<Layout>, Error> {
    let (declared, start) = sep_line(source)?;
    let given = options.delimiter.or((options.format == Some(Format::Tsv)).then_some(Delimiter::TAB));
    let usual = if named == Some(Format::Tsv) { Delimiter::TAB } else { Delimiter::COMMA };
    let header_line = options.header_line.map(u64::from);
    let has_header = options.columns.is_none();
    let first_line = header_line.or((!has_header).then_some(start));
    let read = |delimiter| Sample::of(source, delimiter, start, first_line);

    let sample = match given.or(declared) {
        Some(delimiter) => read(delimiter)?,
        None => {
            let samples = Delimiter::DETECTED.into_iter().map(read).collect::<Result<_, _>>()?;
            best(samples)?.map_or_else(|| read(usual), Ok)?
        }
    };
    let delimiter = sample.delimiter;
    if given.is_none() && delimiter != usual {
        notes.push(Note::Delimiter(delimiter));
    }
    let first_line = match header_line {
        Some(line) => Some(line),
        None if !has_header => sample.rows.first().map(|row| row.line),
        None => sample.header_line(notes)?,
    };
    Ok(first_line.map(|first_line| Layout { delimiter, first_line, has_header }))
}

/// The delimiter that Excel's `sep=;` line declares, and the line where the table starts.
fn sep_line(source: &TextFile) -> Result<(Option<Delimiter>, u64), Error> {
    let mut lines = source.lines(source.limits.max_record_bytes())?;
    lines.next_filled()?;
    let text = lines.current().0.trim_matches('"');
    let declared = text.split_at_checked(4).and_then(|(name, value)| {
        let (delimiter, padding) = value.split_at_checked(1)?;
        let padded = padding.chars().all(|c| c == ' ' || delimiter.contains(c));
        (name.eq_ignore_ascii_case("sep=") && padded).then(|| delimiter.parse().ok())?
    });
    Ok((declared, if declared.is_some() { lines.number() + 1 } else { 1 }))
}

/// The sample that fits most rows, or `None` when no delimiter splits the table.
fn best(mut samples: Vec<Sample>) -> Result<Option<Sample>, Error> {
    samples.retain(Sample::splits);
    samples.sort_by_key(|sample| Reverse(sample.score()));
    // Tabs come first and win a tie, because cells hold them far more rarely than the others.
    if let [one, other, ..] = &samples[..]
        && one.score() == other.score()
        && one.fit() > 0
        && one.delimiter != Delimiter::TAB
    {
        let line = one.rows[one.header].line;
        return Err(Error::AmbiguousDelimiter { line, one: one.delimiter, other: other.delimiter });
    }
    Ok(samples.into_iter().next())
}

/// The first rows that are not blank, as one delimiter splits them.
struct Sample {
    delimiter: Delimiter,
    rows: Vec<Shape>,
    /// The header's index in `rows`.
    header: usize,
}

impl Sample {
    fn of(
        source: &TextFile,
        delimiter: Delimiter,
        start: u64,
        header_line: Option<u64>,
    ) -> Result<Self, Error> {
        let mut records = Records::open(source, delimiter, header_line.unwrap_or(start))?;
        let (mut record, mut rows) = (Record::default(), Vec::new());
        while rows.len() < SAMPLE_ROWS && (rows.len() < 3 || records.lines().read_bytes() < SAMPLE_BYTES) {
            match records.read(&mut record) {
                Ok(false) => break,
                Ok(true) if record.is_blank() => {}
                Ok(true) => rows.push(Shape::of(&record)),
                // The delimiter may be to blame. If it is not, the full pass reports the fault.
                Err(Error::TextAfterQuote { .. }) => {
                    rows.push(Shape::unsplit(record.line, records.lines().current().0));
                }
                Err(Error::UnclosedQuote { .. } | Error::QuoteTooLong { .. }) => {
                    rows.push(Shape::unsplit(record.line, ""));
                    break;
                }
                Err(error) => return Err(error),
            }
        }
        let header = if header_line.is_some() { 0 } else { title_rows(&rows).unwrap_or(0) };
        Ok(Self { delimiter, rows, header })
    }

    /// Where the header is, with a note for each doubt that its shape leaves.
    fn header_line(&self, notes: &mut Vec<Note>) -> Result<Option<u64>, Error> {
        let Some((header, body)) = self.rows[self.header..].split_first() else { return Ok(None) };
        let line = header.line;
        if let Some(next) = header.rival(body) {
            // The next row stands out as a header only if the rows below it have numbers where it has words.
            if body[1..].iter().any(|row| !row.names) {
                return Err(Error::AmbiguousHeader { line, next_line: next.line });
            }
            notes.push(Note::HeaderLikeTitle { line, next_line: next.line });
        }
        if self.header > 0 {
            notes.push(Note::Title { text: self.rows[0].start.clone(), header_line: line });
        }
        if header.is_lone() {
            notes.push(Note::OneColumn { line, name: header.start.clone() });
        }
        notes.extend((header.prose && body.iter().any(|row| row.prose)).then_some(Note::SpacedCells));
        Ok(Some(line))
    }

    fn splits(&self) -> bool {
        let split_rows = self.rows.iter().filter(|row| row.width > 1).count();
        self.rows.get(self.header).is_some_and(|header| header.width > 1) || split_rows * 2 > self.rows.len()
    }

    /// Titles count against a sample, or a wrong delimiter could win by passing the header off as one.
    fn score(&self) -> i64 {
        self.fit() - self.header as i64
    }

    /// The rows that fit the header, itself included, less those that do not.
    fn fit(&self) -> i64 {
        let table = &self.rows[self.header..];
        table.iter().map(|row| if row.width > 1 && row.fits(&table[0]) { 1 } else { -1 }).sum()
    }
}

/// How many rows of title stand above a convincing header.
fn title_rows(rows: &[Shape]) -> Option<usize> {
    let count = rows.iter().take(MAX_TITLE_ROWS + 1).position(|row| !row.is_lone() && !row.prose)?;
    let (titles, header, body) = (&rows[..count], &rows[count], &rows[count + 1..]);
    // `id, name` is a header, not a sentence, when the rows below have as many cells.
    if titles.iter().any(|title| !title.is_lone() && title.used == header.used) {
        return titles.iter().position(|title| !title.is_lone()).filter(|at| titles[*at].names);
    }
    // Names such as `2024` look like data, so above them only a phrase passes for a title.
    let phrase = titles.iter().all(Shape::is_lone) && titles.first()?.start.contains(' ');
    let fitting = body.iter().filter(|row| row.fits(header)).count();
    let short = body.iter().filter(|row| (2..header.used).contains(&row.width)).count();
    ((header.names || phrase) && fitting > 0 && (fitting + short) * 2 >= body.len()).then_some(count)
}

/// What detection needs to know about a row.
struct Shape {
    line: u64,
    /// The start of the first cell.
    start: String,
    width: usize,
    /// The width without the empty cells at the end.
    used: usize,
    /// A space follows every delimiter, as in a sentence.
    prose: bool,
    /// Every cell with text has a letter, as column names do.
    names: bool,
}

impl Shape {
    fn of(record: &Record) -> Self {
        let filled = || record.cells().enumerate().filter(|(_, cell)| !trim(cell).is_empty());
        let used = filled().last().map_or(0, |(at, _)| at + 1);
        Self {
            width: record.width(),
            used,
            prose: used > 1 && record.cells().take(used).skip(1).all(|cell| cell.starts_with(' ')),
            names: filled().all(|(_, cell)| cell.contains(char::is_alphabetic)),
            ..Self::unsplit(record.line, record.cells().next().unwrap_or_default())
        }
    }

    fn unsplit(line: u64, text: &str) -> Self {
        let start = trim(text).chars().take(MAX_TITLE_CHARS).collect();
        Self { line, start, width: 1, used: 1, prose: false, names: false }
    }

    fn is_lone(&self) -> bool {
        self.used == 1
    }

    fn fits(&self, header: &Self) -> bool {
        self.width >= header.used && self.used <= header.width
    }

    /// The next row, if this header could as well be a sentence above it: the `body` is not spaced like one.
    fn rival<'a>(&self, body: &'a [Self]) -> Option<&'a Self> {
        let spaced = body.iter().filter(|row| row.prose).count() * 2 >= body.len();
        body.first().filter(|next| self.prose && !spaced && next.names && !next.is_lone())
    }
}

//! What the user should know about a file that was accepted.

use std::fmt;

use crate::{
    Delimiter, Encoding, Occurrences, Repeat,
    excerpt::{counted, quote, quote_all},
};

/// Something that was detected, assumed or skipped. Show every note: some report rows that are left out.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Note {
    /// The file's first bytes show an encoding other than the expected one.
    Encoding(Encoding),
    /// The file is not UTF-8 and was read as Windows-1252.
    AssumedCodePage {
        /// The first line that is not UTF-8.
        line: u64,
        /// How some of that line reads.
        reading: String,
        /// Another code page that fits the bytes.
        alternative: Option<Encoding>,
    },
    /// The delimiter is not the one that the file's name suggests.
    Delimiter(Delimiter),
    /// The text above the header was skipped.
    Title {
        /// The first line skipped.
        text: String,
        /// The line read as the header.
        header_line: u64,
    },
    /// A column name looks like a value, so the file may have no header.
    HeaderLikeData {
        /// The line read as the header.
        line: u64,
        /// The doubtful name.
        name: String,
    },
    /// The header is spaced like a sentence, and the rows are not.
    HeaderLikeTitle {
        /// The line read as the header.
        line: u64,
        /// The line that could be the header instead.
        next_line: u64,
    },
    /// Columns had the name of an earlier one, and now have these.
    RenamedColumns(Vec<String>),
    /// The file is valid only if a backslash escapes a quote.
    BackslashQuotes,
    /// Rows lack their last cells, which are stored as empty.
    ShortRows(Occurrences),
    /// Lines that begin with `#` and do not fit the table were skipped.
    Comments(Occurrences),
    /// Lines that begin with `# ` and fit the table are stored.
    RowsLikeComments(Occurrences),
    /// Quoted cells span lines that would each pass for a row.
    CellsLikeRows(Occurrences),
    /// The last row, on this line, begins with a word such as `Total`, and is stored.
    RowLikeTotals(u64),
    /// The first field is the key, though a later one has a name such as `id`.
    LikelierKey {
        /// The first field.
        key: String,
        /// The later one.
        likelier: String,
    },
    /// The table has one column, so nothing shows whether a title or a rare delimiter was missed.
    OneColumn {
        /// The line read as the header.
        line: u64,
        /// The column's name.
        name: String,
    },
    /// The first column has data but no name, as pandas and R write an index. Its field is named `""`.
    IndexColumn,
    /// A space follows each delimiter, and is kept.
    SpacedCells,
    /// The file is an export, so its keys and values are restored.
    Export,
    /// Empty rows were skipped.
    EmptyRows(Occurrences),
    /// Copies of the header, as in files joined end to end, were skipped.
    RepeatedHeaders(Occurrences),
    /// Keys start or end with white space, which is kept.
    PaddedKeys(Occurrences),
    /// Keys repeat, and the first row with each is kept.
    KeptFirst(Occurrences<Repeat>),
    /// Keys repeat, and the last row with each is kept.
    KeptLast(Occurrences<Repeat>),
    /// There is nothing to import.
    NoRows,
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Encoding(encoding) => write!(f, "read as {encoding}"),
            Self::AssumedCodePage { line, reading, alternative } => {
                write!(
                    f,
                    "line {line} is not UTF-8, so the file is read as windows-1252, which gives {}; if that \
                     is wrong, pass --encoding",
                    quote(reading)
                )?;
                alternative.map_or(Ok(()), |encoding| write!(f, " (perhaps {encoding})"))
            }
            Self::Delimiter(delimiter) => write!(f, "the delimiter is {delimiter}"),
            Self::Title { text, header_line } => write!(
                f,
                "skipped the title {} and read line {header_line} as the header; if that is wrong, pass \
                 --header-line",
                quote(text)
            ),
            Self::HeaderLikeData { line, name } => write!(
                f,
                "line {line} is read as the header, though {} looks like data; if the file has no header, \
                 pass --no-header or --columns",
                quote(name)
            ),
            Self::HeaderLikeTitle { line, next_line } => write!(
                f,
                "line {line} is read as the header; if it is a title, pass --header-line {next_line}"
            ),
            Self::RenamedColumns(names) => {
                write!(f, "numbered the columns whose names repeat: {}", quote_all(names))
            }
            Self::BackslashQuotes => {
                f.write_str(r#"read \" in a quoted cell as a quote, and \\ as a backslash"#)
            }
            Self::ShortRows(lines) => {
                write!(f, "filled up {} with empty cells: {lines}", counted(lines.count, "short row"))
            }
            Self::Comments(lines) => write!(f, "skipped {}: {lines}", counted(lines.count, "comment")),
            Self::RowsLikeComments(lines) => {
                write!(f, "stored {} that may be commented out: {lines}", counted(lines.count, "row"))
            }
            Self::CellsLikeRows(lines) => write!(
                f,
                "a quote makes one cell of lines that each look like a row: {lines}; if quotes are plain text in \
                 this file, pass --quote none"
            ),
            Self::RowLikeTotals(line) => {
                write!(f, "stored line {line} like any other row, though it looks like a row of totals")
            }
            Self::LikelierKey { key, likelier } => {
                write!(
                    f,
                    "the key is the first field, {}; to use {}, pass --key",
                    quote(key),
                    quote(likelier)
                )
            }
            Self::OneColumn { line, name } => write!(
                f,
                "read one column, named {} on line {line}; if that is wrong, pass --header-line or \
                 --delimiter",
                quote(name)
            ),
            Self::IndexColumn => f.write_str("the first column has no name, so it is stored as \"\""),
            Self::SpacedCells => f.write_str("kept the space after each delimiter as part of the value"),
            Self::Export => f.write_str(
                "this is the output of gmu export, so its keys and values are restored; pass --key to store \
                 each line as it is",
            ),
            Self::EmptyRows(lines) => write!(f, "skipped {}: {lines}", counted(lines.count, "empty row")),
            Self::RepeatedHeaders(lines) => write!(f, "skipped the header where it is repeated: {lines}"),
            Self::PaddedKeys(lines) => {
                write!(f, "kept the spaces around {}: {lines}", counted(lines.count, "key"))
            }
            Self::KeptFirst(repeats) | Self::KeptLast(repeats) => write!(
                f,
                "kept the {} row for each repeated key and skipped {}: {repeats}",
                if matches!(self, Self::KeptFirst(_)) { "first" } else { "last" },
                counted(repeats.count, "row")
            ),
            Self::NoRows => f.write_str("the file has no rows"),
        }
    }
}

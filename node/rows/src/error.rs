//! Refusals. Each message names the place, the cause and the fix.

use std::io;

use crate::{
    Delimiter, Encoding, Occurrences, Repeat,
    excerpt::{counted, quote, quote_all},
};

/// Why a file cannot be imported. Messages leave out the file's name, which the caller knows best.
///
/// Every `line` is a physical line and every `column` a position, both counted from 1.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant's message documents it and its fields")]
pub enum Error {
    #[error("cannot read the file: {0}")]
    Io(io::Error),

    #[error("this is not a regular file; name a file, or pass - to read a pipe from standard input")]
    NotAFile,

    #[error("the file changed during the import; import it again when nothing is writing to it")]
    Changed,

    #[error("this is {kind}, not CSV, TSV or JSON Lines; {fix}")]
    Unsupported { kind: &'static str, fix: &'static str },

    #[error(
        "line {line} holds a NUL byte, so the file is binary or damaged; save it as CSV or JSON Lines, or \
         pass --encoding utf-16le or utf-16be if it is UTF-16"
    )]
    Binary { line: u64 },

    #[error(
        "line {line} is not valid {encoding}; correct the line, or name the file's encoding with --encoding \
         (a byte-order mark overrides it)"
    )]
    Undecodable { line: u64, encoding: Encoding },

    #[error(
        "the file mixes encodings: line {line} has bytes that are not UTF-8, though there is UTF-8 text on \
         line {utf8_line}; correct them and save the file as UTF-8, or pass --encoding if it is all in one \
         code page"
    )]
    MixedEncodings { line: u64, utf8_line: u64 },

    #[error(
        "line {line} is not UTF-8 and does not look like windows-1252; as {likely} it reads {}: pass \
         --encoding {likely} if that is right, or else the file's own encoding",
        quote(.reading)
    )]
    UnknownCodePage { line: u64, likely: Encoding, reading: String },

    #[error(
        "line {line} is too long for a value, which is limited to {max_value_bytes} bytes; shorten it, or \
         check that each row is on a line of its own"
    )]
    LineTooLong { line: u64, max_value_bytes: usize },

    #[error(
        "line {line} opens a quote that is never closed; close it, or if it is part of the text, double it \
         and quote the whole cell, or pass --quote none if no cell is quoted"
    )]
    UnclosedQuote { line: u64 },

    #[error(
        "line {line} opens a quote that is still open at the value limit of {max_value_bytes} bytes; close \
         the quote, or shorten the cell"
    )]
    QuoteTooLong { line: u64, max_value_bytes: usize },

    #[error(
        "line {line} opens a quote that ends in the middle of a cell, on line {end_line}; close an unclosed \
         quote, write a quote inside a quoted cell as \"\", pass --quote none if no cell is quoted, or \
         pass --delimiter if it is not {delimiter}"
    )]
    TextAfterQuote { line: u64, end_line: u64, delimiter: Delimiter },

    #[error(
        "line {line} opens a quote that closes on line {end_line}, though each of those lines looks like a row; \
         pass --quote none if quotes are plain text in this file, or --quote double if that is one cell"
    )]
    QuoteSpansRows { line: u64, end_line: u64 },

    #[error("line {line} can be split by {one} or by {other}; choose with --delimiter")]
    AmbiguousDelimiter { line: u64, one: Delimiter, other: Delimiter },

    #[error(
        "line {line} could be the header, or a title above a header on line {next_line}; choose with \
         --header-line"
    )]
    AmbiguousHeader { line: u64, next_line: u64 },

    #[error("line {line} is empty or past the end of the file; give --header-line the line of column names")]
    NoHeader { line: u64 },

    #[error(
        "line {line} has {} in column {column}, which has no name in the header on line {header_line}; name \
         the column, or pass --header-line if that is not the header",
        quote(.cell)
    )]
    UnnamedColumn { line: u64, column: usize, cell: String, header_line: u64 },

    #[error(
        "line {line} has {}, but {} has {expected}; give the row one cell for each column and quote any cell \
         that holds a {delimiter}, or pass --delimiter or --header-line if those are wrong",
        counted(*.cells as u64, "cell"),
        .header_line.map_or("the table".to_owned(), |line| format!("the header on line {line}"))
    )]
    RaggedRow { line: u64, cells: usize, expected: usize, header_line: Option<u64>, delimiter: Delimiter },

    #[error(
        "line {line} has no column {}; pass {flag} with one of its columns: {}",
        quote(.name), quote_all(.columns)
    )]
    UnknownColumn { line: u64, name: String, flag: &'static str, columns: Vec<String> },

    #[error("{flag} is for tables, but this file is read as JSON Lines; drop it, or pass --format csv")]
    TableOption { flag: &'static str },

    #[error(
        "line {line} starts a JSON array, but JSON Lines has one object on each line; convert an array of \
         objects with jq -c '.[]', or pass --format csv if this is a table"
    )]
    JsonArray { line: u64 },

    #[error(
        "line {line} is not one whole JSON object: {cause}; correct it, put each object on one line with \
         jq -c, or pass --format csv if this is a table"
    )]
    InvalidJson { line: u64, cause: String },

    #[error("line {line} has {word}, which is no JSON number; write null or a string in its place")]
    NotANumber { line: u64, word: &'static str },

    #[error("line {line} cannot be stored as --value or --type asks: {cause}")]
    InvalidValue { line: u64, cause: &'static str },

    #[error(
        "line {line}: the key field {} {cause}; correct it, or choose another field with --key",
        quote(.field)
    )]
    InvalidKey { line: u64, field: String, cause: &'static str },

    #[error(
        "line {line}: the file starts like the output of gmu export, but {cause}; correct the line, or pass \
         --key to store each line as it is"
    )]
    InvalidExport { line: u64, cause: &'static str },

    #[error(
        "line {line} has the empty key, which only the Redis protocol can write; remove its line, pass --prefix, or \
         move the keys with gmu backup and gmu restore"
    )]
    EmptyExportedKey { line: u64 },
    #[error("line {line}: the export has a format that this gmu lacks; use a newer gmu")]
    LaterExport { line: u64 },

    #[error(
        "line {line} has a part of a collection, and the next part does not follow it; the export is incomplete, or its lines are out of order"
    )]
    MissingPart { line: u64 },

    #[error(
        "line {line} has a key of {bytes} bytes, over the limit of {limit}; shorten it, or choose another \
         column with --key"
    )]
    KeyTooLarge { line: u64, bytes: usize, limit: usize },

    #[error(
        "line {line} makes a value of {bytes} bytes, over the limit of {limit}; shorten or split the row"
    )]
    ValueTooLarge { line: u64, bytes: usize, limit: usize },

    #[error("{}", bad_keys(.column, .others, .empty, .repeats))]
    BadKeys { column: String, others: Vec<String>, empty: Occurrences, repeats: Occurrences<Repeat> },
}

impl Error {
    /// Whether another way of quoting could avoid it.
    pub(crate) fn may_be_about_quotes(&self) -> bool {
        matches!(
            self,
            Self::UnclosedQuote { .. }
                | Self::QuoteTooLong { .. }
                | Self::TextAfterQuote { .. }
                | Self::QuoteSpansRows { .. }
                | Self::RaggedRow { .. }
        )
    }
}

// Not `#[from]`: that makes the cause a source as well, and error reporters would print it twice.
impl From<io::Error> for Error {
    fn from(cause: io::Error) -> Self {
        Self::Io(cause)
    }
}

/// `--key` is the first remedy, because on the wrong column `--on-repeat` would leave out most of the file.
fn bad_keys(column: &str, others: &[String], empty: &Occurrences, repeats: &Occurrences<Repeat>) -> String {
    let (mut causes, mut fixes) = (Vec::new(), Vec::new());
    if empty.count > 0 {
        causes.push(format!("is empty in {}: {empty}", counted(empty.count, "row")));
        fixes.push("fill in or remove the rows with no key");
    }
    if repeats.count > 0 {
        causes.push(format!("repeats in {}: {repeats}", counted(repeats.count, "row")));
        fixes.push("keep one row for each key with --on-repeat first or --on-repeat last");
    }
    let choices = if others.is_empty() { String::new() } else { format!(" ({})", quote_all(others)) };
    format!(
        "the key column {} {}; choose another column with --key{choices}, or several as --key A,B, or {}",
        quote(column),
        causes.join("; it "),
        fixes.join(" and ")
    )
}

//! What the user can say about a file. Each flag's type parses from its command-line spelling.

use std::{fmt, num::NonZeroU64, str::FromStr};

use crate::Kind;

/// How to read a file. Whatever is `None` is detected.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// `--key`: the column or field that holds the key, or several with commas; the first by default.
    pub key: Option<String>,
    /// `--prefix`: what is put before every key.
    pub prefix: Vec<u8>,
    /// `--value` and `--type`.
    pub value: Value,
    /// `--format`.
    pub format: Option<Format>,
    /// `--encoding`. A byte-order mark overrides it.
    pub encoding: Option<Encoding>,
    /// `--delimiter`.
    pub delimiter: Option<Delimiter>,
    /// `--header-line`: the physical line that names the columns. Lines above it are skipped.
    pub header_line: Option<NonZeroU64>,
    /// `--columns`: the names for a table that has no header. With none, as for `--no-header`, they are 1, 2 and so on.
    pub columns: Option<Vec<String>>,
    /// `--quote`.
    pub quote: Option<Quote>,
    /// `--on-repeat`.
    pub on_repeat: OnRepeat,
    /// The largest key and value that the store accepts.
    pub limits: Limits,
}

impl Options {
    /// A flag that was given and means nothing for JSON Lines, if there is one.
    pub(crate) fn table_flag(&self) -> Option<&'static str> {
        let flags = [
            self.delimiter.map(|_| "--delimiter"),
            self.header_line.map(|_| "--header-line"),
            self.columns.as_ref().map(|names| if names.is_empty() { "--no-header" } else { "--columns" }),
            self.quote.map(|_| "--quote"),
        ];
        flags.into_iter().flatten().next()
    }
}

/// What is stored for a row.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Value {
    /// The row as a JSON object.
    #[default]
    Object,
    /// The row as a hash.
    Hash,
    /// The text of this one column or field.
    Column(String),
}

impl Value {
    pub(crate) fn kind(&self) -> Kind {
        if *self == Self::Hash { Kind::Hash } else { Kind::String }
    }
}

/// How a table writes a quote inside a quoted cell.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Quote {
    /// `double`: as `""`, by RFC 4180.
    #[default]
    Double,
    /// `backslash`: as `\"` too, and a backslash as `\\`.
    Backslash,
    /// `none`: no cell is quoted, so a quote is text like any other.
    None,
}

impl FromStr for Quote {
    type Err = InvalidOption;

    fn from_str(name: &str) -> Result<Self, InvalidOption> {
        match name.to_ascii_lowercase().as_str() {
            "double" => Ok(Self::Double),
            "backslash" => Ok(Self::Backslash),
            "none" => Ok(Self::None),
            _ => Err(InvalidOption("double, backslash or none")),
        }
    }
}

/// The largest key and value that the store accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// 4 KiB by default.
    pub max_key_bytes: usize,
    /// 8 MiB by default. It applies to the stored JSON object, column names included.
    pub max_value_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { max_key_bytes: 4 << 10, max_value_bytes: 8 << 20 }
    }
}

impl Limits {
    /// Room for text that is read but not stored: titles, padding and empty columns.
    const SLACK_BYTES: usize = 64 << 10;

    /// A table row is never longer than the JSON object made from it, padding aside.
    pub(crate) fn max_record_bytes(self) -> usize {
        self.max_value_bytes.saturating_add(Self::SLACK_BYTES)
    }

    /// An export line can spend six bytes, as in `\u0000`, on each byte of its key and value.
    pub(crate) fn max_json_line_bytes(self) -> usize {
        let content = self.max_key_bytes.saturating_add(self.max_value_bytes);
        content.saturating_mul(6).saturating_add(Self::SLACK_BYTES)
    }
}

/// A flag's value was not understood.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected {0}")]
pub struct InvalidOption(&'static str);

/// A kind of file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// `csv`: a table, whose delimiter is detected.
    Csv,
    /// `tsv`: a table delimited by tabs.
    Tsv,
    /// `jsonl`: one JSON object on each line.
    JsonLines,
}

impl FromStr for Format {
    type Err = InvalidOption;

    fn from_str(name: &str) -> Result<Self, InvalidOption> {
        match name.to_ascii_lowercase().as_str() {
            "csv" => Ok(Self::Csv),
            "tsv" | "tab" => Ok(Self::Tsv),
            "jsonl" | "ndjson" | "json" => Ok(Self::JsonLines),
            _ => Err(InvalidOption("csv, tsv or jsonl")),
        }
    }
}

/// What to do when several rows have the same key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnRepeat {
    /// `refuse` the file.
    #[default]
    Refuse,
    /// Keep the `first` row with each key.
    First,
    /// Keep the `last` row with each key.
    Last,
}

impl FromStr for OnRepeat {
    type Err = InvalidOption;

    fn from_str(name: &str) -> Result<Self, InvalidOption> {
        match name.to_ascii_lowercase().as_str() {
            "refuse" => Ok(Self::Refuse),
            "first" => Ok(Self::First),
            "last" => Ok(Self::Last),
            _ => Err(InvalidOption("refuse, first or last")),
        }
    }
}

/// A text encoding, parsed from a label such as `utf-16le`, `cp1251` or `shift_jis`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Encoding(pub(crate) &'static encoding_rs::Encoding);

impl FromStr for Encoding {
    type Err = InvalidOption;

    fn from_str(label: &str) -> Result<Self, InvalidOption> {
        let label = label.to_ascii_lowercase();
        // Names from Windows and Python that the Encoding Standard does not list.
        let label = match label.as_str() {
            "utf-8-sig" => "utf-8",
            "latin-1" => "latin1",
            "cp874" => "windows-874",
            "cp932" => "shift_jis",
            "cp936" => "gbk",
            "cp949" => "euc-kr",
            "cp950" => "big5",
            "macroman" | "mac-roman" => "macintosh",
            other => other,
        };
        encoding_rs::Encoding::for_label_no_replacement(label.as_bytes())
            .map(Self)
            .ok_or(InvalidOption("an encoding such as utf-8, utf-16le, windows-1252 or shift_jis"))
    }
}

impl fmt::Display for Encoding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.name())
    }
}

/// The ASCII character between cells, parsed from itself or from its name (`tab`, `semicolon`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delimiter(pub(crate) char);

impl Delimiter {
    pub(crate) const COMMA: Self = Self(',');
    pub(crate) const TAB: Self = Self('\t');
    pub(crate) const DETECTED: [Self; 4] = [Self::TAB, Self::COMMA, Self(';'), Self('|')];
    const NAMES: [(&str, char); 5] =
        [("comma", ','), ("tab", '\t'), ("semicolon", ';'), ("pipe", '|'), ("space", ' ')];
}

impl FromStr for Delimiter {
    type Err = InvalidOption;

    fn from_str(text: &str) -> Result<Self, InvalidOption> {
        if let Some((_, character)) = Self::NAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)) {
            return Ok(Self(*character));
        }
        match *text.as_bytes() {
            [b'\\', b't'] => Ok(Self::TAB),
            [byte] if !byte.is_ascii_alphanumeric() && !b"\"\r\n\0".contains(&byte) => Ok(Self(byte.into())),
            _ => Err(InvalidOption("one ASCII punctuation character other than a double quote, or tab")),
        }
    }
}

impl fmt::Display for Delimiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Self::NAMES.iter().find(|(_, character)| *character == self.0) {
            Some((name, _)) => f.write_str(name),
            None => write!(f, "{:?}", self.0),
        }
    }
}

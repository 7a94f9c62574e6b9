//! Tells the formats apart and reads rows from either. Both passes go through here, so they agree.

use gmu_proto::form::PART_SLACK_BYTES;

use crate::{
    Error, Format, Kind, Note, Options,
    json_lines::JsonLines,
    layout::{self, Layout},
    lines::TextFile,
    table::Table,
};

/// A key and value to store.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    /// The physical line where the row starts, counted from 1.
    pub line: u64,
    /// The key.
    pub key: Vec<u8>,
    /// What [`Options::value`] asks for, or the original value when the file is an export.
    pub value: Vec<u8>,
    /// Its type, and what else an export says of it.
    pub attributes: Attributes,
}

/// What an export says of a value besides its bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    /// What its bytes mean.
    pub kind: Kind,
    /// When it expires.
    pub expires_unix_millis: Option<u64>,
    /// It is a part of a collection, and the next row has more of it.
    pub more: bool,
}

impl Attributes {
    /// Whether the first release lacks them, so that their export must begin with
    /// [`SECOND_FORMAT_LINE`](crate::SECOND_FORMAT_LINE).
    pub fn need_second_format(self) -> bool {
        self.more || !self.kind.is_of_first_release()
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Syntax {
    Empty,
    Table(Layout),
    JsonLines,
}

impl Syntax {
    pub fn detect(source: &TextFile, options: &Options, notes: &mut Vec<Note>) -> Result<Self, Error> {
        let named = source.path.extension().and_then(|extension| extension.to_str()?.parse().ok());
        let table_flag = options.table_flag();
        let is_json = match options.format {
            Some(format) => format == Format::JsonLines,
            None => starts_as_json(source)? || (named == Some(Format::JsonLines) && table_flag.is_none()),
        };
        match table_flag {
            Some(flag) if is_json => Err(Error::TableOption { flag }),
            None if is_json => Ok(Self::JsonLines),
            _ => Ok(layout::detect(source, options, named, notes)?.map_or(Self::Empty, Self::Table)),
        }
    }
}

/// Looks past the bracket, since a header can start with one too: `[id],[name]`.
fn starts_as_json(source: &TextFile) -> Result<bool, Error> {
    let mut lines = source.lines(source.limits.max_json_line_bytes())?;
    let text = lines.next_filled()?.unwrap_or_default();
    let starts_with = |tag: &str| text.get(..tag.len()).is_some_and(|start| start.eq_ignore_ascii_case(tag));
    if ["<?xml", "<!doctype", "<html", "<table"].into_iter().any(starts_with) {
        return Err(Error::Unsupported { kind: "HTML or XML", fix: "save the data as CSV" });
    }
    let mut marks = text.chars().filter(|c| !c.is_whitespace());
    Ok(matches!(
        (marks.next(), marks.next()),
        (Some('{'), None | Some('"' | '\'' | '}'))
            | (Some('['), None | Some('{' | '[' | '"' | ']' | '0'..='9'))
    ))
}

pub(crate) enum Reader {
    Empty,
    Table(Box<Table>),
    JsonLines(Box<JsonLines>),
}

impl Reader {
    pub fn open(source: &TextFile, syntax: Syntax, options: &Options) -> Result<Self, Error> {
        Ok(match syntax {
            Syntax::Empty => Self::Empty,
            Syntax::Table(layout) => Self::Table(Table::open(source, layout, options)?.into()),
            Syntax::JsonLines => Self::JsonLines(JsonLines::open(source, options)?.into()),
        })
    }

    /// The row's key has room for the prefix, but not the prefix itself.
    pub fn next_row(&mut self, Options { limits, prefix, .. }: &Options) -> Result<Option<Row>, Error> {
        let row = match self {
            Self::Empty => None,
            Self::Table(table) => table.next_row()?,
            Self::JsonLines(json) => json.next_row()?,
        };
        // An exported part of a collection may be a little larger than a value.
        let is_export = self.is_export();
        let slack_of = |kind| if is_export && kind != Kind::String { PART_SLACK_BYTES } else { 0 };
        match row {
            Some(Row { line, key, .. }) if is_export && prefix.is_empty() && key.is_empty() => {
                Err(Error::EmptyExportedKey { line })
            }
            Some(Row { line, key, .. }) if prefix.len() + key.len() > limits.max_key_bytes => {
                Err(Error::KeyTooLarge { line, bytes: prefix.len() + key.len(), limit: limits.max_key_bytes })
            }
            Some(Row { line, value, attributes, .. })
                if value.len().saturating_sub(slack_of(attributes.kind)) > limits.max_value_bytes =>
            {
                Err(Error::ValueTooLarge { line, bytes: value.len(), limit: limits.max_value_bytes })
            }
            row => Ok(row),
        }
    }

    pub fn key_column(&self) -> Option<&str> {
        match self {
            Self::Empty => None,
            Self::Table(table) => Some(table.key_column()),
            Self::JsonLines(json) => json.key_column(),
        }
    }

    /// What else `--key` could name. JSON objects need not share their fields, so only a table says.
    pub fn other_columns(&self) -> Vec<String> {
        match self {
            Self::Table(table) => table.other_columns(),
            Self::Empty | Self::JsonLines(_) => Vec::new(),
        }
    }

    pub fn header(&self) -> Option<(u64, &[String])> {
        match self {
            Self::Table(table) => table.header(),
            Self::Empty | Self::JsonLines(_) => None,
        }
    }

    pub fn is_export(&self) -> bool {
        matches!(self, Self::JsonLines(json) if json.is_export())
    }

    pub fn read_bytes(&self) -> u64 {
        match self {
            Self::Empty => 0,
            Self::Table(table) => table.read_bytes(),
            Self::JsonLines(json) => json.read_bytes(),
        }
    }

    pub fn into_notes(self) -> Vec<Note> {
        match self {
            Self::Empty => Vec::new(),
            Self::Table(table) => table.into_notes(),
            Self::JsonLines(json) => json.into_notes(),
        }
    }
}

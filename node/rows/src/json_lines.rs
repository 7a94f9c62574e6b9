//! Reads JSON Lines, keeping each object's text as it was typed.

use std::fmt;

use serde::{
    Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::value::RawValue;

use crate::{
    Error, Kind, Note, Occurrences, Row, export,
    lines::{Lines, Source, trim},
};

/// An object's fields in order. Values stay unparsed, so that numbers of any size survive.
pub(crate) type Fields<'a> = Vec<(String, &'a RawValue)>;

/// Where a line's key comes from.
enum Keying {
    Field(String),
    Export,
}

pub(crate) struct JsonLines {
    lines: Lines,
    /// Without `--key`, the first object decides.
    keying: Option<Keying>,
    empty_rows: Occurrences,
    max_value_bytes: usize,
    /// The line, key and type of the last row, if the next must have more of its collection.
    unfinished: Option<(u64, Vec<u8>, Kind)>,
}

impl JsonLines {
    pub fn open(source: &Source, key: Option<&str>) -> Result<Self, Error> {
        Ok(Self {
            lines: source.lines(source.limits.max_json_line_bytes())?,
            keying: key.map(|key| Keying::Field(key.to_owned())),
            empty_rows: Occurrences::default(),
            max_value_bytes: source.limits.max_value_bytes,
            unfinished: None,
        })
    }

    pub fn next_row(&mut self) -> Result<Option<Row>, Error> {
        while self.lines.advance()? {
            if trim(self.lines.current().0).is_empty() {
                self.empty_rows.add(|| self.lines.number());
            } else if let Some(row) = self.row()? {
                return self.check_order(Some(row));
            }
        }
        self.check_order(None)
    }

    pub fn key_column(&self) -> Option<&str> {
        self.keying.as_ref().map(|keying| match keying {
            Keying::Field(name) => name,
            Keying::Export => export::KEY.plain,
        })
    }

    pub fn is_export(&self) -> bool {
        matches!(self.keying, Some(Keying::Export))
    }

    pub fn read_bytes(&self) -> u64 {
        self.lines.read_bytes()
    }

    pub fn into_notes(self) -> Vec<Note> {
        let export = self.is_export().then_some(Note::Export);
        export.into_iter().chain(self.empty_rows.if_any().map(Note::EmptyRows)).collect()
    }

    fn check_order(&mut self, row: Option<Row>) -> Result<Option<Row>, Error> {
        if let Some((line, key, kind)) = self.unfinished.take()
            && row.as_ref().is_none_or(|row| (&row.key, row.attributes.kind) != (&key, kind))
        {
            return Err(Error::MissingPart { line });
        }
        let unfinished = row.as_ref().filter(|row| row.attributes.more);
        self.unfinished = unfinished.map(|row| (row.line, row.key.clone(), row.attributes.kind));
        Ok(row)
    }

    /// None for the line that gives an export's format. Exports that were joined have several.
    fn row(&mut self) -> Result<Option<Row>, Error> {
        let (line, text) = (self.lines.number(), trim(self.lines.current().0));
        // Only an export line may outgrow a value, and it has few fields: this bounds the list of them.
        let oversized = text.len() > self.max_value_bytes;
        let fields = parse(text, line, if oversized { export::FIELDS + 1 } else { usize::MAX })?;
        if !matches!(self.keying, Some(Keying::Field(_))) && export::is_format_line(&fields, line)? {
            self.keying = Some(Keying::Export);
            return Ok(None);
        }
        let keying = self.keying.get_or_insert_with(|| {
            if export::is_export_line(&fields) {
                Keying::Export
            } else {
                Keying::Field(fields.first().map(|(name, _)| name.clone()).unwrap_or_default())
            }
        });
        match keying {
            Keying::Export => export::restore(&fields, line).map(Some),
            Keying::Field(_) if oversized => {
                Err(Error::ValueTooLarge { line, bytes: text.len(), limit: self.max_value_bytes })
            }
            Keying::Field(name) => Ok(Some(Row {
                line,
                key: key(&fields, name, line)?.into(),
                value: text.into(),
                attributes: Default::default(),
            })),
        }
    }
}

/// Validates the whole object and returns up to `max_fields` of its fields.
fn parse(text: &str, line: u64, max_fields: usize) -> Result<Fields<'_>, Error> {
    if text.starts_with('[') {
        return Err(Error::JsonArray { line });
    }
    if !text.starts_with('{') {
        return Err(Error::InvalidJson { line, cause: "it does not start with {".to_owned() });
    }
    let mut parser = serde_json::Deserializer::from_str(text);
    let fields = parser.deserialize_map(FirstFields(max_fields));
    fields.and_then(|fields| parser.end().map(|()| fields)).map_err(|error| {
        // The parser sees one line at a time, so its own line number would mislead.
        Error::InvalidJson { line, cause: error.to_string().replace("at line 1 column", "at column") }
    })
}

/// The text of the field `name`. A null counts as an empty key.
fn key(fields: &Fields<'_>, name: &str, line: u64) -> Result<String, Error> {
    let invalid = |cause| Error::InvalidKey { line, field: name.to_owned(), cause };
    let mut values = fields.iter().filter(|(field, _)| field == name).map(|(_, value)| value.get());
    let Some(value) = values.next() else {
        let columns = fields.iter().map(|(field, _)| field.clone()).collect();
        return Err(Error::UnknownKey { line, key: name.to_owned(), columns });
    };
    if values.next().is_some() {
        return Err(invalid("appears twice"));
    }
    match value.as_bytes() {
        [b'"', ..] => serde_json::from_str(value).map_err(|_| invalid("holds half of a surrogate pair")),
        [b'-' | b'0'..=b'9', ..] => Ok(value.to_owned()),
        b"null" => Ok(String::new()),
        _ => Err(invalid("is neither a string nor a number")),
    }
}

struct FirstFields(usize);

impl<'de> Visitor<'de> for FirstFields {
    type Value = Fields<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Fields<'de>, A::Error> {
        let mut fields = Vec::new();
        while let Some(field) = object.next_entry()? {
            if fields.len() < self.0 {
                fields.push(field);
            }
        }
        Ok(fields)
    }
}

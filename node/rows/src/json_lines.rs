//! Reads JSON Lines, keeping each object's text as it was typed.

use std::fmt;

use gmu_proto::{form, netstring};
use serde::{
    Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::value::RawValue;

use crate::{
    Attributes, Error, Kind, Note, Occurrences, Options, Row, Value, composite, export,
    lines::{Lines, TextFile, trim},
};

/// An object's fields in order. Values stay unparsed, so that numbers of any size survive.
pub(crate) type Fields<'a> = Vec<(String, &'a RawValue)>;

/// MongoDB writes an id as an object with one of these fields.
const WRAPPERS: [&str; 4] = ["$oid", "$uuid", "$numberLong", "$numberInt"];

/// Where a line's key comes from.
enum Keying {
    Field(String),
    Export,
}

pub(crate) struct JsonLines {
    lines: Lines,
    /// Without `--key`, the first object decides.
    keying: Option<Keying>,
    likelier_key: Option<Note>,
    value: Value,
    empty_rows: Occurrences,
    max_value_bytes: usize,
    /// The line, key and type of the last row, if the next must have more of its collection.
    unfinished: Option<(u64, Vec<u8>, Kind)>,
}

impl JsonLines {
    pub fn open(source: &TextFile, options: &Options) -> Result<Self, Error> {
        Ok(Self {
            lines: source.lines(source.limits.max_json_line_bytes())?,
            keying: options.key.clone().map(Keying::Field),
            likelier_key: None,
            value: options.value.clone(),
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
        export
            .into_iter()
            .chain(self.likelier_key)
            .chain(self.empty_rows.if_any().map(Note::EmptyRows))
            .collect()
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
            if self.value == Value::Object && export::is_export_line(&fields) {
                Keying::Export
            } else {
                let key = fields.first().map(|(name, _)| name.clone()).unwrap_or_default();
                let id =
                    fields.iter().map(|(name, _)| name).find(|name| ["id", "_id"].contains(&name.as_str()));
                let likelier = id.filter(|&name| *name != key).cloned();
                self.likelier_key = likelier.map(|likelier| Note::LikelierKey { key: key.clone(), likelier });
                Keying::Field(key)
            }
        });
        match keying {
            Keying::Export if self.value != Value::Object => {
                Err(Error::InvalidValue { line, cause: "the file is the output of gmu export" })
            }
            Keying::Export => export::restore(&fields, line).map(Some),
            Keying::Field(_) if oversized => {
                Err(Error::ValueTooLarge { line, bytes: text.len(), limit: self.max_value_bytes })
            }
            Keying::Field(flag) => {
                let names = composite::columns(flag, |whole| fields.iter().any(|(name, _)| name == whole));
                let parts: Result<Vec<_>, _> = names.iter().map(|name| key(&fields, name, line)).collect();
                let (key, value) = (composite::key(&parts?), value(&self.value, text, &fields, line)?);
                let attributes = Attributes { kind: self.value.kind(), ..Default::default() };
                Ok(Some(Row { line, key, value, attributes }))
            }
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
        // Python writes these for floats. The parser stops at their first letter.
        let rest = text.get(error.column().saturating_sub(1)..).unwrap_or_default();
        if let Some(word) = ["NaN", "Infinity"].into_iter().find(|word| rest.starts_with(word)) {
            return Error::NotANumber { line, word };
        }
        // The parser sees one line at a time, so its own line number would mislead.
        Error::InvalidJson { line, cause: error.to_string().replace("at line 1 column", "at column") }
    })
}

/// The JSON of the field that a flag names, or `None` if there are two.
fn field<'a>(
    fields: &Fields<'a>,
    name: &str,
    flag: &'static str,
    line: u64,
) -> Result<Option<&'a str>, Error> {
    let mut values = fields.iter().filter(|(field, _)| field == name).map(|&(_, value)| value.get());
    let Some(value) = values.next() else {
        let columns = fields.iter().map(|(field, _)| field.clone()).collect();
        return Err(Error::UnknownColumn { line, name: name.to_owned(), flag, columns });
    };
    Ok(values.next().is_none().then_some(value))
}

/// What a string says, or else the JSON as it was typed. None for half of a surrogate pair.
fn text_of(json: &str) -> Option<String> {
    if json.starts_with('"') { serde_json::from_str(json).ok() } else { Some(json.to_owned()) }
}

/// The text of the field `name`. A null counts as an empty key.
fn key(fields: &Fields<'_>, name: &str, line: u64) -> Result<String, Error> {
    let invalid = |cause| Error::InvalidKey { line, field: name.to_owned(), cause };
    let mut json = field(fields, name, "--key", line)?.ok_or_else(|| invalid("appears twice"))?;
    if json.starts_with('{')
        && let [(wrapper, inner)] = &parse(json, line, 2)?[..]
        && WRAPPERS.contains(&wrapper.as_str())
    {
        json = inner.get();
    }
    match json.as_bytes() {
        [b'"' | b'-' | b'0'..=b'9', ..] => {
            text_of(json).ok_or_else(|| invalid("holds half of a surrogate pair"))
        }
        b"null" => Ok(String::new()),
        _ => Err(invalid("is neither a string nor a number")),
    }
}

fn value(wanted: &Value, object: &str, fields: &Fields<'_>, line: u64) -> Result<Vec<u8>, Error> {
    let invalid = |cause| Error::InvalidValue { line, cause };
    let text = |json| text_of(json).ok_or(invalid("a string holds half of a surrogate pair"));
    match wanted {
        Value::Object => Ok(object.into()),
        Value::Column(name) => {
            Ok(text(field(fields, name, "--value", line)?.ok_or(invalid("the field appears twice"))?)?.into())
        }
        Value::Hash => {
            let mut hash = Vec::new();
            for (name, json) in fields {
                netstring::push(&mut hash, name.as_bytes());
                netstring::push(&mut hash, text(json.get())?.as_bytes());
            }
            form::check(Kind::Hash, &hash).map(|()| hash).map_err(|_| invalid("a field appears twice"))
        }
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

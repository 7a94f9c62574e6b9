//! The export line, written and read back.

use std::io::{self, Write};

use base64::{Engine, engine::general_purpose::STANDARD};
use gmu_proto::form;

use crate::{Attributes, Error, Kind, Row, json_lines::Fields};

/// The two names under which a line can carry the same bytes.
pub(crate) struct Field {
    pub plain: &'static str,
    base64: &'static str,
}

pub(crate) const KEY: Field = Field { plain: "key", base64: "key_base64" };
const VALUE: Field = Field { plain: "value", base64: "value_base64" };
/// Long names, so that no user's own JSON Lines file is taken for an export.
const HASH: &str = "redis_hash";
const TYPE: &str = "redis_type";
const MORE: &str = "more_on_next_line";
const FORMAT: &str = "gmu_export_format";
const EXPIRES: &str = "expires_unix_millis";
const NOT_AN_EXPORT: &str = "this line is not just a key and a value, both strings";
/// The most that a line has.
pub(crate) const FIELDS: usize = 5;

/// Begins an export that the first release must not import. That release would store lines with unknown fields as they
/// are. But it takes this line's first field for a key, refuses the file as that is no string, and prints its name.
pub const SECOND_FORMAT_LINE: &str = "{\"needs a gmu newer than 0.1\":true,\"gmu_export_format\":2}\n";

/// Writes `{"key":"...","value":"..."}` and a newline. A key or value that is not UTF-8 goes in
/// `key_base64` or `value_base64` instead. It makes many small writes, so give it a buffered writer.
pub fn write_export_line(
    mut writer: impl Write,
    key: &[u8],
    value: &[u8],
    attributes: Attributes,
) -> io::Result<()> {
    writer.write_all(b"{")?;
    KEY.write(&mut writer, key)?;
    writer.write_all(b",")?;
    VALUE.write(&mut writer, value)?;
    match attributes.kind {
        Kind::String => {}
        Kind::Hash => write!(writer, ",\"{HASH}\":true")?,
        kind @ (Kind::List | Kind::Set | Kind::SortedSet | Kind::Stream) => {
            write!(writer, ",\"{TYPE}\":\"{}\"", kind.name())?
        }
    }
    if attributes.more {
        write!(writer, ",\"{MORE}\":true")?;
    }
    if let Some(millis) = attributes.expires_unix_millis {
        write!(writer, ",\"{EXPIRES}\":{millis}")?;
    }
    writer.write_all(b"}\n")
}

/// Whether the line says which format an export has. A format that this release lacks is an error.
pub(crate) fn is_format_line(fields: &Fields<'_>, line: u64) -> Result<bool, Error> {
    match fields.iter().find(|(name, _)| name == FORMAT).map(|(_, number)| number.get()) {
        None => Ok(false),
        Some("2") => Ok(true),
        Some(_) => Err(Error::LaterExport { line }),
    }
}

pub(crate) fn is_export_line(fields: &Fields<'_>) -> bool {
    attributes(fields).is_some() && KEY.find(fields).is_some() && VALUE.find(fields).is_some()
}

pub(crate) fn restore(fields: &Fields<'_>, line: u64) -> Result<Row, Error> {
    let invalid = |cause| Error::InvalidExport { line, cause };
    let attributes = attributes(fields).ok_or(invalid(NOT_AN_EXPORT))?;
    let read = |field: Field| field.read(fields).map_err(invalid);
    let (key, value) = (read(KEY)?, read(VALUE)?);
    form::check(attributes.kind, &value).map_err(invalid)?;
    Ok(Row { line, key, value, attributes })
}

/// None unless exactly two fields are left besides, for the key and the value.
fn attributes(fields: &Fields<'_>) -> Option<Attributes> {
    let find = |wanted: &str| fields.iter().find(|(name, _)| name == wanted).map(|(_, value)| value.get());
    let kind = match find(TYPE) {
        Some(name) => Kind::named(name.trim_matches('"')).ok().filter(|&kind| kind != Kind::String)?,
        None if find(HASH) == Some("true") => Kind::Hash,
        None => Kind::String,
    };
    let expires_unix_millis = find(EXPIRES).and_then(|millis| millis.parse::<u64>().ok());
    let more = kind != Kind::String && find(MORE) == Some("true");
    let known = 2
        + usize::from(kind != Kind::String)
        + usize::from(expires_unix_millis.is_some())
        + usize::from(more);
    (fields.len() == known).then_some(Attributes { kind, expires_unix_millis, more })
}

impl Field {
    fn write(&self, mut writer: impl Write, bytes: &[u8]) -> io::Result<()> {
        match str::from_utf8(bytes) {
            Ok(text) => {
                write!(writer, "\"{}\":", self.plain)?;
                Ok(serde_json::to_writer(writer, text)?)
            }
            Err(_) => write!(writer, "\"{}\":\"{}\"", self.base64, STANDARD.encode(bytes)),
        }
    }

    /// The name in use and its JSON string.
    fn find<'a>(&self, fields: &'a Fields<'_>) -> Option<(&'a str, &'a str)> {
        fields
            .iter()
            .map(|(name, value)| (name.as_str(), value.get()))
            .find(|(name, json)| [self.plain, self.base64].contains(name) && json.starts_with('"'))
    }

    fn read(&self, fields: &Fields<'_>) -> Result<Vec<u8>, &'static str> {
        let (name, json) = self.find(fields).ok_or(NOT_AN_EXPORT)?;
        let text: String =
            serde_json::from_str(json).map_err(|_| "this line holds half of a surrogate pair")?;
        if name == self.plain {
            return Ok(text.into_bytes());
        }
        STANDARD.decode(text).map_err(|_| "this line's base64 is not valid")
    }
}

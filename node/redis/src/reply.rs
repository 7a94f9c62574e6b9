//! Replies, and their encoding in RESP2 and RESP3.

use bytes::{BufMut, Bytes, BytesMut};

use super::limits::ITEM_BYTES;
use super::numbers::{decimal_text, double_text};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum RespVersion {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Status(Bytes),
    /// It starts with its code, such as `ERR`.
    Error(Bytes),
    Integer(i64),
    /// RESP2 has it as text.
    Double(f64),
    /// A double of a few whole digits, with 17 decimals and never an exponent.
    Decimal(f64),
    /// RESP2 has it as 1 or 0.
    Boolean(bool),
    /// Its digits, which RESP2 has as text.
    BigNumber(Bytes),
    Bulk(Bytes),
    /// Text with its format, such as `mkd`. RESP2 has only the text.
    Verbatim([u8; 3], Bytes),
    /// Text for people, which RESP3 marks as such.
    Text(String),
    Nil,
    NilArray,
    Array(Vec<Reply>),
    /// RESP2 has it as an array.
    Set(Vec<Reply>),
    /// Each key and then its value.
    Map(Vec<Reply>),
    /// A round has encoded it already, in its client's version of RESP.
    Encoded(Bytes),
}

impl Reply {
    pub const OK: Self = Self::status("OK");

    pub const fn status(text: &'static str) -> Self {
        Self::Status(Bytes::from_static(text.as_bytes()))
    }

    pub fn map(entries: impl IntoIterator<Item = (impl Into<Self>, impl Into<Self>)>) -> Self {
        Self::Map(entries.into_iter().flat_map(|(key, value)| [key.into(), value.into()]).collect())
    }

    /// At least the length of its encoding.
    pub fn size(&self) -> usize {
        ITEM_BYTES
            + match self {
                Self::Status(bytes) | Self::Error(bytes) | Self::Bulk(bytes) | Self::Encoded(bytes) => {
                    bytes.len()
                }
                Self::BigNumber(bytes) | Self::Verbatim(_, bytes) => bytes.len(),
                Self::Text(text) => text.len(),
                Self::Array(items) | Self::Set(items) | Self::Map(items) => {
                    items.iter().map(Self::size).sum()
                }
                Self::Integer(_) | Self::Double(_) | Self::Decimal(_) | Self::Boolean(_) => 0,
                Self::Nil | Self::NilArray => 0,
            }
    }

    pub fn encode(&self, resp_version: RespVersion, out: &mut BytesMut) {
        match (self, resp_version) {
            (Self::Encoded(bytes), _) => out.put_slice(bytes),
            (Self::Status(text), _) => line(b'+', text, out),
            (Self::Error(text), _) => line(b'-', text, out),
            (Self::Integer(number), _) => head(':', *number, out),
            (Self::Double(number), RespVersion::Resp2) => {
                blob('$', b"", double_text(*number).as_bytes(), out)
            }
            (Self::Double(number), RespVersion::Resp3) => line(b',', double_text(*number).as_bytes(), out),
            (Self::Decimal(number), RespVersion::Resp2) => {
                blob('$', b"", decimal_text(*number).as_bytes(), out)
            }
            (Self::Decimal(number), RespVersion::Resp3) => line(b',', decimal_text(*number).as_bytes(), out),
            (Self::Boolean(is_true), RespVersion::Resp2) => head(':', u8::from(*is_true), out),
            (Self::Boolean(is_true), RespVersion::Resp3) => {
                line(b'#', if *is_true { b"t" } else { b"f" }, out)
            }
            (Self::BigNumber(digits), RespVersion::Resp3) => line(b'(', digits, out),
            (Self::Verbatim([a, b, c], text), RespVersion::Resp3) => {
                blob('=', &[*a, *b, *c, b':'], text, out)
            }
            (Self::Bulk(bytes) | Self::BigNumber(bytes) | Self::Verbatim(_, bytes), _) => {
                blob('$', b"", bytes, out)
            }
            (Self::Text(text), RespVersion::Resp2) => blob('$', b"", text.as_bytes(), out),
            (Self::Text(text), RespVersion::Resp3) => blob('=', b"txt:", text.as_bytes(), out),
            (Self::Nil | Self::NilArray, RespVersion::Resp3) => line(b'_', b"", out),
            (Self::Nil, RespVersion::Resp2) => head('$', -1, out),
            (Self::NilArray, RespVersion::Resp2) => head('*', -1, out),
            (Self::Map(items), RespVersion::Resp3) => head('%', items.len() / 2, out),
            (Self::Set(items), RespVersion::Resp3) => head('~', items.len(), out),
            (Self::Array(items) | Self::Set(items) | Self::Map(items), _) => head('*', items.len(), out),
        }
        if let Self::Array(items) | Self::Set(items) | Self::Map(items) = self {
            items.iter().for_each(|item| item.encode(resp_version, out));
        }
    }
}

fn head(marker: char, number: impl itoa::Integer, out: &mut BytesMut) {
    out.put_u8(marker as u8);
    out.put_slice(itoa::Buffer::new().format(number).as_bytes());
    out.put_slice(b"\r\n");
}

/// The text may quote a client, and a line break in it would start another reply.
fn line(marker: u8, text: &[u8], out: &mut BytesMut) {
    out.put_u8(marker);
    out.extend(text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
    out.put_slice(b"\r\n");
}

fn blob(marker: char, format: &[u8], bytes: &[u8], out: &mut BytesMut) {
    out.reserve(ITEM_BYTES + bytes.len());
    head(marker, format.len() + bytes.len(), out);
    [format, bytes, b"\r\n"].iter().for_each(|part| out.put_slice(part));
}

impl From<i64> for Reply {
    fn from(number: i64) -> Self {
        Self::Integer(number)
    }
}

impl From<usize> for Reply {
    fn from(count: usize) -> Self {
        Self::Integer(count as i64)
    }
}

impl From<u64> for Reply {
    fn from(count: u64) -> Self {
        Self::Integer(count as i64)
    }
}

impl From<f64> for Reply {
    fn from(number: f64) -> Self {
        Self::Double(number)
    }
}

impl From<bool> for Reply {
    fn from(is_so: bool) -> Self {
        Self::Integer(is_so.into())
    }
}

impl From<Bytes> for Reply {
    fn from(bytes: Bytes) -> Self {
        Self::Bulk(bytes)
    }
}

impl From<&'static str> for Reply {
    fn from(text: &'static str) -> Self {
        Self::Bulk(text.into())
    }
}

impl From<String> for Reply {
    fn from(text: String) -> Self {
        Self::Bulk(text.into())
    }
}

impl<T: Into<Self>> From<Option<T>> for Reply {
    fn from(found: Option<T>) -> Self {
        found.map_or(Self::Nil, Into::into)
    }
}

impl<T: Into<Self>> FromIterator<T> for Reply {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self::Array(items.into_iter().map(Into::into).collect())
    }
}

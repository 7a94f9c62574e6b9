//! Lua values to JSON.

use mlua::{Error, Function, Lua, LuaString, Result, Table, Value};

use super::settings::{Settings, Switch};
use crate::limits::SCRIPT_DATA_DEPTH;
use crate::lua::native::{Output, type_name};
use crate::lua::tables::count_places;
use crate::lua::timer::Timer;
use crate::numbers::general;

/// A table that is partly written.
enum Unfinished {
    Array {
        table: Table,
        written: usize,
        length: usize,
    },
    /// The key is nil before the first entry.
    Object {
        table: Table,
        last_key: Value,
    },
}

struct Encoder<'a> {
    out: Output,
    settings: Settings,
    /// It keeps its own stack, since deep data would overflow the thread's.
    open: Vec<Unfinished>,
    /// Lua's `next`.
    next: &'a Function,
    timer: &'a Timer,
}

pub fn encode(
    lua: &Lua,
    value: Value,
    settings: Settings,
    next: &Function,
    timer: &Timer,
) -> Result<LuaString> {
    let mut encoder = Encoder { out: Output::new(lua), settings, open: Vec::new(), next, timer };
    encoder.begin(value)?;
    while let Some(table) = encoder.open.pop() {
        timer.step()?;
        encoder.resume(table)?;
    }
    lua.create_string(encoder.out.bytes())
}

fn refuse<T>(what: &str, why: &str) -> Result<T> {
    Err(Error::runtime(format!("Cannot serialise {what}: {why}")))
}

impl Encoder<'_> {
    /// Writes a value. Of a table it writes only the opening bracket.
    fn begin(&mut self, value: Value) -> Result<()> {
        match value {
            _ if value.is_nil() || value.is_null() => self.out.put(b"null"),
            Value::Boolean(is_true) => self.out.put(if is_true { b"true" } else { b"false" }),
            Value::Integer(number) if number.unsigned_abs() < 10u64.pow(self.settings.digits as u32) => {
                self.out.put(itoa::Buffer::new().format(number).as_bytes())
            }
            Value::Integer(number) => self.number(number as f64),
            Value::Number(number) => self.number(number),
            Value::String(text) => self.quote(&text.as_bytes()),
            Value::Table(_) if self.open.len() >= self.settings.encode_depth.min(SCRIPT_DATA_DEPTH) => {
                Err(Error::runtime(format!("Cannot serialise, excessive nesting ({})", self.open.len() + 1)))
            }
            Value::Table(table) => {
                let (bracket, unfinished) = match self.array_length(&table)? {
                    0 => (b"{", Unfinished::Object { table, last_key: Value::Nil }),
                    length => (b"[", Unfinished::Array { table, written: 0, length }),
                };
                self.open.push(unfinished);
                self.out.put(bracket)
            }
            other => refuse(type_name(&other), "type not supported"),
        }
    }

    /// Begins a table's next element, or closes the table.
    fn resume(&mut self, unfinished: Unfinished) -> Result<()> {
        match unfinished {
            Unfinished::Array { written, length, .. } if written == length => self.out.put(b"]"),
            Unfinished::Array { table, written, length } => {
                self.out.put(if written == 0 { b"" } else { b"," })?;
                let element = table.raw_get(written + 1)?;
                self.open.push(Unfinished::Array { table, written: written + 1, length });
                self.begin(element)
            }
            Unfinished::Object { table, last_key } => {
                let (key, value): (Value, Value) = self.next.call((&table, &last_key))?;
                if key.is_nil() {
                    return self.out.put(b"}");
                }
                self.out.put(if last_key.is_nil() { b"" } else { b"," })?;
                self.name(&key)?;
                self.open.push(Unfinished::Object { table, last_key: key });
                self.begin(value)
            }
        }
    }

    /// Zero if the table is to be an object. An array's holes become nulls.
    fn array_length(&self, table: &Table) -> Result<usize> {
        let Settings { sparse_ratio, safe_length, converts_sparse, .. } = self.settings;
        match count_places(table, self.timer)? {
            Some((count, last)) if sparse_ratio == 0 || last <= safe_length.max(count * sparse_ratio) => {
                Ok(last)
            }
            Some(_) if !converts_sparse => refuse("table", "excessively sparse array"),
            _ => Ok(0),
        }
    }

    fn name(&mut self, key: &Value) -> Result<()> {
        match key {
            Value::String(name) => self.quote(&name.as_bytes())?,
            Value::Integer(_) | Value::Number(_) => {
                self.out.put(b"\"")?;
                self.begin(key.clone())?;
                self.out.put(b"\"")?;
            }
            other => return refuse(type_name(other), "table key must be a number or string"),
        }
        self.out.put(b":")
    }

    fn number(&mut self, number: f64) -> Result<()> {
        match self.settings.encode_invalid {
            Switch::Off if !number.is_finite() => refuse("number", "must not be NaN or Inf"),
            Switch::Null if !number.is_finite() => self.out.put(b"null"),
            _ => self.out.put(general(number, self.settings.digits).as_bytes()),
        }
    }

    fn quote(&mut self, mut text: &[u8]) -> Result<()> {
        self.out.put(b"\"")?;
        while let Some(plain) =
            text.iter().position(|byte| matches!(byte, b'"' | b'\\' | b'/' | ..0x20 | 0x7f))
        {
            self.timer.step()?;
            self.out.put(&text[..plain])?;
            match text[plain] {
                0x08 => self.out.put(b"\\b")?,
                b'\t' => self.out.put(b"\\t")?,
                b'\n' => self.out.put(b"\\n")?,
                0x0c => self.out.put(b"\\f")?,
                b'\r' => self.out.put(b"\\r")?,
                byte if byte.is_ascii_control() => self.out.put(format!("\\u{byte:04x}").as_bytes())?,
                byte => self.out.put(&[b'\\', byte])?,
            }
            text = &text[plain + 1..];
        }
        self.out.put(text)?;
        self.out.put(b"\"")
    }
}

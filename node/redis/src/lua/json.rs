//! `cjson`: `encode`, `decode` and `null`.

use std::fmt;
use std::rc::Rc;

use mlua::{Error, Lua, LuaString, Table, Value};
use serde::de;
use serde::de::{DeserializeSeed, MapAccess, SeqAccess, Visitor};

use super::timer::Timer;
use crate::limits::{SCRIPT_BYTES, SCRIPT_DEPTH};
use crate::numbers::general;

const DIGITS: usize = 14;
/// Holes become nulls, but a longer array must be at least half full.
const SHORT_ARRAY: usize = 10;

pub fn table(lua: &Lua, timer: Rc<Timer>) -> mlua::Result<Table> {
    let cjson = lua.create_table_from([("null", Value::NULL)])?;
    let encoded = move |lua: &Lua, value: Value| {
        let mut out = Vec::new();
        encode(&value, 0, &timer, &mut out).and_then(|()| lua.create_string(out))
    };
    cjson.raw_set("encode", lua.create_function(encoded)?)?;
    cjson.raw_set("decode", lua.create_function(decode)?)?;
    Ok(cjson)
}

fn refuse<T>(what: &str, why: &str) -> mlua::Result<T> {
    Err(Error::runtime(format!("Cannot serialise {what}: {why}")))
}

fn encode(value: &Value, depth: usize, timer: &Timer, out: &mut Vec<u8>) -> mlua::Result<()> {
    match value {
        _ if out.len() > SCRIPT_BYTES / 2 => return refuse("value", "it is too large"),
        _ if value.is_nil() || value.is_null() => out.extend(b"null"),
        Value::Boolean(is_true) => out.extend(is_true.to_string().bytes()),
        Value::Integer(number) => out.extend(general(*number as f64, DIGITS).bytes()),
        Value::Number(number) if number.is_finite() => out.extend(general(*number, DIGITS).bytes()),
        Value::Number(_) => return refuse("number", "must not be NaN or Inf"),
        Value::String(text) => quote(&text.as_bytes(), out),
        Value::Table(_) if depth >= SCRIPT_DEPTH => return refuse("table", "excessive nesting"),
        Value::Table(table) => match timer.check().and_then(|()| array_length(table))? {
            0 => encode_object(table, depth + 1, timer, out)?,
            length => {
                for place in 1..=length {
                    out.push(if place == 1 { b'[' } else { b',' });
                    encode(&table.raw_get(place)?, depth + 1, timer, out)?;
                }
                out.push(b']');
            }
        },
        other => return refuse(other.type_name(), "type not supported"),
    }
    Ok(())
}

/// Zero unless every key is a number from one up.
fn array_length(table: &Table) -> mlua::Result<usize> {
    let (mut length, mut count) = (0, 0);
    for pair in table.pairs::<Value, Value>() {
        let Value::Integer(place @ 1..) = pair?.0 else { return Ok(0) };
        (length, count) = (length.max(place as usize), count + 1);
    }
    if length > SHORT_ARRAY.max(2 * count) { refuse("table", "excessively sparse array") } else { Ok(length) }
}

fn encode_object(table: &Table, depth: usize, timer: &Timer, out: &mut Vec<u8>) -> mlua::Result<()> {
    out.push(b'{');
    for (place, pair) in table.pairs::<Value, Value>().enumerate() {
        let (name, value) = pair?;
        out.extend((place > 0).then_some(b','));
        match name {
            Value::String(name) => quote(&name.as_bytes(), out),
            Value::Integer(number) => quote(general(number as f64, DIGITS).as_bytes(), out),
            Value::Number(number) => quote(general(number, DIGITS).as_bytes(), out),
            other => return refuse(other.type_name(), "table key must be a number or string"),
        }
        out.push(b':');
        encode(&value, depth, timer, out)?;
    }
    out.push(b'}');
    Ok(())
}

fn quote(text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    for &byte in text {
        match b"\"\\/\x08\t\n\x0c\r".iter().position(|&special| special == byte) {
            // The whole is then refused, since it cannot become a Lua string.
            _ if out.len() > SCRIPT_BYTES => break,
            Some(place) => out.extend([b'\\', br#""\/btnfr"#[place]]),
            None if byte.is_ascii_control() => out.extend(format!("\\u{byte:04x}").bytes()),
            None => out.push(byte),
        }
    }
    out.push(b'"');
}

fn decode(lua: &Lua, text: LuaString) -> mlua::Result<Value> {
    let bytes = text.as_bytes();
    let mut parser = serde_json::Deserializer::from_slice(&bytes);
    let value = Builder(lua).deserialize(&mut parser).and_then(|value| parser.end().map(|()| value));
    value.map_err(|cause| match cause.is_data() {
        true => Error::MemoryError(cause.to_string()),
        false => Error::runtime(format!("the JSON is not valid: {cause}")),
    })
}

/// Builds straight in Lua's memory, so that the script's limit covers it.
#[derive(Clone, Copy)]
struct Builder<'a>(&'a Lua);

impl<'de> DeserializeSeed<'de> for Builder<'_> {
    type Value = Value;

    fn deserialize<D: de::Deserializer<'de>>(self, parser: D) -> Result<Value, D::Error> {
        parser.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Builder<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any JSON value")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::NULL)
    }

    fn visit_bool<E>(self, is_true: bool) -> Result<Value, E> {
        Ok(Value::Boolean(is_true))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Value, E> {
        Ok(Value::Number(number as f64))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Value, E> {
        Ok(Value::Number(number as f64))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Value, E> {
        Ok(Value::Number(number))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Value, E> {
        self.0.create_string(text).map(Value::String).map_err(E::custom)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let table = self.0.create_table().map_err(de::Error::custom)?;
        while let Some(item) = items.next_element_seed(self)? {
            table.raw_push(item).map_err(de::Error::custom)?;
        }
        Ok(Value::Table(table))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let table = self.0.create_table().map_err(de::Error::custom)?;
        while let Some((name, value)) = entries.next_entry_seed(self, self)? {
            table.raw_set(name, value).map_err(de::Error::custom)?;
        }
        Ok(Value::Table(table))
    }
}

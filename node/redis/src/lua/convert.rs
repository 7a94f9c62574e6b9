//! Between replies and Lua's values, by the rules that Redis has for RESP2.

use bytes::Bytes;
use mlua::{Lua, Table, Value};

use crate::fault::{CommandResult, Fault, REPLY_TOO_LARGE};
use crate::limits::{ITEM_BYTES, MESSAGE_BYTES, SCRIPT_DEPTH};
use crate::reply::Reply;

pub fn to_lua(lua: &Lua, reply: Reply) -> mlua::Result<Value> {
    Ok(match reply {
        Reply::Status(text) => tagged(lua, "ok", &text)?,
        Reply::Error(text) => tagged(lua, "err", &text)?,
        Reply::Integer(number) => Value::Number(number as f64),
        Reply::Bulk(bytes) => Value::String(lua.create_string(bytes)?),
        Reply::Text(text) => Value::String(lua.create_string(text)?),
        Reply::Nil | Reply::NilArray => Value::Boolean(false),
        Reply::Array(items) | Reply::Map(items) => {
            let table = lua.create_table_with_capacity(items.len(), 0)?;
            for (place, item) in (1usize..).zip(items) {
                table.raw_set(place, to_lua(lua, item)?)?;
            }
            Value::Table(table)
        }
    })
}

/// `{ok = text}` or `{err = text}`.
pub fn tagged(lua: &Lua, tag: &str, text: &[u8]) -> mlua::Result<Value> {
    lua.create_table_from([(tag, lua.create_string(text)?)]).map(Value::Table)
}

pub fn text_field(table: &Table, name: &str) -> Option<Bytes> {
    Some(Bytes::copy_from_slice(&table.raw_get::<Value>(name).ok()?.as_string()?.as_bytes()))
}

pub fn to_reply(value: &Value) -> CommandResult {
    convert(value, 0, &mut 0)
}

/// It counts as it goes, since a table can hold itself, or one large string many times.
fn convert(value: &Value, depth: usize, bytes: &mut usize) -> CommandResult {
    let reply = match value {
        Value::Boolean(true) => Reply::Integer(1),
        Value::Integer(number) => Reply::Integer(*number),
        Value::Number(number) => Reply::Integer(*number as i64),
        Value::String(text) => Bytes::copy_from_slice(&text.as_bytes()).into(),
        Value::Table(table) if let Some(text) = text_field(table, "err") => Reply::Error(text),
        Value::Table(table) if let Some(text) = text_field(table, "ok") => Reply::Status(text),
        Value::Table(_) if depth >= SCRIPT_DEPTH => {
            return Err(Fault::Limit("ERR the script's result nests too deep, so nothing was written"));
        }
        Value::Table(table) => {
            *bytes += ITEM_BYTES;
            let items = (1..)
                .map_while(|place: usize| table.raw_get::<Value>(place).ok().filter(|item| !item.is_nil()));
            let items = items.map(|item| convert(&item, depth + 1, bytes)).collect::<CommandResult<_>>()?;
            return if *bytes <= MESSAGE_BYTES { Ok(Reply::Array(items)) } else { Err(REPLY_TOO_LARGE) };
        }
        _ => Reply::Nil,
    };
    *bytes += reply.size();
    if *bytes <= MESSAGE_BYTES { Ok(reply) } else { Err(REPLY_TOO_LARGE) }
}

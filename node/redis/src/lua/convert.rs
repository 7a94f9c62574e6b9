//! Between replies and Lua's values, by Redis's rules. They depend on the version of RESP that the script has chosen.

use bytes::Bytes;
use mlua::{IntoLua, Lua, Table, Value};

use super::errors::broken;
use super::native::until_zero;
use crate::fault::{CommandResult, Fault, REPLY_TOO_LARGE};
use crate::limits::{ITEM_BYTES, MESSAGE_BYTES, SCRIPT_DEPTH};
use crate::numbers::{decimal_text, double_text};
use crate::reply::RespVersion::{Resp2, Resp3};
use crate::reply::{Reply, RespVersion};

pub fn to_lua(lua: &Lua, reply: Reply, version: RespVersion) -> mlua::Result<Value> {
    let text = |bytes: &[u8]| lua.create_string(bytes).map(Value::String);
    match (reply, version) {
        (Reply::Status(status), _) => tagged(lua, "ok", text(&status)?),
        (Reply::Error(message), _) => tagged(lua, "err", text(&message)?),
        (Reply::Integer(number), _) => Ok(Value::Number(number as f64)),
        (Reply::Bulk(bytes), _) | (Reply::BigNumber(bytes) | Reply::Verbatim(_, bytes), Resp2) => {
            text(&bytes)
        }
        (Reply::BigNumber(digits), Resp3) => tagged(lua, "big_number", text(&digits)?),
        (Reply::Verbatim(format, bytes), Resp3) => {
            let parts = lua.create_table_from([("string", text(&bytes)?), ("format", text(&format)?)])?;
            tagged(lua, "verbatim_string", parts)
        }
        (Reply::Text(text), _) => to_lua(lua, Reply::Verbatim(*b"txt", text.into()), version),
        (Reply::Double(number), Resp2) => text(double_text(number).as_bytes()),
        (Reply::Decimal(number), Resp2) => text(decimal_text(number).as_bytes()),
        (Reply::Decimal(number), Resp3) => {
            tagged(lua, "double", decimal_text(number).parse().unwrap_or(number))
        }
        (Reply::Double(number), Resp3) => tagged(lua, "double", number),
        (Reply::Boolean(is_true), Resp2) => Ok(Value::Integer(is_true.into())),
        (Reply::Boolean(is_true), Resp3) => Ok(Value::Boolean(is_true)),
        (Reply::Nil | Reply::NilArray, Resp2) => Ok(Value::Boolean(false)),
        (Reply::Nil | Reply::NilArray, Resp3) => Ok(Value::Nil),
        (Reply::Set(members), Resp3) => {
            let table = lua.create_table()?;
            members.into_iter().try_for_each(|member| table.raw_set(to_lua(lua, member, version)?, true))?;
            tagged(lua, "set", table)
        }
        (Reply::Map(items), Resp3) => {
            let (table, mut items) = (lua.create_table()?, items.into_iter());
            while let (Some(key), Some(value)) = (items.next(), items.next()) {
                table.raw_set(to_lua(lua, key, version)?, to_lua(lua, value, version)?)?;
            }
            tagged(lua, "map", table)
        }
        (Reply::Array(items) | Reply::Set(items) | Reply::Map(items), _) => {
            // An array with nils has the length that it has in Redis only if it grows in the same steps.
            let table = lua.create_table_with_capacity(if version == Resp2 { items.len() } else { 0 }, 0)?;
            for (place, item) in (1usize..).zip(items) {
                table.raw_set(place, to_lua(lua, item, version)?)?;
            }
            Ok(Value::Table(table))
        }
        (Reply::Encoded(_), _) => unreachable!("only whole blocks join rounds"),
    }
}

/// A table with one field, such as `{ok = text}`.
pub fn tagged(lua: &Lua, tag: &str, value: impl IntoLua) -> mlua::Result<Value> {
    lua.create_table_from([(tag, value)]).map(Value::Table)
}

pub fn text_field(table: &Table, name: &str) -> Option<Bytes> {
    Some(Bytes::copy_from_slice(&table.raw_get::<Value>(name).ok()?.as_string()?.as_bytes()))
}

/// Without line breaks at either end.
pub fn trimmed(mut line: &[u8]) -> &[u8] {
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = line {
        line = rest;
    }
    line
}

pub fn to_reply(value: &Value, version: RespVersion) -> CommandResult {
    Conversion { version, bytes: 0 }.reply(value, 0)
}

struct Conversion {
    version: RespVersion,
    /// It counts as it goes, since a table can hold itself, or one large string many times.
    bytes: usize,
}

impl Conversion {
    fn reply(&mut self, value: &Value, depth: usize) -> CommandResult {
        let reply = match value {
            Value::Boolean(is_true) if self.version == Resp3 => Reply::Boolean(*is_true),
            Value::Boolean(true) => Reply::Integer(1),
            Value::Integer(number) => Reply::Integer(*number),
            Value::Number(number) => Reply::Integer(*number as i64),
            Value::String(text) => Bytes::copy_from_slice(&text.as_bytes()).into(),
            Value::Table(table) => match scalar(table) {
                Some(reply) => reply,
                None => return self.count(ITEM_BYTES).and_then(|()| self.aggregate(table, depth + 1)),
            },
            _ => Reply::Nil,
        };
        self.count(reply.size()).map(|()| reply)
    }

    fn aggregate(&mut self, table: &Table, depth: usize) -> CommandResult {
        if depth > SCRIPT_DEPTH {
            return Err(Fault::Limit("ERR the script's result nests too deep, so nothing was written"));
        }
        let mut items = Vec::new();
        if let Some(map) = table_field(table, "map") {
            for entry in map.pairs() {
                let (key, value) = entry.map_err(broken)?;
                items.extend([self.reply(&key, depth)?, self.reply(&value, depth)?]);
            }
            Ok(Reply::Map(items))
        } else if let Some(set) = table_field(table, "set") {
            for entry in set.pairs::<Value, Value>() {
                items.push(self.reply(&entry.map_err(broken)?.0, depth)?);
            }
            Ok(Reply::Set(items))
        } else {
            for item in table.sequence_values() {
                items.push(self.reply(&item.map_err(broken)?, depth)?);
            }
            Ok(Reply::Array(items))
        }
    }

    fn count(&mut self, bytes: usize) -> CommandResult<()> {
        self.bytes += bytes;
        if self.bytes <= MESSAGE_BYTES { Ok(()) } else { Err(REPLY_TOO_LARGE) }
    }
}

/// The reply for a table that stands for a single value.
fn scalar(table: &Table) -> Option<Reply> {
    if let Some(message) = text_field(table, "err") {
        return Some(Reply::Error(message.slice_ref(trimmed(until_zero(&message)))));
    }
    if let Some(status) = text_field(table, "ok") {
        return Some(Reply::Status(status.slice_ref(until_zero(&status))));
    }
    match table.raw_get("double") {
        Ok(Value::Integer(number)) => return Some(Reply::Double(number as f64)),
        Ok(Value::Number(number)) => return Some(Reply::Double(number)),
        _ => {}
    }
    if let Some(digits) = text_field(table, "big_number") {
        let one_line = digits.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte });
        return Some(Reply::BigNumber(one_line.collect()));
    }
    let parts = table_field(table, "verbatim_string")?;
    let name = text_field(&parts, "format")?;
    let format = std::array::from_fn(|place| until_zero(&name).get(place).copied().unwrap_or(b' '));
    Some(Reply::Verbatim(format, text_field(&parts, "string")?))
}

fn table_field(table: &Table, name: &str) -> Option<Table> {
    table.raw_get::<Value>(name).ok()?.as_table().cloned()
}

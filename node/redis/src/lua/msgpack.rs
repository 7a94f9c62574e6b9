//! `cmsgpack`: MessagePack, without its binary and extension types.

use std::rc::Rc;

use mlua::{Error, Lua, LuaString, MultiValue, Result, Table, Value};
use rmp::{Marker, encode};

use super::native::{Invocation, Output, define, push_result};
use super::tables::count_places;
use super::timer::Timer;
use crate::limits::SCRIPT_DATA_DEPTH;

/// A table that lies deeper is packed as nil, which also ends a cycle.
const PACKED_DEPTH: usize = 16;
/// A marker and a 64-bit number.
const LONGEST_HEAD: usize = 9;

pub fn table(lua: &Lua, timer: &Rc<Timer>) -> Result<Table> {
    let library = lua.create_table_from([("_NAME", "cmsgpack"), ("_VERSION", "lua-cmsgpack 0.4.0")])?;
    let [all, one, some, packing] = std::array::from_fn(|_| timer.clone());
    define(lua, &library, "pack", move |call| pack(&call, &packing))?;
    define(lua, &library, "unpack", move |call| unpack(&call, 0, 0, &all))?;
    define(lua, &library, "unpack_one", move |call| unpack(&call, 1, call.integer_or(2, 0)?, &one))?;
    define(lua, &library, "unpack_limit", move |call| {
        unpack(&call, call.integer(2)?, call.integer_or(3, 0)?, &some)
    })?;
    Ok(library)
}

fn pack(call: &Invocation, timer: &Timer) -> Result<LuaString> {
    if call.count() == 0 {
        return Err(call.bad(0, "MessagePack pack needs input."));
    }
    let mut packer = Packer { out: Output::new(call.lua), timer };
    call.values.iter().try_for_each(|value| packer.value(value, 0))?;
    call.lua.create_string(packer.out.bytes())
}

struct Packer<'a> {
    out: Output,
    timer: &'a Timer,
}

impl Packer<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.timer.step()?;
        match *value {
            Value::Boolean(is_true) => self.head(|out| encode::write_bool(out, is_true)),
            Value::Integer(number) => self.head(|out| encode::write_sint(out, number)),
            // This is minus zero, which counts as whole.
            Value::Number(0.0) => self.head(|out| encode::write_sint(out, 0)),
            Value::Number(number) if f64::from(number as f32) == number => {
                self.head(|out| encode::write_f32(out, number as f32))
            }
            Value::Number(number) => self.head(|out| encode::write_f64(out, number)),
            Value::String(ref text) => {
                let bytes = text.as_bytes();
                self.head(|out| encode::write_str_len(out, bytes.len() as u32))?;
                self.out.put(&bytes)
            }
            Value::Table(ref table) if depth < PACKED_DEPTH => self.table(table, depth + 1),
            _ => self.head(|out| encode::write_nil(out)),
        }
    }

    /// It is an array if its keys are 1 to n, with none missing.
    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        if let Some((count, last)) = count_places(table, self.timer)?
            && count == last
        {
            self.head(|out| encode::write_array_len(out, count as u32))?;
            return (1..=count).try_for_each(|place| self.value(&table.raw_get(place)?, depth));
        }
        let mut count = 0;
        table.for_each(|_: Value, _: Value| self.timer.step().map(|()| count += 1))?;
        self.head(|out| encode::write_map_len(out, count))?;
        table.for_each(|key, value| self.value(&key, depth).and_then(|()| self.value(&value, depth)))
    }

    fn head<T, E: std::error::Error + 'static>(
        &mut self,
        write: impl FnOnce(&mut &mut [u8]) -> std::result::Result<T, E>,
    ) -> Result<()> {
        let mut head = [0; LONGEST_HEAD];
        let mut unused = &mut head[..];
        write(&mut unused).map_err(Error::runtime)?;
        let length = LONGEST_HEAD - unused.len();
        self.out.put(&head[..length])
    }
}

/// With a limit or an offset, the first result is the next offset, or -1 at the end. With neither it unpacks all.
fn unpack(call: &Invocation, limit: i64, offset: i64, timer: &Timer) -> Result<MultiValue> {
    let input = call.text(1)?.as_bytes();
    let length = input.len();
    if limit < 0 || offset < 0 {
        // Redis gives the input's length as the limit here.
        let message = format!("Invalid request to unpack with offset of {offset} and limit of {length}.");
        return Err(Error::runtime(message));
    }
    let too_far = || Error::runtime(format!("Start offset {offset} greater than input length {length}."));
    let mut unpacker = Unpacker { lua: call.lua, rest: input.get(offset as usize..).ok_or_else(too_far)? };
    let (wants_all, mut results) = (limit == 0 && offset == 0, MultiValue::new());
    while !unpacker.rest.is_empty() && (wants_all || results.len() < limit as usize) {
        push_result(&mut results, unpacker.value(timer)?)?;
    }
    if !wants_all {
        let next = if unpacker.rest.is_empty() { -1 } else { (length - unpacker.rest.len()) as i64 };
        results.push_front(Value::Integer(next));
    }
    Ok(results)
}

struct Unpacker<'a> {
    lua: &'a Lua,
    rest: &'a [u8],
}

enum Item {
    Whole(Value),
    /// The head of an array with this many elements.
    Array(u64),
    /// The head of a map with this many entries.
    Map(u64),
}

/// A table that is still being filled.
struct Unfinished {
    table: Table,
    is_map: bool,
    length: u64,
    filled: u64,
    /// A map's key, until its value has been read.
    key: Option<Value>,
}

impl<'a> Unpacker<'a> {
    /// It keeps its own stack, since deep data would overflow the thread's.
    fn value(&mut self, timer: &Timer) -> Result<Value> {
        let mut open: Vec<Unfinished> = Vec::new();
        loop {
            timer.step()?;
            let value = match open.pop_if(|last| last.filled == last.length) {
                Some(finished) => Value::Table(finished.table),
                None => match self.item()? {
                    Item::Whole(value) => value,
                    _ if open.len() >= SCRIPT_DATA_DEPTH => {
                        return Err(Error::runtime("stack overflow (the data nests too deep)"));
                    }
                    head @ (Item::Array(length) | Item::Map(length)) => {
                        let (table, is_map) = (self.lua.create_table()?, matches!(head, Item::Map(_)));
                        open.push(Unfinished { table, is_map, length, filled: 0, key: None });
                        continue;
                    }
                },
            };
            match open.last_mut() {
                Some(parent) => parent.add(value)?,
                None => return Ok(value),
            }
        }
    }

    fn item(&mut self) -> Result<Item> {
        Ok(Item::Whole(match Marker::from_u8(self.take(1)?[0]) {
            Marker::Null => Value::Nil,
            Marker::False => Value::Boolean(false),
            Marker::True => Value::Boolean(true),
            Marker::FixPos(number) => Value::Integer(number.into()),
            Marker::FixNeg(number) => Value::Integer(number.into()),
            Marker::U8 => Value::Integer(self.unsigned(1)? as i64),
            Marker::U16 => Value::Integer(self.unsigned(2)? as i64),
            Marker::U32 => Value::Integer(self.unsigned(4)? as i64),
            Marker::I8 => Value::Integer((self.unsigned(1)? as i8).into()),
            Marker::I16 => Value::Integer((self.unsigned(2)? as i16).into()),
            Marker::I32 => Value::Integer((self.unsigned(4)? as i32).into()),
            // As in Redis, an unsigned number from 2^63 up becomes negative.
            Marker::U64 | Marker::I64 => Value::Integer(self.unsigned(8)? as i64),
            Marker::F32 => Value::Number(f32::from_bits(self.unsigned(4)? as u32).into()),
            Marker::F64 => Value::Number(f64::from_bits(self.unsigned(8)?)),
            Marker::FixStr(length) => self.text(length.into())?,
            Marker::Str8 => self.unsigned(1).and_then(|length| self.text(length))?,
            Marker::Str16 => self.unsigned(2).and_then(|length| self.text(length))?,
            Marker::Str32 => self.unsigned(4).and_then(|length| self.text(length))?,
            Marker::FixArray(length) => return Ok(Item::Array(length.into())),
            Marker::Array16 => return self.unsigned(2).map(Item::Array),
            Marker::Array32 => return self.unsigned(4).map(Item::Array),
            Marker::FixMap(length) => return Ok(Item::Map(length.into())),
            Marker::Map16 => return self.unsigned(2).map(Item::Map),
            Marker::Map32 => return self.unsigned(4).map(Item::Map),
            _ => return Err(Error::runtime("Bad data format in input.")),
        }))
    }

    fn text(&mut self, length: u64) -> Result<Value> {
        self.lua.create_string(self.take(length as usize)?).map(Value::String)
    }

    fn unsigned(&mut self, width: usize) -> Result<u64> {
        Ok(self.take(width)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..length).ok_or_else(|| Error::runtime("Missing bytes in input."))
    }
}

impl Unfinished {
    fn add(&mut self, value: Value) -> Result<()> {
        let key = match self.key.take() {
            None if self.is_map => {
                self.key = Some(value);
                return Ok(());
            }
            None => Value::Integer(self.filled as i64 + 1),
            Some(Value::Nil) => return Err(Error::runtime("table index is nil")),
            Some(Value::Number(key)) if key.is_nan() => return Err(Error::runtime("table index is NaN")),
            Some(key) => key,
        };
        self.filled += 1;
        self.table.raw_set(key, value)
    }
}

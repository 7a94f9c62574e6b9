//! The settings of a `cjson` library. Each has a function that sets the values it is given, and returns all of them.

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::rc::Rc;

use mlua::{IntoLua, IntoLuaMulti, Lua, Result, Table, Value};

use crate::lua::native::{Invocation, define};

const GREATEST: usize = i32::MAX as usize;
const MOST_DIGITS: usize = 14;

#[derive(Clone, Copy)]
pub struct Settings {
    /// An array that is too sparse becomes an object, and not an error.
    pub converts_sparse: bool,
    /// An array is too sparse if its last place is more than this many times its count. Zero allows all.
    pub sparse_ratio: usize,
    /// An array of up to this length is never too sparse.
    pub safe_length: usize,
    pub encode_depth: usize,
    pub decode_depth: usize,
    pub digits: usize,
    /// What becomes of NaN and the infinities.
    pub encode_invalid: Switch,
    /// Whether to read those, and hexadecimal numbers, plus signs and leading zeros.
    pub decodes_invalid: bool,
    /// It has no effect, but a script can read it back.
    keeps_buffer: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Switch {
    Off,
    On,
    Null,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            converts_sparse: false,
            sparse_ratio: 2,
            safe_length: 10,
            encode_depth: 1000,
            decode_depth: 1000,
            digits: MOST_DIGITS,
            encode_invalid: Switch::Off,
            decodes_invalid: true,
            keeps_buffer: true,
        }
    }
}

pub fn install(lua: &Lua, cjson: &Table, settings: &Rc<Cell<Settings>>) -> Result<()> {
    let library = Library { lua, cjson, settings };
    library.add("encode_sparse_array", 3, |call, now| {
        Ok((
            flag(call, &mut now.converts_sparse)?,
            amount(call, 2, 0..=GREATEST, &mut now.sparse_ratio)?,
            amount(call, 3, 0..=GREATEST, &mut now.safe_length)?,
        ))
    })?;
    library.add("encode_max_depth", 1, |call, now| amount(call, 1, 1..=GREATEST, &mut now.encode_depth))?;
    library.add("decode_max_depth", 1, |call, now| amount(call, 1, 1..=GREATEST, &mut now.decode_depth))?;
    library
        .add("encode_number_precision", 1, |call, now| amount(call, 1, 1..=MOST_DIGITS, &mut now.digits))?;
    library.add("encode_keep_buffer", 1, |call, now| flag(call, &mut now.keeps_buffer))?;
    library.add("decode_invalid_numbers", 1, |call, now| flag(call, &mut now.decodes_invalid))?;
    library.add("encode_invalid_numbers", 1, |call, now| {
        now.encode_invalid = switch(call, true)?.unwrap_or(now.encode_invalid);
        match now.encode_invalid {
            Switch::Null => "null".into_lua(call.lua),
            other => Ok(Value::Boolean(other == Switch::On)),
        }
    })
}

struct Library<'a> {
    lua: &'a Lua,
    cjson: &'a Table,
    settings: &'a Rc<Cell<Settings>>,
}

impl Library<'_> {
    fn add<R: IntoLuaMulti + 'static>(
        &self,
        name: &str,
        most_arguments: usize,
        change: fn(&Invocation, &mut Settings) -> Result<R>,
    ) -> Result<()> {
        let shared = self.settings.clone();
        define(self.lua, self.cjson, name, move |call| {
            if call.count() > most_arguments {
                return Err(call.bad(most_arguments + 1, "found too many arguments"));
            }
            let mut settings = shared.get();
            change(&call, &mut settings).inspect(|_| shared.set(settings))
        })
    }
}

fn amount(
    call: &Invocation,
    place: usize,
    range: RangeInclusive<usize>,
    setting: &mut usize,
) -> Result<usize> {
    let given = usize::try_from(call.integer_or(place, *setting as i64)?).ok();
    *setting = given.filter(|given| range.contains(given)).ok_or_else(|| {
        // Redis blames the first argument, whichever is wrong.
        call.bad(1, format_args!("expected integer between {} and {}", range.start(), range.end()))
    })?;
    Ok(*setting)
}

fn flag(call: &Invocation, setting: &mut bool) -> Result<bool> {
    *setting = switch(call, false)?.map_or(*setting, |given| given == Switch::On);
    Ok(*setting)
}

fn switch(call: &Invocation, may_be_null: bool) -> Result<Option<Switch>> {
    Ok(Some(match call.given(1) {
        None => return Ok(None),
        Some(Value::Boolean(false)) => Switch::Off,
        Some(Value::Boolean(true)) => Switch::On,
        Some(_) => match &call.text(1)?.as_bytes()[..] {
            b"off" => Switch::Off,
            b"on" => Switch::On,
            b"null" if may_be_null => Switch::Null,
            other => {
                return Err(call.bad(1, format_args!("invalid option '{}'", crate::fault::quoted(other))));
            }
        },
    }))
}

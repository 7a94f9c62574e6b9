//! `string.find` and `string.match` on the matcher that can be stopped. The sandbox builds the rest on them.

use std::ops::Range;
use std::rc::Rc;

use mlua::{Error, Lua, MultiValue, Table, Value};

use super::native::{Invocation, define};
use super::pattern::{Capture, search};
use super::timer::Timer;

pub fn install(lua: &Lua, library: &Table, timer: &Rc<Timer>) -> mlua::Result<()> {
    for (name, gives_places) in [("find", true), ("match", false)] {
        let timer = timer.clone();
        define(lua, library, name, move |call| find(&call, gives_places, &timer))?;
    }
    Ok(())
}

fn find(call: &Invocation, gives_places: bool, timer: &Timer) -> mlua::Result<MultiValue> {
    let (lua, text, pattern) = (call.lua, &call.text(1)?.as_bytes()[..], &call.text(2)?.as_bytes()[..]);
    let is_plain = call.given(4).is_some_and(|flag| *flag != Value::Boolean(false));
    let start = match call.integer_or(3, 1)? as isize {
        from_end @ ..0 => text.len().saturating_add_signed(from_end),
        place => text.len().min((place as usize).saturating_sub(1)),
    };
    let found = if gives_places && (is_plain || !pattern.iter().any(|byte| b"^$*+?.([%-".contains(byte))) {
        memchr::memmem::find(&text[start..], pattern)
            .map(|offset| (start + offset..start + offset + pattern.len(), Vec::new()))
    } else {
        search(text, pattern, start, &|| timer.check())?
    };
    let Some((whole, mut captures)) = found else { return Ok(MultiValue::from_vec(vec![Value::Nil])) };
    if gives_places {
        let Range { start, end } = whole;
        let places = [start + 1, end].map(|place| Ok(Value::Number(place as f64)));
        return places
            .into_iter()
            .chain(captures.into_iter().map(|capture| value_of(lua, text, capture)))
            .collect();
    } else if captures.is_empty() {
        captures.push(Capture::Text(whole));
    }
    captures.into_iter().map(|capture| value_of(lua, text, capture)).collect()
}

fn value_of(lua: &Lua, text: &[u8], capture: Capture) -> mlua::Result<Value> {
    match capture {
        Capture::Text(range) => lua.create_string(&text[range]).map(Value::String),
        Capture::Position(at) => Ok(Value::Number(at as f64 + 1.0)),
        Capture::Open(_) => Err(Error::runtime("unfinished capture")),
    }
}

//! `cjson`, as version 2.1.0 behaves in Redis.

mod decode;
mod encode;
mod number;
mod settings;

use std::cell::Cell;
use std::rc::Rc;

use mlua::{Function, Lua, Result, Table, Value};

pub use self::settings::Settings;
use super::native::{Invocation, define};
use super::timer::Timer;

/// A library that follows these settings. Its `new` makes another, with settings of its own.
pub fn table(lua: &Lua, settings: &Rc<Cell<Settings>>, timer: &Rc<Timer>) -> Result<Table> {
    let cjson = lua.create_table_from([("_NAME", "cjson"), ("_VERSION", "2.1.0")])?;
    cjson.raw_set("null", Value::NULL)?;
    settings::install(lua, &cjson, settings)?;

    let (own, stopper, next) = (settings.clone(), timer.clone(), lua.globals().raw_get::<Function>("next")?);
    define(lua, &cjson, "encode", move |call| {
        encode::encode(call.lua, only_argument(&call)?.clone(), own.get(), &next, &stopper)
    })?;
    let (own, stopper) = (settings.clone(), timer.clone());
    define(lua, &cjson, "decode", move |call| {
        only_argument(&call)?;
        decode::decode(call.lua, &call.text(1)?.as_bytes(), own.get(), &stopper)
    })?;
    let timer = timer.clone();
    define(lua, &cjson, "new", move |call| table(call.lua, &Rc::default(), &timer))?;
    Ok(cjson)
}

fn only_argument<'a>(call: &'a Invocation) -> Result<&'a Value> {
    call.values.front().filter(|_| call.count() == 1).ok_or_else(|| call.bad(1, "expected 1 argument"))
}

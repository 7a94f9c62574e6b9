//! The part of the `redis` table that needs no transaction.

use std::cell::Cell;
use std::rc::Rc;

use mlua::{BString, Lua, LuaString, Result, Table, Value};

use super::convert::{tagged, trimmed};
use super::errors::CommandError;
use super::native::{Invocation, define, until_zero};
use super::script::digest;
use crate::commands::REDIS_VERSION;
use crate::reply::RespVersion;

const CONSTANTS: [(&str, u8); 9] = [
    ("LOG_DEBUG", 0),
    ("LOG_VERBOSE", 1),
    ("LOG_NOTICE", 2),
    ("LOG_WARNING", 3),
    ("REPL_NONE", 0),
    ("REPL_AOF", 1),
    ("REPL_SLAVE", 2),
    ("REPL_REPLICA", 2),
    ("REPL_ALL", 3),
];
const WRONG_ARGUMENTS: &str = "ERR wrong number or type of arguments";

pub fn table(lua: &Lua, resp_version: &Rc<Cell<RespVersion>>) -> Result<Table> {
    let redis = lua.create_table_from(CONSTANTS)?;
    let numbers = REDIS_VERSION.split('.').filter_map(|part| part.parse::<u32>().ok());
    redis.raw_set("REDIS_VERSION", REDIS_VERSION)?;
    redis.raw_set("REDIS_VERSION_NUM", numbers.fold(0, |number, part| number << 8 | part))?;

    let chosen = resp_version.clone();
    define(lua, &redis, "setresp", move |call| resp_version_in(&call).map(|version| chosen.set(version)))?;
    define(lua, &redis, "sha1hex", sha1hex)?;
    define(lua, &redis, "error_reply", error_reply)?;
    define(lua, &redis, "status_reply", |call| match only_text(&call) {
        Some(status) => tagged(call.lua, "ok", status),
        None => tagged(call.lua, "err", WRONG_ARGUMENTS),
    })?;
    // Nodes log no user's text, scripts have no say in replication, and there is no debugger.
    define(lua, &redis, "log", check_log)?;
    define(lua, &redis, "set_repl", check_replication)?;
    define(lua, &redis, "replicate_commands", |_| Ok(true))?;
    define(lua, &redis, "breakpoint", |_| Ok(false))?;
    define(lua, &redis, "debug", |_| Ok(()))?;
    Ok(redis)
}

fn resp_version_in(call: &Invocation) -> Result<RespVersion> {
    match call.integer(1) {
        _ if call.count() != 1 => Err(CommandError::raise("redis.setresp() requires one argument.")),
        Ok(2) => Ok(RespVersion::Resp2),
        Ok(3) => Ok(RespVersion::Resp3),
        _ => Err(CommandError::raise("RESP version must be 2 or 3.")),
    }
}

/// A value that has no text counts as empty.
fn sha1hex(call: Invocation) -> Result<String> {
    if call.count() != 1 {
        return Err(CommandError::raise("wrong number of arguments"));
    }
    let text = call.lua.coerce_string(call.values[0].clone())?;
    Ok(text.map_or_else(|| digest(b""), |text| digest(&text.as_bytes())))
}

/// The text's first word is the error's code. A single word gets the code `ERR`.
fn error_reply(call: Invocation) -> Result<Value> {
    let Some(text) = only_text(&call) else { return tagged(call.lua, "err", WRONG_ARGUMENTS) };
    let bytes = text.as_bytes();
    let text = until_zero(bytes.strip_prefix(b"-").unwrap_or(&bytes));
    let (code, message) =
        memchr::memchr(b' ', text).map_or((&b"ERR "[..], text), |end| text.split_at(end + 1));
    tagged(call.lua, "err", BString::from([code, trimmed(message)].concat()))
}

fn only_text<'a>(call: &'a Invocation) -> Option<&'a LuaString> {
    call.given(1).filter(|_| call.count() == 1)?.as_string()
}

fn check_log(call: Invocation) -> Result<()> {
    Err(CommandError::raise(match call.integer(1) {
        _ if call.count() < 2 => "redis.log() requires two arguments or more.",
        Ok(0..=3) => return Ok(()),
        Ok(_) => "Invalid debug level.",
        Err(_) => "First argument must be a number (log level).",
    }))
}

fn check_replication(call: Invocation) -> Result<()> {
    Err(CommandError::raise(match call.integer(1) {
        _ if call.count() != 1 => "redis.set_repl() requires two arguments.",
        Ok(0..=3) | Err(_) => return Ok(()),
        Ok(_) => "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
    }))
}

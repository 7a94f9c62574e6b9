//! Compiles Lua source. It never takes bytecode, which the interpreter would run unchecked.

use mlua::chunk::ChunkMode;
use mlua::{Error, Function, Lua, Result, Table};
use tokio::task::block_in_place;

use super::native::{Invocation, until_zero};
use super::timer::Timer;
use crate::limits::SCRIPT_SOURCE_BYTES;

/// Errors show fewer bytes of a chunk's name than this.
const LONGEST_NAME: usize = 128;

pub fn compile(lua: &Lua, source: &[u8], name: &str, environment: &Table) -> Result<Function> {
    let chunk =
        lua.load(source).set_name(name).set_mode(ChunkMode::Text).set_environment(environment.clone());
    block_in_place(|| chunk.into_function())
}

/// `loadstring`: a function that sees what the script sees, or else nil and the reason.
pub fn load_string(
    call: &Invocation,
    environment: &Table,
    timer: &Timer,
) -> Result<(Option<Function>, Option<String>)> {
    timer.check()?;
    let source = call.text(1)?.as_bytes();
    let name = call.text(if call.given(2).is_some() { 2 } else { 1 })?.as_bytes();
    if source.len() > SCRIPT_SOURCE_BYTES {
        return Ok((
            None,
            Some(format!("the code has over {SCRIPT_SOURCE_BYTES} bytes, which is the limit")),
        ));
    }
    let name = String::from_utf8_lossy(until_zero(&name[..name.len().min(LONGEST_NAME)]));
    match compile(call.lua, &source, &name, environment) {
        Ok(function) => Ok((Some(function), None)),
        Err(Error::SyntaxError { message, .. }) => Ok((None, Some(message))),
        Err(other) => Err(other),
    }
}

//! What becomes of an error that a script raises or catches.

use mlua::{Lua, Value};

use super::convert;
use super::library::CommandError;
use super::script::Script;
use crate::fault::Fault;

pub const OUT_OF_MEMORY: Fault =
    Fault::Limit("ERR the script needs more than 32 MiB of memory, so nothing was written");

/// What `pcall` gives a script for an error: text, where Redis gives text.
pub fn explain(lua: &Lua, cause: Value) -> mlua::Result<Value> {
    match message_of(&cause) {
        Some(message) => lua.create_string(message).map(Value::String),
        None => Ok(cause),
    }
}

fn message_of(cause: &Value) -> Option<Vec<u8>> {
    match cause {
        Value::Table(table) => convert::text_field(table, "err").map(Vec::from),
        Value::Error(error) => Some(match root(error).downcast_ref() {
            Some(CommandError(text)) => text.to_vec(),
            None => root(error).to_string().trim_start_matches("runtime error: ").into(),
        }),
        _ => None,
    }
}

pub fn is_out_of_memory(cause: &Value) -> bool {
    match cause {
        Value::String(text) => text == "not enough memory",
        Value::Error(error) => matches!(root(error), mlua::Error::MemoryError(_)),
        _ => false,
    }
}

fn root(error: &mlua::Error) -> &mlua::Error {
    if let mlua::Error::CallbackError { cause, .. } = error { root(cause) } else { error }
}

/// The reply for a script that raised an error. As in Redis, what it wrote before stays.
pub fn failure(cause: Value, line: Option<usize>, script: &Script) -> Fault {
    let place = line.map(|line| format!("user_script:{line}")).unwrap_or("user_script".to_owned());
    let message = match (&cause, message_of(&cause)) {
        _ if is_out_of_memory(&cause) => return OUT_OF_MEMORY,
        (Value::Error(error), Some(message)) if root(error).downcast_ref::<CommandError>().is_none() => {
            [format!("ERR {place}: ").into(), message].concat()
        }
        (_, Some(message)) => message,
        (Value::String(text), _) => [b"ERR ", &text.as_bytes()[..]].concat(),
        (Value::Nil | Value::Boolean(_) | Value::Integer(_) | Value::Number(_), _) => {
            format!("ERR {}", cause.to_string().unwrap_or_default()).into()
        }
        _ => b"ERR unknown error".to_vec(),
    };
    Fault::ErrorReply([message, format!(" script: {}, on @{place}.", script.digest).into()].concat().into())
}

/// Outside the script's own code, only the memory limit makes the interpreter fail.
pub fn broken(error: mlua::Error) -> Fault {
    match root(&error) {
        mlua::Error::MemoryError(_) => OUT_OF_MEMORY,
        _ => Fault::Limit("ERR the script's interpreter failed, so nothing was written"),
    }
}

//! What becomes of an error that a script raises or catches.

use bytes::Bytes;
use mlua::{BString, Lua, Value};

use super::convert::{tagged, text_field, trimmed};
use super::native::until_zero;
use crate::fault::Fault;

pub const OUT_OF_MEMORY: Fault =
    Fault::Limit("ERR the script needs more than 32 MiB of memory, so nothing was written");
/// The name under which gmu's own Lua code appears in errors. No script or client is shown a place in that code.
pub const OWN_CODE: &str = "[gmu]";

/// An error reply, raised in the script.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.escape_ascii())]
pub struct CommandError(pub Bytes);

/// What a script has raised and not caught.
pub struct Raised {
    pub cause: Value,
    /// Such as `user_script:3`.
    pub place: String,
}

impl CommandError {
    pub fn raise(message: &str) -> mlua::Error {
        mlua::Error::external(Self(format!("ERR {message}").into()))
    }
}

/// What a script that catches an error gets: `{err = text}` for an error reply, and text for a library's error.
pub fn explain(lua: &Lua, cause: Value) -> mlua::Result<Value> {
    if let Some(reply) = error_reply_in(&cause) {
        return tagged(lua, "err", BString::from(&reply[..]));
    }
    let Some(text) = text_of(&cause) else { return Ok(cause) };
    lua.create_string(after_own_place(&text).unwrap_or(&text)).map(Value::String)
}

fn error_reply_in(cause: &Value) -> Option<Bytes> {
    root(cause.as_error()?).downcast_ref().map(|CommandError(text)| text.clone())
}

fn text_of(cause: &Value) -> Option<Vec<u8>> {
    match cause {
        Value::String(text) => Some(text.as_bytes().to_vec()),
        Value::Error(error) => Some(root(error).to_string().trim_start_matches("runtime error: ").into()),
        _ => None,
    }
}

/// The rest of a message that starts with a place in gmu's own code.
fn after_own_place(message: &[u8]) -> Option<&[u8]> {
    message.strip_prefix(OWN_CODE.as_bytes())?.splitn(2, |&byte| byte == b' ').nth(1)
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
pub fn failure(raised: Raised, name: &str) -> Fault {
    let end = format!(" script: {name}, on @{}.", raised.place);
    reply_for(&raised, "", &end)
}

/// The same for the code that registers a library's functions.
pub fn failure_to_register(raised: Raised) -> Fault {
    reply_for(&raised, "ERR Error registering functions: ", "")
}

fn reply_for(Raised { cause, place }: &Raised, start: &str, end: &str) -> Fault {
    let message = match cause {
        _ if is_out_of_memory(cause) => return OUT_OF_MEMORY,
        _ if let Some(reply) = error_reply_in(cause) => reply.into(),
        _ if let Some(text) = text_of(cause) => match after_own_place(&text) {
            Some(rest) => [format!("ERR {place}: ").as_bytes(), rest].concat(),
            None => [b"ERR ", &text[..]].concat(),
        },
        Value::Table(table) if let Some(reply) = text_field(table, "err") => reply.into(),
        Value::Nil | Value::Boolean(_) | Value::Integer(_) | Value::Number(_) => {
            format!("ERR {}", cause.to_string().unwrap_or_default()).into()
        }
        _ => b"ERR unknown error".to_vec(),
    };
    let whole = [start.as_bytes(), until_zero(&message), end.as_bytes()].concat();
    Fault::ErrorReply(Bytes::copy_from_slice(trimmed(&whole)))
}

/// Outside the script's own code, only the memory limit makes the interpreter fail.
pub fn broken(error: mlua::Error) -> Fault {
    match root(&error) {
        mlua::Error::MemoryError(_) => OUT_OF_MEMORY,
        _ => Fault::Limit("ERR the script's interpreter failed, so nothing was written"),
    }
}

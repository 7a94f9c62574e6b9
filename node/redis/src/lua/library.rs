//! The `redis` table.

use std::cell::RefCell;

use bytes::Bytes;
use mlua::{Lua, LuaString, MultiValue, Table, Value};

use super::convert::{tagged, to_lua};
use super::script::digest;
use super::timer::Timer;
use crate::commands::{Call, Uncallable};
use crate::db::Db;
use crate::fault::{Fault, REPLY_TOO_LARGE};
use crate::limits::{ITEM_BYTES, MESSAGE_BYTES};
use crate::numbers::general;
use crate::reply::Reply;

/// A command's error reply, raised in the script.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.escape_ascii())]
pub struct CommandError(pub Bytes);

/// Runs a script's commands in its transaction.
pub struct Caller<'a> {
    pub db: RefCell<&'a mut Db>,
    pub timer: &'a Timer,
    pub read_only: bool,
}

impl Caller<'_> {
    pub fn call(&self, lua: &Lua, words: MultiValue, raises: bool) -> mlua::Result<Value> {
        let reply = match self.permitted(words) {
            Ok(call) => self.run(&call)?,
            Err(message) => Reply::Error(format!("ERR {message}").into()),
        };
        match reply {
            Reply::Error(text) if raises => Err(mlua::Error::external(CommandError(text))),
            reply if reply.size() > MESSAGE_BYTES => Err(self.timer.stop(REPLY_TOO_LARGE)),
            reply => to_lua(lua, reply),
        }
    }

    fn run(&self, call: &Call) -> mlua::Result<Reply> {
        let db = &mut **self.db.borrow_mut();
        match call.check_role(&db.server, &db.client) {
            Ok(()) => self.timer.wait(call.reply(db)),
            Err(denial) => Ok(Fault::from(denial).into()),
        }
    }

    fn permitted(&self, values: MultiValue) -> Result<Call, &'static str> {
        let (mut words, mut bytes) = (Vec::new(), 0);
        for value in values {
            let word = match value {
                Value::String(text) => Bytes::copy_from_slice(&text.as_bytes()),
                Value::Integer(number) => general(number as f64, 17).into(),
                Value::Number(number) => general(number, 17).into(),
                _ => return Err("Lua redis lib command arguments must be strings or integers"),
            };
            bytes += ITEM_BYTES + word.len();
            words.push(
                Some(word)
                    .filter(|_| bytes <= MESSAGE_BYTES)
                    .ok_or("the command has more than 32 MiB; split it")?,
            );
        }
        if words.is_empty() {
            return Err("Please specify at least one argument for this redis lib call");
        }
        match Call::new(words) {
            Err(Uncallable::Unknown(_)) => Err("Unknown Redis command called from script"),
            Err(Uncallable::Arity(..)) => Err("Wrong number of args calling Redis command from script"),
            Ok(call) if !call.command.access.suits_scripts() => {
                Err("This Redis command is not allowed from script")
            }
            Ok(call) if self.read_only && call.command.access.writes() => {
                Err("Write commands are not allowed from read-only scripts.")
            }
            Ok(call) => Ok(call),
        }
    }
}

/// All that needs no transaction. The sandbox adds the constants.
pub fn table(lua: &Lua) -> mlua::Result<Table> {
    let redis = lua.create_table()?;
    redis.raw_set("sha1hex", lua.create_function(|_, text: LuaString| Ok(digest(&text.as_bytes())))?)?;
    redis.raw_set(
        "status_reply",
        lua.create_function(|lua, text: LuaString| tagged(lua, "ok", &text.as_bytes()))?,
    )?;
    let error_reply = |lua: &Lua, text: LuaString| {
        let bytes = text.as_bytes();
        let text = bytes.strip_prefix(b"-").unwrap_or(&bytes);
        let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
        tagged(lua, "err", &[code, text].concat())
    };
    redis.raw_set("error_reply", lua.create_function(error_reply)?)?;
    Ok(redis)
}

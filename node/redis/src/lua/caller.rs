//! Runs a script's commands in its transaction.

use std::cell::{Cell, RefCell};

use bytes::Bytes;
use mlua::{Lua, MultiValue, Value};

use super::convert::to_lua;
use super::errors::CommandError;
use super::timer::Timer;
use crate::commands::{Call, Uncallable};
use crate::db::Db;
use crate::fault::{Fault, REPLY_TOO_LARGE, quoted};
use crate::limits::{ITEM_BYTES, MESSAGE_BYTES};
use crate::numbers::double_text;
use crate::reply::{Reply, RespVersion};

pub struct Caller<'a> {
    pub db: RefCell<&'a mut Db>,
    pub timer: &'a Timer,
    pub resp_version: &'a Cell<RespVersion>,
    pub read_only: bool,
}

impl Caller<'_> {
    /// `redis.call` if it raises errors, or else `redis.pcall`.
    pub fn call(&self, lua: &Lua, values: MultiValue, raises: bool) -> mlua::Result<Value> {
        let reply = match self.permitted(values) {
            Ok(call) => self.run(&call)?,
            Err(message) => Fault::err(message).into(),
        };
        match reply {
            Reply::Error(text) if raises => Err(mlua::Error::external(CommandError(text))),
            reply if reply.size() > MESSAGE_BYTES => Err(self.timer.stop(REPLY_TOO_LARGE)),
            reply => to_lua(lua, reply, self.resp_version.get()),
        }
    }

    /// `redis.acl_check_cmd`: whether the client's role allows the command. Its arguments do not matter.
    pub fn is_allowed(&self, values: MultiValue) -> mlua::Result<bool> {
        let db = self.db.borrow();
        match Call::with_any_arguments(words(values).map_err(CommandError::raise)?) {
            Some(call) => Ok(call.check_role(&db.server, &db.client).is_ok()),
            None => Err(CommandError::raise("Invalid command passed to redis.acl_check_cmd()")),
        }
    }

    fn run(&self, call: &Call) -> mlua::Result<Reply> {
        let db = &mut **self.db.borrow_mut();
        if let Err(denial) = call.check_role(&db.server, &db.client) {
            return Ok(Fault::from(denial).into());
        }
        // Some replies have another shape in RESP3, and it is the script that gets this one.
        let of_client = std::mem::replace(&mut db.client.resp_version, self.resp_version.get());
        let reply = self.timer.wait(call.reply(db));
        db.client.resp_version = of_client;
        reply
    }

    fn permitted(&self, values: MultiValue) -> Result<Call, String> {
        let refusal = match Call::new(words(values)?) {
            Err(Uncallable::Unknown(words)) => {
                return Err(format!("Unknown Redis command called from script: '{}'", quoted(&words[0])));
            }
            Err(Uncallable::Arity(..)) => "Wrong number of args calling Redis command from script",
            Ok(call) if !call.command.suits_scripts() => "This Redis command is not allowed from script",
            Ok(call) if self.read_only && call.command.access.writes() => {
                "Write commands are not allowed from read-only scripts."
            }
            Ok(call) if call.has_block_option() => {
                let name = quoted(&call.words[0]);
                return Err(format!("{name} command is not allowed with BLOCK option from scripts"));
            }
            Ok(call) => return Ok(call),
        };
        Err(refusal.to_owned())
    }
}

fn words(values: MultiValue) -> Result<Vec<Bytes>, &'static str> {
    let (mut words, mut bytes) = (Vec::with_capacity(values.len()), 0);
    for value in values {
        let word = match value {
            Value::String(text) => Bytes::copy_from_slice(&text.as_bytes()),
            Value::Integer(0) => Bytes::from_static(b"0"),
            Value::Integer(number) => double_text(number as f64).into(),
            Value::Number(number) => double_text(number).into(),
            _ => return Err("Lua redis lib command arguments must be strings or integers"),
        };
        bytes += ITEM_BYTES + word.len();
        if bytes > MESSAGE_BYTES {
            return Err("the command has more than 32 MiB; split it");
        }
        words.push(word);
    }
    if words.is_empty() {
        Err("Please specify at least one argument for this redis lib call")
    } else {
        Ok(words)
    }
}

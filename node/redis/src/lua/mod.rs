//! Runs Lua 5.1 scripts. No run can leave anything for another.

mod bit;
mod caller;
mod compiler;
mod convert;
mod errors;
mod interpreter;
mod json;
mod library;
mod msgpack;
mod native;
mod pattern;
mod random;
mod script;
mod strings;
mod structs;
mod tables;
mod timer;

use bytes::Bytes;
use tokio::task::block_in_place;

use self::errors::{broken, failure};
use self::interpreter::Interpreter;
pub use self::script::Script;
use super::Server;
use super::db::Db;
use super::fault::{CommandResult, Fault};

/// Refuses a script that does not compile.
pub async fn check(server: &Server, script: &Script) -> CommandResult<()> {
    let _turn = server.interpreters.acquire().await;
    Interpreter::lend(|interpreter| interpreter.compile(script).map(drop))
}

/// Lua 5.1 cannot pause inside `pcall`, so a script holds its thread. Handing the thread's other tasks over costs more
/// than a usual script does, so that is put off until it waits, is compiled, or has proved to be long.
pub async fn run(
    db: &mut Db,
    script: &Script,
    keys: &[Bytes],
    arguments: &[Bytes],
    read_only: bool,
) -> CommandResult {
    if read_only && script.declares_writes() {
        return Err(Fault::err("Can not execute a script with write flag using *_ro command."));
    }
    let server = db.server.clone();
    let _turn = server.interpreters.acquire().await;
    let may_sweep = std::mem::replace(&mut db.may_sweep, false);
    let (has_long_script, database) = (db.has_long_script, db.client.database);
    let mut execute = || {
        Interpreter::lend(|interpreter| {
            let main = interpreter.compile(script)?;
            let result =
                interpreter.execute(main, [keys, arguments], db, read_only || script.declares_no_writes());
            match (interpreter.timer.fault(), result.map_err(broken)) {
                (Some(fault), _) | (_, Err(fault)) => Err(fault),
                (None, Ok(Ok(value))) => convert::to_reply(&value, interpreter.resp_version()),
                (None, Ok(Err((cause, line)))) => Err(failure(cause, line, script)),
            }
        })
    };
    let outcome = if has_long_script { block_in_place(execute) } else { execute() };
    // As in Redis, a script's SELECT ends with it.
    (db.may_sweep, db.client.database) = (may_sweep, database);
    outcome
}

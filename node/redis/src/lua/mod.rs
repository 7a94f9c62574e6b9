//! Runs Lua 5.1 scripts. No run can leave anything for another.

mod convert;
mod errors;
mod interpreter;
mod json;
mod library;
mod pattern;
mod random;
mod script;
mod strings;
mod timer;

use bytes::Bytes;
use tokio::task::block_in_place;

use self::errors::{broken, failure};
use self::interpreter::Interpreter;
pub use self::script::{Script, digest};
use super::Server;
use super::db::Db;
use super::fault::{CommandResult, Fault};

/// Refuses a script that does not compile.
pub async fn check(server: &Server, script: &Script) -> CommandResult<()> {
    let _turn = server.interpreters.acquire().await;
    block_in_place(|| Interpreter::lend(|interpreter| interpreter.compile(script).map(drop)))
}

/// Lua 5.1 cannot pause inside `pcall`, so a script takes a thread, and its commands block that.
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
    let outcome = block_in_place(|| {
        Interpreter::lend(|interpreter| {
            let main = interpreter.compile(script)?;
            let result =
                interpreter.execute(main, [keys, arguments], db, read_only || script.declares_no_writes());
            match (interpreter.timer.fault(), result.map_err(broken)) {
                (Some(fault), _) | (_, Err(fault)) => Err(fault),
                (None, Ok(Ok(value))) => convert::to_reply(&value),
                (None, Ok(Err((cause, line)))) => Err(failure(cause, line, script)),
            }
        })
    });
    db.may_sweep = may_sweep;
    outcome
}

//! Runs Lua 5.1 scripts. No run can leave anything for another.

mod bit;
mod caller;
mod compiler;
mod convert;
mod errors;
mod functions;
#[cfg(test)]
mod fuzz;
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

use self::errors::failure;
use self::functions::Registered;
pub use self::functions::{Library, Signature};
use self::interpreter::{Entry, Interpreter};
pub use self::script::Script;
use super::Server;
use super::db::Db;
use super::fault::{CommandResult, Fault};

pub const NO_FUNCTION: Fault = Fault::error_reply("ERR Function not found");
const MAY_WRITE: Fault =
    Fault::error_reply("ERR Can not execute a script with write flag using *_ro command.");

/// Refuses a script that does not compile.
pub async fn check(server: &Server, script: &Script) -> CommandResult<()> {
    let _turn = server.interpreters.acquire().await;
    Interpreter::lend(|interpreter| interpreter.compile(script).map(drop))
}

/// The functions that a library registers.
pub async fn signatures(db: &mut Db, library: &Library) -> CommandResult<Vec<Signature>> {
    let describe = |interpreter: &mut Interpreter, db: &mut Db| {
        Ok(interpreter.open(library, db)?.into_iter().map(|function| function.signature).collect())
    };
    with_interpreter(db, describe).await
}

pub async fn run(
    db: &mut Db,
    script: &Script,
    keys: &[Bytes],
    arguments: &[Bytes],
    read_only: bool,
) -> CommandResult {
    if read_only && script.declares_writes() {
        return Err(MAY_WRITE);
    }
    let run = |interpreter: &mut Interpreter, db: &mut Db| {
        let (main, read_only) = (interpreter.compile(script)?, read_only || script.declares_no_writes());
        interpreter.begin(db);
        let result = interpreter.execute(Entry::Script(main), [keys, arguments], db, read_only)?;
        convert::to_reply(
            &result.map_err(|raised| failure(raised, &script.digest))?,
            interpreter.resp_version(),
        )
    };
    with_interpreter(db, run).await
}

/// Runs the library's own code, and then one of its functions. `words` has the keys and the arguments.
pub async fn call(
    db: &mut Db,
    library: &Library,
    name: &[u8],
    words: [&[Bytes]; 2],
    read_only: bool,
) -> CommandResult {
    let call = |interpreter: &mut Interpreter, db: &mut Db| {
        let found =
            interpreter.open(library, db)?.into_iter().find(|function| function.signature.is_named(name));
        let Registered { signature, callback } = found.ok_or(NO_FUNCTION)?;
        if read_only && signature.may_write() {
            return Err(MAY_WRITE);
        }
        let result = interpreter.execute(Entry::Function(callback), words, db, !signature.may_write())?;
        convert::to_reply(
            &result.map_err(|raised| failure(raised, &signature.name))?,
            interpreter.resp_version(),
        )
    };
    with_interpreter(db, call).await
}

/// Lua 5.1 cannot pause inside `pcall`, so a script holds its thread. Handing the thread's other tasks over costs more
/// than a usual script does, so that is put off until it waits, is compiled, or has proved to be long.
async fn with_interpreter<T>(
    db: &mut Db,
    work: impl FnOnce(&mut Interpreter, &mut Db) -> CommandResult<T>,
) -> CommandResult<T> {
    let server = db.server.clone();
    let _turn = server.interpreters.acquire().await;
    let may_sweep = std::mem::replace(&mut db.may_sweep, false);
    let (has_long_script, database) = (db.has_long_script, db.client.database);
    let execute = || Interpreter::lend(|interpreter| work(interpreter, db));
    let outcome = if has_long_script { block_in_place(execute) } else { execute() };
    // As in Redis, a script's SELECT ends with it.
    (db.may_sweep, db.client.database) = (may_sweep, database);
    outcome
}

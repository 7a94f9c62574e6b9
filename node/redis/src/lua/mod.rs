//! Runs Lua 5.1 scripts. Each run gets a new interpreter, so none can leave anything for another.

mod convert;
mod json;
mod library;
mod pattern;
mod random;
mod script;
mod strings;
mod timer;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::LazyLock;

use bytes::Bytes;
use mlua::chunk::ChunkMode;
use mlua::{Function, HookTriggers, Lua, LuaOptions, MultiValue, StdLib, Table, Value, VmState};
use tokio::task::block_in_place;

use self::library::{Caller, CommandError};
pub use self::script::Script;
use self::timer::Timer;
use super::Server;
use super::db::Db;
use super::fault::{CommandResult, Fault};
use super::limits::SCRIPT_BYTES;

const CHUNK_NAME: &str = "@user_script";
const INSTRUCTIONS_PER_LOOK: u32 = 256;
const OUT_OF_MEMORY: Fault =
    Fault::Limit("ERR the script needs more than 32 MiB of memory, so nothing was written");

/// Compiled once, since every run begins with it.
static SANDBOX: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let lua = Lua::new();
    lua.load(include_str!("sandbox.lua"))
        .set_name("=sandbox")
        .into_function()
        .expect("the sandbox compiles")
        .dump(false)
});

/// Refuses a script that does not compile.
pub async fn check(server: &Server, script: &Script) -> CommandResult<()> {
    let _turn = server.interpreters.acquire().await;
    block_in_place(|| compile(&interpreter().map_err(broken)?, script).map(drop))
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
        let (lua, timer) = (interpreter().map_err(broken)?, Rc::new(Timer::new(db.deadline)));
        let main = compile(&lua, script)?;
        let caller = Caller {
            db: RefCell::new(db),
            timer: &timer,
            read_only: read_only || script.declares_no_writes(),
        };
        let result = execute(&lua, main, [keys, arguments], &caller, &timer);
        match (timer.fault(), result.map_err(broken)) {
            (Some(fault), _) | (_, Err(fault)) => Err(fault),
            (None, Ok(Ok(value))) => convert::to_reply(&value),
            (None, Ok(Err((cause, line)))) => Err(failure(cause, line, script)),
        }
    });
    db.may_sweep = may_sweep;
    outcome
}

fn interpreter() -> mlua::Result<Lua> {
    let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::new())?;
    lua.set_memory_limit(SCRIPT_BYTES).map(|_| lua)
}

fn compile(lua: &Lua, script: &Script) -> CommandResult<Function> {
    lua.load(script.source()).set_name(CHUNK_NAME).set_mode(ChunkMode::Text).into_function().map_err(
        |error| match error {
            mlua::Error::SyntaxError { message, .. } => {
                Fault::err(format_args!("Error compiling script (new function): {message}"))
            }
            other => broken(other),
        },
    )
}

/// The script's result, or what it raised and on which line.
fn execute(
    lua: &Lua,
    main: Function,
    words: [&[Bytes]; 2],
    caller: &Caller<'_>,
    timer: &Rc<Timer>,
) -> mlua::Result<Result<Value, (Value, Option<usize>)>> {
    let line = Cell::new(None);
    let (has_ended, value): (bool, Value) = lua.scope(|scope| {
        let (globals, redis) = (lua.globals(), library::table(lua)?);
        redis.raw_set(
            "call",
            scope.create_function(|lua, words: MultiValue| caller.call(lua, words, true))?,
        )?;
        redis.raw_set(
            "pcall",
            scope.create_function(|lua, words: MultiValue| caller.call(lua, words, false))?,
        )?;
        globals.raw_set("redis", redis)?;
        globals.raw_set("cjson", json::table(lua, timer.clone())?)?;
        for (name, words) in ["KEYS", "ARGV"].into_iter().zip(words) {
            globals.raw_set(
                name,
                lua.create_sequence_from(words.iter().map(|word| mlua::BString::from(&word[..])))?,
            )?;
        }
        strings::install(lua, &globals.raw_get::<Table>("string")?, timer)?;
        random::install(lua, &globals.raw_get::<Table>("math")?)?;
        let explain = scope.create_function(|lua, cause: Value| {
            is_out_of_memory(&cause).then(|| timer.stop(OUT_OF_MEMORY));
            timer.check().and_then(|()| explain(lua, cause))
        })?;
        let sandbox = lua.load(&SANDBOX[..]).set_mode(ChunkMode::Binary);
        let (environment, guarded): (Table, Function) = sandbox.call(explain)?;
        main.set_environment(environment)?;

        let hooked = timer.clone();
        let every = HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_LOOK);
        lua.set_hook(every, move |_, _| hooked.check().map(|()| VmState::Continue))?;
        let note_line = scope.create_function(|lua, cause: Value| {
            line.set(current_line(lua));
            Ok(cause)
        })?;
        guarded.call((main, note_line))
    })?;
    Ok(if has_ended { Ok(value) } else { Err((value, line.get())) })
}

fn current_line(lua: &Lua) -> Option<usize> {
    let line_at = |level| {
        lua.inspect_stack(level, |frame| {
            frame.current_line().filter(|_| frame.source().source.as_deref() == Some(CHUNK_NAME))
        })
    };
    (0..16).map_while(line_at).flatten().next()
}

/// What `pcall` gives a script for an error: text, where Redis gives text.
fn explain(lua: &Lua, cause: Value) -> mlua::Result<Value> {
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

fn is_out_of_memory(cause: &Value) -> bool {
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
fn failure(cause: Value, line: Option<usize>, script: &Script) -> Fault {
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
fn broken(error: mlua::Error) -> Fault {
    match root(&error) {
        mlua::Error::MemoryError(_) => OUT_OF_MEMORY,
        _ => Fault::Limit("ERR the script's interpreter failed, so nothing was written"),
    }
}

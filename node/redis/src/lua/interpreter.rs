//! A Lua interpreter with its sandbox, and when it may be used again.
//!
//! Making one takes far longer than a usual script runs, so each thread keeps the last that it used.
//!
//! **The rule:** it is kept only if the run has left it exactly as new. A script can reach a few tables that outlive it,
//! such as `string`. After each run the sandbox compares those that it has reached with their first state. Say a script sets
//! `string.upper = nil`: the comparison fails, and the next run gets a new interpreter.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::LazyLock;

use bytes::Bytes;
use foldhash::HashMap;
use mlua::chunk::ChunkMode;
use mlua::{Function, HookTriggers, Lua, LuaOptions, MultiValue, StdLib, Table, Value, VmState};
use tokio::time::Instant;

use super::caller::Caller;
use super::errors::{
    OUT_OF_MEMORY, OWN_CODE, Raised, broken, explain, failure_to_register, is_out_of_memory,
};
use super::functions::{Library, Registered, register};
use super::native::define;
use super::script::Script;
use super::timer::Timer;
use super::{bit, compiler, json, library, msgpack, random, strings, structs};
use crate::db::Db;
use crate::fault::{CommandResult, Fault};
use crate::limits::{SCRIPT_BYTES, SCRIPT_TIME};
use crate::reply::RespVersion;

/// What errors call the code of a script, and that of a library.
const SCRIPT_CHUNK: &str = "@user_script";
const LIBRARY_CHUNK: &str = "@user_function";
const INSTRUCTIONS_PER_LOOK: u32 = 256;
/// One that holds more, in compiled scripts and garbage, is not kept.
const MOST_KEPT_BYTES: usize = 1 << 20;

/// The Lua code of the sandbox. It is compiled once, since every interpreter begins with it.
static SANDBOX: LazyLock<[Vec<u8>; 3]> = LazyLock::new(|| {
    let lua = Lua::new();
    [include_str!("bounded.lua"), include_str!("control.lua"), include_str!("sandbox.lua")].map(|source| {
        let chunk = lua.load(source).set_name(format!("={OWN_CODE}"));
        chunk.into_function().expect("the sandbox compiles").dump(false)
    })
});

thread_local! {
    static KEPT: Cell<Option<Interpreter>> = const { Cell::new(None) };
}

pub struct Interpreter {
    lua: Lua,
    pub timer: Rc<Timer>,
    state: RunState,
    /// The globals of scripts.
    environment: Table,
    /// These three come from `sandbox.lua`, which describes them.
    run: Function,
    open_library: Function,
    tidy: Function,
    /// By digest.
    compiled: HashMap<String, Function>,
}

/// What a run calls.
pub enum Entry {
    Script(Function),
    Function(Function),
}

/// What a run can set through the libraries. Each run begins with the defaults.
#[derive(Default)]
struct RunState {
    resp_version: Rc<Cell<RespVersion>>,
    json: Rc<Cell<json::Settings>>,
    random: random::Seeded,
    /// The line on which the last error was raised.
    line: Rc<Cell<Option<usize>>>,
}

impl RunState {
    fn reset(&self) {
        self.resp_version.take();
        self.json.take();
        self.random.take();
        self.line.take();
    }
}

impl Interpreter {
    /// Lends this thread's interpreter, or a new one.
    pub fn lend<T>(work: impl FnOnce(&mut Self) -> CommandResult<T>) -> CommandResult<T> {
        let mut interpreter = KEPT.take().map_or_else(Self::new, Ok).map_err(broken)?;
        interpreter.timer.start(Instant::now() + SCRIPT_TIME, false);
        let result = work(&mut interpreter);
        // The comparison is not part of the script's time.
        interpreter.timer.start(Instant::now() + SCRIPT_TIME, false);
        let is_as_new = interpreter.timer.fault().is_none()
            && interpreter.lua.used_memory() <= MOST_KEPT_BYTES
            && !matches!(result, Err(Fault::Limit(_)))
            && interpreter.tidy.call(()).unwrap_or(false);
        KEPT.set(is_as_new.then_some(interpreter));
        result
    }

    fn new() -> mlua::Result<Self> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::new())?;
        lua.set_memory_limit(SCRIPT_BYTES)?;
        let (globals, timer, state) = (lua.globals(), Rc::new(Timer::default()), RunState::default());
        globals.raw_set("redis", library::table(&lua, &state.resp_version)?)?;
        globals.raw_set("cjson", json::table(&lua, &state.json, &timer)?)?;
        globals.raw_set("cmsgpack", msgpack::table(&lua, &timer)?)?;
        globals.raw_set("struct", structs::table(&lua, &timer)?)?;
        globals.raw_set("bit", bit::table(&lua)?)?;
        strings::install(&lua, &globals.raw_get("string")?, &timer)?;
        random::install(&lua, &globals.raw_get("math")?, &state.random)?;

        let environment = lua.create_table()?;
        let natives = natives(&lua, &environment, &timer, &state)?;
        let [bounded, control, sandbox] =
            SANDBOX.each_ref().map(|code| lua.load(code).set_mode(ChunkMode::Binary));
        let control: Table = control.call(&natives)?;
        bounded.exec()?;
        let (run, open_library, tidy) = sandbox.call((natives, control))?;

        // Only a global hook also runs in coroutines.
        let (hooked, every) =
            (timer.clone(), HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_LOOK));
        lua.set_global_hook(every, move |_, _| hooked.check().map(|()| VmState::Continue))?;
        Ok(Self { lua, timer, state, environment, run, open_library, tidy, compiled: HashMap::default() })
    }

    /// The version of RESP that the last run chose.
    pub fn resp_version(&self) -> RespVersion {
        self.state.resp_version.get()
    }

    /// A script's main function has no state of its own, so it can run any number of times.
    pub fn compile(&mut self, script: &Script) -> CommandResult<Function> {
        self.compile_as(SCRIPT_CHUNK, &script.digest, script.source())
    }

    /// No text is both a script and a library, since their first lines differ.
    fn compile_as(&mut self, chunk: &str, digest: &str, source: &[u8]) -> CommandResult<Function> {
        if let Some(main) = self.compiled.get(digest) {
            return Ok(main.clone());
        }
        let main = compiler::compile(&self.lua, source, chunk, &self.environment);
        let what = if chunk == SCRIPT_CHUNK { "script (new function)" } else { "function" };
        let main = main.map_err(|error| match error {
            mlua::Error::SyntaxError { message, .. } => {
                Fault::err(format_args!("Error compiling {what}: {message}"))
            }
            other => broken(other),
        })?;
        self.compiled.insert(digest.to_owned(), main.clone());
        Ok(main)
    }

    /// Starts the time of a run, and gives it the default settings.
    pub fn begin(&self, db: &Db) {
        self.timer.start(db.deadline, !db.has_long_script);
        self.state.reset();
    }

    /// Begins a run with a library's own code. The functions that it makes last only for that run.
    pub fn open(&mut self, library: &Library, db: &Db) -> CommandResult<Vec<Registered>> {
        let main = self.compile_as(LIBRARY_CHUNK, &library.digest, library.source())?;
        self.begin(db);
        let mut functions = Vec::new();
        let outcome = self.lua.scope(|scope| {
            let register = scope.create_function_mut(|lua, values| register(lua, values, &mut functions))?;
            self.open_library.call((main, register))
        });
        self.outcome(outcome, LIBRARY_CHUNK)?.map(|_| functions).map_err(failure_to_register)
    }

    fn outcome(
        &self,
        outcome: mlua::Result<(bool, Value)>,
        chunk: &str,
    ) -> CommandResult<Result<Value, Raised>> {
        let (has_ended, value) = self.timer.fault().map_or_else(|| outcome.map_err(broken), Err)?;
        let name = chunk.trim_start_matches('@');
        let place = || self.state.line.get().map_or(name.to_owned(), |line| format!("{name}:{line}"));
        Ok(if has_ended { Ok(value) } else { Err(Raised { cause: value, place: place() }) })
    }

    /// The result of a run that has begun, or what it raised. `words` has its keys and its arguments.
    pub fn execute(
        &self,
        entry: Entry,
        words: [&[Bytes]; 2],
        db: &mut Db,
        read_only: bool,
    ) -> CommandResult<Result<Value, Raised>> {
        let (main, chunk) = match entry {
            Entry::Script(main) => (main, SCRIPT_CHUNK),
            Entry::Function(callback) => (callback, LIBRARY_CHUNK),
        };
        let resp_version = &self.state.resp_version;
        let caller = Caller { db: RefCell::new(db), timer: &self.timer, resp_version, read_only };
        let [keys, arguments] = words.map(|words| {
            self.lua.create_sequence_from(words.iter().map(|word| mlua::BString::from(&word[..])))
        });
        let outcome = self.lua.scope(|scope| {
            let call = scope.create_function(|lua, words: MultiValue| caller.call(lua, words, true))?;
            let pcall = scope.create_function(|lua, words: MultiValue| caller.call(lua, words, false))?;
            let is_allowed = scope.create_function(|_, words: MultiValue| caller.is_allowed(words))?;
            self.run.call((main, call, pcall, is_allowed, keys?, arguments?, chunk == LIBRARY_CHUNK))
        });
        self.outcome(outcome, chunk)
    }
}

/// What the sandbox's Lua code needs from Rust. That code describes each.
fn natives(lua: &Lua, environment: &Table, timer: &Rc<Timer>, state: &RunState) -> mlua::Result<Table> {
    let natives = lua.create_table_from([("environment", environment)])?;
    let [checking, explaining, loading] = std::array::from_fn(|_| timer.clone());
    let (environment, line) = (environment.clone(), state.line.clone());
    define(lua, &natives, "check", move |_| checking.check())?;
    define(lua, &natives, "loadstring", move |call| compiler::load_string(&call, &environment, &loading))?;
    let explain = move |lua: &Lua, cause: Value| {
        is_out_of_memory(&cause).then(|| explaining.stop(OUT_OF_MEMORY));
        explaining.check().and_then(|()| explain(lua, cause))
    };
    natives.raw_set("explain", lua.create_function(explain)?)?;
    let note_line = move |lua: &Lua, cause: Value| {
        line.set(current_line(lua));
        Ok(cause)
    };
    natives.raw_set("note_line", lua.create_function(note_line)?)?;
    Ok(natives)
}

fn current_line(lua: &Lua) -> Option<usize> {
    let line_at = |level| {
        lua.inspect_stack(level, |frame| {
            frame
                .current_line()
                .filter(|_| matches!(frame.source().source.as_deref(), Some(SCRIPT_CHUNK | LIBRARY_CHUNK)))
        })
    };
    (0..16).map_while(line_at).flatten().next()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs Lua code that needs no transaction.
    fn is_kept_after(code: &'static str) -> bool {
        let run = |interpreter: &mut Interpreter| {
            let main = interpreter.compile(&Script::new(code.into())?)?;
            assert!(interpreter.run.call::<bool>(main).unwrap(), "{code}");
            Ok(())
        };
        Interpreter::lend(run).unwrap();
        KEPT.take().is_some()
    }

    #[test]
    fn an_interpreter_is_kept_only_if_the_script_left_no_trace() {
        assert!(is_kept_after("local t = {} t[1] = ('a'):rep(9):gsub('a', cjson.encode({1})) return t"));
        for code in [
            "rawset(_G, 'left', 1)",
            "string.upper = nil",
            "table.concat = table.insert",
            "math.left = false",
            "redis.sha1hex, redis.left = nil, redis.sha1hex",
            "cjson.null = 1",
            "cmsgpack.pack = nil",
            "coroutine.left = 1",
            "rawget(_G, 'bit').left = 1",
            "loadstring('struct.left = 1')()",
            "getmetatable('').__index = {}",
            "getmetatable('').__metatable = 1",
            "getmetatable('').__index.upper = nil",
            "_G.math.left = 1",
            "setmetatable(math, {})",
            "setmetatable(table, {__metatable = false})",
            "local sly = {__eq = function() setmetatable(string, nil) return true end}
            setmetatable(string, sly) getmetatable('').__index = setmetatable({}, sly)",
            "collectgarbage('stop')",
            "local large = ('x'):rep(2 ^ 21) return large",
        ] {
            assert!(!is_kept_after(code), "{code}");
        }
    }

    /// The comparison covers the tables that `sandbox.lua` lists. This walks all that a script can reach.
    #[test]
    fn no_library_holds_a_further_table() {
        let code = "for _, library in ipairs({string, table, math, coroutine, redis, bit, cjson, cmsgpack, struct}) do
            for name, value in pairs(library) do assert(type(value) ~= 'table', name) end
        end";
        assert!(is_kept_after(code));
    }
}

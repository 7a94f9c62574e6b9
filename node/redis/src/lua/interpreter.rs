//! A Lua interpreter with its sandbox, and when it may be used again.
//!
//! Making one takes far longer than a usual script runs, so each thread keeps the last that it used.
//!
//! **The rule:** it is kept only if the run has left it exactly as new. A script can reach a few tables that outlive it,
//! such as `string`. After each run the sandbox compares these with their first state. Say a script sets
//! `string.upper = nil`: the comparison fails, and the next run gets a new interpreter.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::LazyLock;

use bytes::Bytes;
use fastrand::Rng;
use foldhash::HashMap;
use mlua::chunk::ChunkMode;
use mlua::{Function, HookTriggers, Lua, LuaOptions, MultiValue, StdLib, Table, Value, VmState};
use tokio::time::Instant;

use super::errors::{OUT_OF_MEMORY, broken, explain, is_out_of_memory};
use super::library::{self, Caller};
use super::script::Script;
use super::timer::Timer;
use super::{json, random, strings};
use crate::db::Db;
use crate::fault::{CommandResult, Fault};
use crate::limits::{SCRIPT_BYTES, SCRIPT_TIME};

const CHUNK_NAME: &str = "@user_script";
const INSTRUCTIONS_PER_LOOK: u32 = 256;
/// One that holds more, in compiled scripts and garbage, is not kept.
const MOST_KEPT_BYTES: usize = 1 << 20;

/// Compiled once, since every interpreter begins with it.
static SANDBOX: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let lua = Lua::new();
    lua.load(include_str!("sandbox.lua"))
        .set_name("=sandbox")
        .into_function()
        .expect("the sandbox compiles")
        .dump(false)
});

thread_local! {
    static KEPT: Cell<Option<Interpreter>> = const { Cell::new(None) };
}

pub struct Interpreter {
    lua: Lua,
    pub timer: Rc<Timer>,
    random: Rc<RefCell<Rng>>,
    /// The line on which the last error was raised.
    line: Rc<Cell<Option<usize>>>,
    /// These three come from `sandbox.lua`, which describes them.
    environment: Table,
    run: Function,
    tidy: Function,
    /// By digest.
    compiled: HashMap<String, Function>,
}

impl Interpreter {
    /// Lends this thread's interpreter, or a new one.
    pub fn lend<T>(work: impl FnOnce(&mut Self) -> CommandResult<T>) -> CommandResult<T> {
        let mut interpreter = KEPT.take().map_or_else(Self::new, Ok).map_err(broken)?;
        interpreter.timer.start(Instant::now() + SCRIPT_TIME);
        let result = work(&mut interpreter);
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
        let (globals, timer) = (lua.globals(), Rc::new(Timer::default()));
        globals.raw_set("redis", library::table(&lua)?)?;
        globals.raw_set("cjson", json::table(&lua, timer.clone())?)?;
        strings::install(&lua, &globals.raw_get::<Table>("string")?, &timer)?;
        let random = random::install(&lua, &globals.raw_get::<Table>("math")?)?;

        let (stopper, line) = (timer.clone(), Rc::new(Cell::new(None)));
        let explain = lua.create_function(move |lua, cause: Value| {
            is_out_of_memory(&cause).then(|| stopper.stop(OUT_OF_MEMORY));
            stopper.check().and_then(|()| explain(lua, cause))
        })?;
        let noted = line.clone();
        let note_line = lua.create_function(move |lua, cause: Value| {
            noted.set(current_line(lua));
            Ok(cause)
        })?;
        let (environment, run, tidy) =
            lua.load(&SANDBOX[..]).set_mode(ChunkMode::Binary).call((explain, note_line))?;

        let (hooked, every) =
            (timer.clone(), HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_LOOK));
        lua.set_hook(every, move |_, _| hooked.check().map(|()| VmState::Continue))?;
        Ok(Self { lua, timer, random, line, environment, run, tidy, compiled: HashMap::default() })
    }

    /// A script's main function has no state of its own, so it can run any number of times.
    pub fn compile(&mut self, script: &Script) -> CommandResult<Function> {
        if let Some(main) = self.compiled.get(&script.digest) {
            return Ok(main.clone());
        }
        let chunk = self.lua.load(script.source()).set_name(CHUNK_NAME).set_mode(ChunkMode::Text);
        let main = chunk.into_function().map_err(|error| match error {
            mlua::Error::SyntaxError { message, .. } => {
                Fault::err(format_args!("Error compiling script (new function): {message}"))
            }
            other => broken(other),
        })?;
        main.set_environment(self.environment.clone()).map_err(broken)?;
        self.compiled.insert(script.digest.clone(), main.clone());
        Ok(main)
    }

    /// The script's result, or what it raised and on which line. `words` has its KEYS and its ARGV.
    pub fn execute(
        &self,
        main: Function,
        words: [&[Bytes]; 2],
        db: &mut Db,
        read_only: bool,
    ) -> mlua::Result<Result<Value, (Value, Option<usize>)>> {
        self.timer.start(db.deadline);
        self.line.set(None);
        self.random.replace(Rng::new());
        let caller = Caller { db: RefCell::new(db), timer: &self.timer, read_only };
        let [keys, arguments] = words.map(|words| {
            self.lua.create_sequence_from(words.iter().map(|word| mlua::BString::from(&word[..])))
        });
        let (has_ended, value): (bool, Value) = self.lua.scope(|scope| {
            let call = scope.create_function(|lua, words: MultiValue| caller.call(lua, words, true))?;
            let pcall = scope.create_function(|lua, words: MultiValue| caller.call(lua, words, false))?;
            self.run.call((main, call, pcall, keys?, arguments?))
        })?;
        Ok(if has_ended { Ok(value) } else { Err((value, self.line.get())) })
    }
}

fn current_line(lua: &Lua) -> Option<usize> {
    let line_at = |level| {
        lua.inspect_stack(level, |frame| {
            frame.current_line().filter(|_| frame.source().source.as_deref() == Some(CHUNK_NAME))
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
            "getmetatable('').__index = {}",
            "getmetatable('').__metatable = 1",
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
        let code = "for _, library in ipairs({string, table, math, redis, cjson}) do
            for name, value in pairs(library) do assert(type(value) ~= 'table', name) end
        end";
        assert!(is_kept_after(code));
    }
}

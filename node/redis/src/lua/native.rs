//! Library functions written in Rust. They check their arguments and word their errors as Lua's C functions do.

use mlua::{Error, IntoLuaMulti, Lua, LuaString, MultiValue, Result, Table, Value};

use crate::limits::SCRIPT_BYTES;

/// Lua's stack has no room for more results of one call.
const MOST_RESULTS: usize = 8000;

/// One call of such a function. Its arguments are numbered from 1.
pub struct Invocation<'a> {
    pub lua: &'a Lua,
    pub values: MultiValue,
}

/// Adds a function to a library. The text of its runtime errors starts with the place of the call.
pub fn define<R: IntoLuaMulti>(
    lua: &Lua,
    library: &Table,
    name: &str,
    body: impl Fn(Invocation) -> Result<R> + 'static,
) -> Result<()> {
    let function = lua.create_function(move |lua, values| {
        body(Invocation { lua, values }).map_err(|error| match error {
            Error::RuntimeError(message) => Error::RuntimeError(place_of_caller(lua) + &message),
            other => other,
        })
    })?;
    library.raw_set(name, function)
}

/// Such as `user_script:3: `, or nothing if the caller is not Lua code.
fn place_of_caller(lua: &Lua) -> String {
    lua.inspect_stack(1, |frame| Some(format!("{}:{}: ", frame.source().short_src?, frame.current_line()?)))
        .flatten()
        .unwrap_or_default()
}

impl Invocation<'_> {
    pub fn count(&self) -> usize {
        self.values.len()
    }

    /// None if the argument is nil or absent.
    pub fn given(&self, place: usize) -> Option<&Value> {
        self.values.get(place - 1).filter(|value| !value.is_nil())
    }

    /// A number counts as its text.
    pub fn text(&self, place: usize) -> Result<LuaString> {
        let text = self.lua.coerce_string(self.given(place).cloned().unwrap_or_default())?;
        text.ok_or_else(|| self.wrong_type(place, "string"))
    }

    /// Text counts as the number that it spells.
    pub fn number(&self, place: usize) -> Result<f64> {
        let number = match self.given(place) {
            Some(Value::Integer(number)) => Some(*number as f64),
            Some(other) => self.lua.coerce_number(other.clone())?,
            None => None,
        };
        number.ok_or_else(|| self.wrong_type(place, "number"))
    }

    /// It drops the fraction.
    pub fn integer(&self, place: usize) -> Result<i64> {
        self.number(place).map(|number| number as i64)
    }

    pub fn integer_or(&self, place: usize, default: i64) -> Result<i64> {
        self.given(place).map_or(Ok(default), |_| self.integer(place))
    }

    fn wrong_type(&self, place: usize, expected: &str) -> Error {
        let found = self.values.get(place - 1).map_or("no value", type_name);
        self.bad(place, format_args!("{expected} expected, got {found}"))
    }

    /// The error for a bad argument. It names the function as its caller did.
    pub fn bad(&self, place: usize, why: impl std::fmt::Display) -> Error {
        let called = self.lua.inspect_stack(0, |frame| {
            let names = frame.names();
            (names.name.map(String::from), names.name_what == Some("method"))
        });
        let (name, is_method) = called.unwrap_or_default();
        let (place, name) = (place.saturating_sub(is_method.into()), name.as_deref().unwrap_or("?"));
        Error::runtime(format!("bad argument #{place} to '{name}' ({why})"))
    }
}

/// As Lua's `type` has it.
pub fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) => "userdata",
        other => other.type_name(),
    }
}

pub fn push_result(results: &mut MultiValue, value: Value) -> Result<()> {
    results.push_back(value);
    if results.len() < MOST_RESULTS {
        Ok(())
    } else {
        Err(Error::runtime("stack overflow (too many results)"))
    }
}

/// The bytes of a Lua string in the making. They may not outgrow the memory that the script has left.
pub struct Output {
    bytes: Vec<u8>,
    room: usize,
}

impl Output {
    pub fn new(lua: &Lua) -> Self {
        Self { bytes: Vec::with_capacity(256), room: SCRIPT_BYTES.saturating_sub(lua.used_memory()) }
    }

    pub fn put(&mut self, bytes: &[u8]) -> Result<()> {
        if self.bytes.len() + bytes.len() > self.room {
            return Err(Error::MemoryError("the string is too long".to_owned()));
        }
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

/// The part before the first zero byte, which is all that C sees of a string.
pub fn until_zero(bytes: &[u8]) -> &[u8] {
    &bytes[..memchr::memchr(0, bytes).unwrap_or(bytes.len())]
}

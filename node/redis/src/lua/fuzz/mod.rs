//! Feeds the libraries of scripts with changed and random input.

mod binary;
mod json;
mod patterns;
mod replies;
mod values;

use std::rc::Rc;

use mlua::{Function, IntoLuaMulti, Lua, MultiValue, Table, Value};

use super::timer::Timer;

/// An interpreter with our libraries, and with no limit of time.
struct Libraries(Lua);

impl Libraries {
    fn new() -> Self {
        let (lua, timer) = (Lua::new(), Rc::new(Timer::without_limit()));
        for (name, library) in [
            ("cjson", super::json::table(&lua, &Rc::default(), &timer)),
            ("cmsgpack", super::msgpack::table(&lua, &timer)),
            ("struct", super::structs::table(&lua, &timer)),
            ("bit", super::bit::table(&lua)),
        ] {
            lua.globals().set(name, library.unwrap()).unwrap();
        }
        super::strings::install(&lua, &lua.globals().get("string").unwrap(), &timer).unwrap();
        lua.load(include_str!("../bounded.lua")).exec().unwrap();
        Self(lua)
    }

    fn text(&self, bytes: &[u8]) -> Value {
        Value::String(self.0.create_string(bytes).unwrap())
    }

    /// Calls a function such as `cjson.decode`. None if it raises an error.
    fn call(&self, name: &str, arguments: impl IntoLuaMulti) -> Option<Vec<Value>> {
        let (library, name) = name.split_once('.').unwrap();
        let function: Function = self.0.globals().get::<Table>(library).unwrap().get(name).unwrap();
        function.call(arguments).ok().map(MultiValue::into_vec)
    }

    /// For a function that gives a string.
    fn encode(&self, name: &str, values: &[Value]) -> Option<Vec<u8>> {
        let results = self.call(name, MultiValue::from_vec(values.to_vec()))?;
        Some(results[0].as_string().unwrap().as_bytes().to_vec())
    }

    /// For a function that reads a string. Its memory must follow the length of that string.
    fn decode(&self, name: &str, input: &[u8]) -> Option<Vec<Value>> {
        gmu_fuzz::within_memory((256 << 10) + 512 * input.len(), || self.call(name, self.text(input)))
    }
}

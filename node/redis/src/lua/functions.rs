//! A library of functions: its text, and what it registers.

use bytes::Bytes;
use mlua::{Function, Lua, MultiValue, Result, Table, Value};

use super::errors::CommandError;
use super::script::{FLAGS, digest};
use crate::fault::{CommandResult, Fault, quoted};
use crate::limits::{FUNCTION_NAME_BYTES, LIBRARY_FUNCTIONS, SCRIPT_SOURCE_BYTES};

const BAD_NAME: &str = "Library names can only contain letters, numbers, or underscores(_) and \
    must be at least one character long";
const LONGEST_DESCRIPTION: usize = 4 << 10;

pub struct Library {
    pub name: String,
    /// With its first line, which is `#!lua name=NAME`.
    pub code: Bytes,
    /// The SHA-1 of the code, in hexadecimal.
    pub digest: String,
}

pub struct Signature {
    pub name: String,
    pub description: Option<Bytes>,
    pub flags: Vec<&'static str>,
}

pub struct Registered {
    pub signature: Signature,
    pub callback: Function,
}

impl Library {
    pub fn new(code: Bytes) -> CommandResult<Self> {
        if code.len() > SCRIPT_SOURCE_BYTES {
            let length = code.len();
            return Err(Fault::err(format_args!(
                "the library has {length} bytes; the limit is {SCRIPT_SOURCE_BYTES}"
            )));
        }
        let rest = code.strip_prefix(b"#!").ok_or_else(|| Fault::err("Missing library metadata"))?;
        let line =
            &rest[..memchr::memchr(b'\n', rest).ok_or_else(|| Fault::err("Invalid library metadata"))?];
        let (mut words, mut name) = (line.split(u8::is_ascii_whitespace), None);
        let engine = words.next().unwrap_or_default();
        for word in words.filter(|word| !word.is_empty()) {
            let Some((_, value)) =
                word.split_at_checked(5).filter(|(it, _)| it.eq_ignore_ascii_case(b"name="))
            else {
                return Err(Fault::err(format_args!("Invalid metadata value given: {}", quoted(word))));
            };
            if name.replace(value).is_some() {
                return Err(Fault::err("Invalid metadata value, name argument was given multiple times"));
            }
        }
        let name = name.ok_or_else(|| Fault::err("Library name was not given"))?;
        let name = checked_name(name).map_err(Fault::err)?;
        if !engine.eq_ignore_ascii_case(b"lua") {
            return Err(Fault::err(format_args!("Engine '{}' not found", quoted(engine))));
        }
        Ok(Self { name, digest: digest(&code), code })
    }

    /// The Lua code. It keeps the first line's end, so that lines keep their numbers.
    pub fn source(&self) -> &[u8] {
        &self.code[memchr::memchr(b'\n', &self.code).unwrap_or(0)..]
    }
}

impl Signature {
    pub fn is_named(&self, name: &[u8]) -> bool {
        self.name.as_bytes().eq_ignore_ascii_case(name)
    }

    pub fn may_write(&self) -> bool {
        !self.flags.contains(&FLAGS[0])
    }
}

fn checked_name(name: &[u8]) -> std::result::Result<String, String> {
    if name.is_empty() || !name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        Err(BAD_NAME.to_owned())
    } else if name.len() > FUNCTION_NAME_BYTES {
        Err(format!("the name of a library or a function has at most {FUNCTION_NAME_BYTES} bytes"))
    } else {
        Ok(String::from_utf8_lossy(name).into_owned())
    }
}

/// `redis.register_function`, which takes a name and a function, or a table of named arguments.
pub fn register(lua: &Lua, mut values: MultiValue, functions: &mut Vec<Registered>) -> Result<()> {
    let Arguments { name, callback, description, flags } = match values.make_contiguous() {
        [Value::Table(named)] => Arguments::named(lua, named)?,
        [_] => {
            return Err(CommandError::raise(
                "calling redis.register_function with a single argument is only applicable to Lua table (representing \
                 named arguments).",
            ));
        }
        [name, callback] => Arguments {
            name: Some(text(lua, name, "first argument")?),
            callback: Some(function(callback, "second argument")?),
            ..Arguments::default()
        },
        _ => return Err(CommandError::raise("wrong number of arguments to redis.register_function")),
    };
    let missing = |what| CommandError::raise(&format!("redis.register_function must get a {what} argument"));
    let (name, callback) =
        (name.ok_or_else(|| missing("function name"))?, callback.ok_or_else(|| missing("callback"))?);
    let name = checked_name(&name).map_err(|refusal| CommandError::raise(&refusal))?;
    if functions.iter().any(|other| other.signature.is_named(name.as_bytes())) {
        return Err(CommandError::raise("Function already exists in the library"));
    } else if functions.len() == LIBRARY_FUNCTIONS {
        return Err(CommandError::raise(&format!("a library has at most {LIBRARY_FUNCTIONS} functions")));
    } else if description.as_ref().is_some_and(|text| text.len() > LONGEST_DESCRIPTION) {
        return Err(CommandError::raise(&format!("a description has at most {LONGEST_DESCRIPTION} bytes")));
    }
    functions.push(Registered { signature: Signature { name, description, flags }, callback });
    Ok(())
}

#[derive(Default)]
struct Arguments {
    name: Option<Bytes>,
    callback: Option<Function>,
    description: Option<Bytes>,
    flags: Vec<&'static str>,
}

impl Arguments {
    fn named(lua: &Lua, table: &Table) -> Result<Self> {
        let mut found = Self::default();
        for pair in table.pairs::<Value, Value>() {
            let (key, value) = pair?;
            match &text(lua, &key, "named argument key given")?.to_ascii_lowercase()[..] {
                b"function_name" => found.name = Some(text(lua, &value, "function_name argument given")?),
                b"description" => found.description = Some(text(lua, &value, "description argument given")?),
                b"callback" => found.callback = Some(function(&value, "callback argument given")?),
                b"flags" => found.flags = flags(&value)?,
                _ => return Err(CommandError::raise("unknown argument given to redis.register_function")),
            }
        }
        Ok(found)
    }
}

fn text(lua: &Lua, value: &Value, what: &str) -> Result<Bytes> {
    let text = lua.coerce_string(value.clone())?.map(|text| Bytes::copy_from_slice(&text.as_bytes()));
    text.ok_or_else(|| CommandError::raise(&format!("{what} to redis.register_function must be a string")))
}

fn function(value: &Value, what: &str) -> Result<Function> {
    let refusal = || CommandError::raise(&format!("{what} to redis.register_function must be a function"));
    value.as_function().cloned().ok_or_else(refusal)
}

fn flags(value: &Value) -> Result<Vec<&'static str>> {
    let table = value.as_table().ok_or_else(|| {
        CommandError::raise(
            "flags argument to redis.register_function must be a table representing function flags",
        )
    })?;
    let mut are_given = [false; FLAGS.len()];
    for flag in table.sequence_values::<Value>() {
        let place = flag?.as_string().and_then(|flag| {
            FLAGS.iter().position(|known| flag.as_bytes().eq_ignore_ascii_case(known.as_bytes()))
        });
        are_given[place.ok_or_else(|| CommandError::raise("unknown flag given"))?] = true;
    }
    Ok(FLAGS.into_iter().zip(are_given).filter_map(|(flag, is_given)| is_given.then_some(flag)).collect())
}

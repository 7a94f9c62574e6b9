//! `struct`: values to and from the bytes of a C structure, as a format such as `>Hc0` describes it.
//!
//! The sizes are those of a 64-bit machine, and the order of bytes is little-endian until the format changes it.

use std::rc::Rc;

use mlua::{Error, Lua, LuaString, MultiValue, Result, Table, Value};

use super::native::{Invocation, Output, define, push_result, until_zero};
use super::timer::Timer;

const WIDEST_INTEGER: usize = 32;
const NATIVE_ALIGNMENT: usize = 8;

pub fn table(lua: &Lua, timer: &Rc<Timer>) -> Result<Table> {
    let library = lua.create_table()?;
    let [packing, unpacking, sizing] = std::array::from_fn(|_| timer.clone());
    define(lua, &library, "pack", move |call| pack(call, &packing))?;
    define(lua, &library, "unpack", move |call| unpack(&call, &unpacking))?;
    define(lua, &library, "size", move |call| size(&call, &sizing))?;
    Ok(library)
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// With the size 0, it is the whole string to pack, or as many bytes as the last unpacked value says.
    Characters,
    /// A string with a zero byte after it.
    Terminated,
    /// A change of the byte order or the alignment.
    Setting,
    Unknown(u8),
}

struct Field {
    kind: Kind,
    size: usize,
}

struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
    timer: &'a Timer,
}

impl<'a> Format<'a> {
    fn new(text: &'a [u8], timer: &'a Timer) -> Self {
        Self { rest: until_zero(text), is_big_endian: false, alignment: 1, timer }
    }

    fn next_field(&mut self) -> Result<Option<Field>> {
        self.timer.step()?;
        let Some(&letter) = self.rest.split_off_first() else { return Ok(None) };
        let integer = if letter.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
        let (kind, size) = match letter {
            b'b' | b'B' => (integer, 1),
            b'h' | b'H' => (integer, 2),
            b'l' | b'L' | b'T' => (integer, 8),
            b'i' | b'I' => match self.number_or(4)? {
                size @ ..=WIDEST_INTEGER => (integer, size),
                size => {
                    return refuse(format!("integral size {size} is larger than limit of {WIDEST_INTEGER}"));
                }
            },
            b'f' => (Kind::Float, 4),
            b'd' => (Kind::Float, 8),
            b'x' => (Kind::Padding, 1),
            b'c' => (Kind::Characters, self.number_or(1)?),
            b's' => (Kind::Terminated, 0),
            b' ' => (Kind::Setting, 0),
            b'<' | b'>' => {
                self.is_big_endian = letter == b'>';
                (Kind::Setting, 0)
            }
            b'!' => {
                self.alignment = self.number_or(NATIVE_ALIGNMENT)?;
                if !self.alignment.is_power_of_two() {
                    return refuse(format!("alignment {} is not a power of 2", self.alignment));
                }
                (Kind::Setting, 0)
            }
            other => (Kind::Unknown(other), 0),
        };
        Ok(Some(Field { kind, size }))
    }

    fn number_or(&mut self, default: usize) -> Result<usize> {
        let digits;
        (digits, self.rest) =
            self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        match String::from_utf8_lossy(digits).parse::<i32>() {
            _ if digits.is_empty() => Ok(default),
            Ok(number) => Ok(number as usize),
            Err(_) => refuse("integral size overflow"),
        }
    }

    /// How many bytes come before the field, if the last one ended at `offset`.
    fn padding(&self, field: &Field, offset: usize) -> usize {
        if field.size == 0 || field.kind == Kind::Characters {
            return 0;
        }
        let unit = field.size.min(self.alignment);
        (unit - (offset & (unit - 1))) & (unit - 1)
    }

    fn write(&self, bits: u64, size: usize, out: &mut Output) -> Result<()> {
        let mut bytes = [0; WIDEST_INTEGER];
        bytes[..8].copy_from_slice(&bits.to_le_bytes());
        if self.is_big_endian {
            bytes[..size].reverse();
        }
        out.put(&bytes[..size])
    }

    /// Of a wider number it keeps the lowest 64 bits.
    fn read(&self, bytes: &[u8]) -> u64 {
        let append = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        if self.is_big_endian { bytes.iter().fold(0, append) } else { bytes.iter().rfold(0, append) }
    }
}

fn refuse<T>(message: impl ToString) -> Result<T> {
    Err(Error::RuntimeError(message.to_string()))
}

fn unknown(call: &Invocation, letter: u8) -> Error {
    call.bad(1, format_args!("invalid format option '{}'", char::from(letter)))
}

fn pack(mut call: Invocation, timer: &Timer) -> Result<LuaString> {
    let text = call.text(1)?.as_bytes();
    // Redis reports a missing value as nil.
    call.values.push_back(Value::Nil);
    let (mut format, mut out, mut place) = (Format::new(&text, timer), Output::new(call.lua), 1);
    while let Some(field @ Field { kind, size }) = format.next_field()? {
        out.put(&[0; WIDEST_INTEGER][..format.padding(&field, out.bytes().len())])?;
        place += usize::from(!matches!(kind, Kind::Padding | Kind::Setting));
        match kind {
            Kind::Signed | Kind::Unsigned => {
                let number = call.number(place)?;
                format.write(
                    if number < 0.0 { number as i64 as u64 } else { number as u64 },
                    size,
                    &mut out,
                )?;
            }
            Kind::Float if size == 4 => {
                format.write((call.number(place)? as f32).to_bits().into(), 4, &mut out)?
            }
            Kind::Float => format.write(call.number(place)?.to_bits(), 8, &mut out)?,
            Kind::Padding => out.put(&[0])?,
            Kind::Characters if size == 0 => out.put(&call.text(place)?.as_bytes())?,
            Kind::Characters => {
                // Redis blames the argument after the string.
                let too_short = || call.bad(place + 1, "string too short");
                out.put(call.text(place)?.as_bytes().get(..size).ok_or_else(too_short)?)?;
            }
            Kind::Terminated => out.put(&call.text(place)?.as_bytes_with_nul())?,
            Kind::Setting => {}
            Kind::Unknown(letter) => return Err(unknown(&call, letter)),
        }
    }
    call.lua.create_string(out.bytes())
}

/// The values, and then the place of the first byte that was not read.
fn unpack(call: &Invocation, timer: &Timer) -> Result<MultiValue> {
    let (text, data) = (call.text(1)?.as_bytes(), call.text(2)?.as_bytes());
    let too_short = || call.bad(2, "data string too short");
    let mut offset = match call.integer_or(3, 1)? {
        0 => return Err(call.bad(3, "offset must be 1 or greater")),
        start => usize::try_from(start).map_err(|_| too_short())? - 1,
    };
    let (mut format, mut results) = (Format::new(&text, timer), MultiValue::new());
    while let Some(mut field) = format.next_field()? {
        offset += format.padding(&field, offset);
        let rest = data.get(offset..).ok_or_else(too_short)?;
        if field.kind == Kind::Characters && field.size == 0 {
            let length = call.lua.coerce_number(results.pop_back().unwrap_or_default())?;
            let length = length.ok_or_else(|| Error::runtime("format 'c0' needs a previous size"))?;
            field.size = usize::try_from(length as i64).map_err(|_| too_short())?;
        }
        let bytes = rest.get(..field.size).ok_or_else(too_short)?;
        offset += field.size;
        let value = match field.kind {
            Kind::Unsigned => Value::Number(format.read(bytes) as f64),
            Kind::Signed => {
                let unused_bits = 64 - 8 * field.size.clamp(1, 8);
                Value::Integer((format.read(bytes) as i64) << unused_bits >> unused_bits)
            }
            Kind::Float if field.size == 4 => Value::Number(f32::from_bits(format.read(bytes) as u32).into()),
            Kind::Float => Value::Number(f64::from_bits(format.read(bytes))),
            Kind::Characters => Value::String(call.lua.create_string(bytes)?),
            Kind::Terminated => {
                let Some(length) = memchr::memchr(0, rest) else {
                    return refuse("unfinished string in data");
                };
                offset += length + 1;
                Value::String(call.lua.create_string(&rest[..length])?)
            }
            Kind::Padding | Kind::Setting => continue,
            Kind::Unknown(letter) => return Err(unknown(call, letter)),
        };
        push_result(&mut results, value)?;
    }
    results.push_back(Value::Number(offset as f64 + 1.0));
    Ok(results)
}

fn size(call: &Invocation, timer: &Timer) -> Result<usize> {
    let text = call.text(1)?.as_bytes();
    let (mut format, mut total) = (Format::new(&text, timer), 0);
    while let Some(field) = format.next_field()? {
        match field.kind {
            Kind::Terminated => return Err(call.bad(1, "option 's' has no fixed size")),
            Kind::Characters if field.size == 0 => return Err(call.bad(1, "option 'c0' has no fixed size")),
            // As in Redis, an unknown letter or digit counts for nothing here.
            Kind::Unknown(letter) if !letter.is_ascii_alphanumeric() => return Err(unknown(call, letter)),
            _ => total += format.padding(&field, total) + field.size,
        }
    }
    Ok(total)
}

//! `bit`: operations on 32 bits. Results are signed.

use mlua::{Lua, Result, Table};

use super::native::{Invocation, define};

/// Adding this to a double rounds it to a whole number, and leaves that number in the sum's lowest bits.
const ROUNDER: f64 = (3u64 << 51) as f64;

type Binary = fn(i32, i32) -> i32;

pub fn table(lua: &Lua) -> Result<Table> {
    let bit = lua.create_table()?;
    define(lua, &bit, "tobit", |call| bits(&call, 1))?;
    define(lua, &bit, "bnot", |call| bits(&call, 1).map(|bits| !bits))?;
    define(lua, &bit, "bswap", |call| bits(&call, 1).map(i32::swap_bytes))?;
    define(lua, &bit, "tohex", hexadecimal)?;
    let folds: [(_, Binary); 3] = [("band", |a, b| a & b), ("bor", |a, b| a | b), ("bxor", |a, b| a ^ b)];
    for (name, fold) in folds {
        define(lua, &bit, name, move |call| {
            (2..=call.count()).try_fold(bits(&call, 1)?, |sum, place| Ok(fold(sum, bits(&call, place)?)))
        })?;
    }
    let shifts: [(_, Binary); 5] = [
        ("lshift", |bits, by| bits << by),
        ("rshift", |bits, by| (bits as u32 >> by) as i32),
        ("arshift", |bits, by| bits >> by),
        ("rol", |bits, by| bits.rotate_left(by as u32)),
        ("ror", |bits, by| bits.rotate_right(by as u32)),
    ];
    for (name, shift) in shifts {
        define(lua, &bit, name, move |call| Ok(shift(bits(&call, 1)?, bits(&call, 2)? & 31)))?;
    }
    Ok(bit)
}

fn bits(call: &Invocation, place: usize) -> Result<i32> {
    call.number(place).map(|number| (number + ROUNDER).to_bits() as i32)
}

/// A negative number of digits asks for capitals.
fn hexadecimal(call: Invocation) -> Result<String> {
    let (number, digits) = (bits(&call, 1)?, if call.count() < 2 { 8 } else { bits(&call, 2)? });
    let mut all = if digits < 0 { format!("{number:08X}") } else { format!("{number:08x}") };
    Ok(all.split_off(8 - digits.unsigned_abs().min(8) as usize))
}

//! `math.random` and `math.randomseed`. Lua's own use C's generator, of which the process has only one.

use std::cell::Cell;
use std::rc::Rc;

use mlua::{Error, Lua, Result, Table};

use super::native::{Invocation, define};

/// The state of POSIX's `lrand48`, once a script has set a seed. The script then draws the numbers that it would in Redis.
pub type Seeded = Rc<Cell<Option<u64>>>;

const MULTIPLIER: u64 = 0x5_DEEC_E66D;
const INCREMENT: u64 = 11;
const BELOW_SEED: u64 = 0x330E;
const GREATEST: u64 = i32::MAX as u64;

pub fn install(lua: &Lua, math: &Table, seeded: &Seeded) -> Result<()> {
    let (set, drawn) = (seeded.clone(), seeded.clone());
    define(lua, math, "randomseed", move |call| {
        call.integer(1).map(|seed| set.set(Some(u64::from(seed as u32) << 16 | BELOW_SEED)))
    })?;
    define(lua, math, "random", move |call| draw(&call, &drawn))
}

fn draw(call: &Invocation, seeded: &Seeded) -> Result<f64> {
    seeded.update(|state| Some(state?.wrapping_mul(MULTIPLIER).wrapping_add(INCREMENT) % (1 << 48)));
    let fraction =
        seeded.get().map_or_else(fastrand::f64, |state| ((state >> 17) % GREATEST) as f64 / GREATEST as f64);
    let (first, last) = match call.count() {
        0 => return Ok(fraction),
        1 => (1.0, call.integer(1)? as f64),
        2 => (call.integer(1)? as f64, call.integer(2)? as f64),
        _ => return Err(Error::runtime("wrong number of arguments")),
    };
    if first > last {
        return Err(call.bad(call.count(), "interval is empty"));
    }
    Ok((fraction * (last - first + 1.0)).floor() + first)
}

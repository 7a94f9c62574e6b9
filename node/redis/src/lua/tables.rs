//! Tells whether a Lua table can be written as an array.

use mlua::{Error, Result, Table, Value};

use super::timer::Timer;

/// If every key is a whole number from 1 up: how many there are, and the greatest.
pub fn count_places(table: &Table, timer: &Timer) -> Result<Option<(usize, usize)>> {
    let (mut count, mut last, mut has_other_key) = (0, 0, false);
    let walk = table.for_each(|key: Value, _: Value| {
        let Value::Integer(place @ 1..) = key else {
            // Only an error ends the walk early.
            has_other_key = true;
            return Err(Error::RuntimeError(String::new()));
        };
        (count, last) = (count + 1, last.max(place as usize));
        timer.step()
    });
    if has_other_key { Ok(None) } else { walk.map(|()| Some((count, last))) }
}

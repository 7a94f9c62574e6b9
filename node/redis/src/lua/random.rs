//! `math.random` and `math.randomseed`. Lua's own use C's generator, of which the process has only one.

use std::cell::RefCell;
use std::rc::Rc;

use fastrand::Rng;
use mlua::{Lua, Table};

/// Gives their generator, so that each run can have a new one.
pub fn install(lua: &Lua, math: &Table) -> mlua::Result<Rc<RefCell<Rng>>> {
    let generator = Rc::new(RefCell::new(Rng::new()));
    let (seeded, drawn) = (generator.clone(), generator.clone());
    let seed = move |_: &Lua, seed: f64| {
        seeded.borrow_mut().seed(seed as i64 as u64);
        Ok(())
    };
    let draw = move |_: &Lua, bounds: (Option<f64>, Option<f64>)| {
        let range = match bounds {
            (None, _) => return Ok(drawn.borrow_mut().f64()),
            (Some(last), None) => 1..=last as i64,
            (Some(first), Some(last)) => first as i64..=last as i64,
        };
        if range.is_empty() {
            return Err(mlua::Error::runtime("bad argument to 'random' (interval is empty)"));
        }
        Ok(drawn.borrow_mut().i64(range) as f64)
    };
    math.raw_set("randomseed", lua.create_function(seed)?)?;
    math.raw_set("random", lua.create_function(draw)?).map(|()| generator)
}

//! Makes random Lua values, and compares values.

use gmu_fuzz::{Rng, noise, number, pick};
use mlua::Value;

use super::Libraries;

impl Libraries {
    /// A value that nests at most so deep. Its tables are arrays, or have some of `names` as their keys.
    pub fn value(&self, depth: usize, names: &[&str], rng: &mut Rng) -> Value {
        match rng.u8(..if depth == 0 { 5 } else { 10 }) {
            0 => Value::Boolean(rng.bool()),
            1 => Value::Number(number(rng) as i64 as f64),
            2 => Value::Number(Some(f64::from_bits(rng.u64(..))).filter(|it| it.is_finite()).unwrap_or(0.5)),
            3 => self.text(&noise(40, rng)),
            4 => self.text(pick(&["", "a/b", "é\u{1F600}", "\"\\\0\x7f", "two\r\n+lines"], rng).as_bytes()),
            _ => {
                let (table, is_array) = (self.0.create_table().unwrap(), rng.bool());
                for place in 1..=rng.i64(0..4) {
                    let key =
                        if is_array { Value::Integer(place) } else { self.text(pick(names, rng).as_bytes()) };
                    table.raw_set(key, self.value(depth - 1, names, rng)).unwrap();
                }
                Value::Table(table)
            }
        }
    }
}

/// A text that is the same for values with the same contents. Numbers are rounded to so many digits.
pub fn describe(values: &[Value], digits: usize) -> String {
    let one = |value: &Value| match value {
        Value::Integer(number) => format!("{:.*e}", digits - 1, *number as f64),
        // The sum turns minus zero into zero.
        Value::Number(number) => format!("{:.*e}", digits - 1, number + 0.0),
        Value::String(text) => format!("\"{}\"", text.as_bytes().escape_ascii()),
        Value::Table(table) => {
            let entries = table.pairs().map(|entry| describe(&<[Value; 2]>::from(entry.unwrap()), digits));
            let mut entries = Vec::from_iter(entries);
            entries.sort_unstable();
            format!("{{{}}}", entries.join(", "))
        }
        other => format!("{other:?}"),
    };
    Vec::from_iter(values.iter().map(one)).join(" ")
}

/// How many tables lie within each other.
pub fn depth_of(value: &Value) -> usize {
    let Value::Table(table) = value else { return 0 };
    let inner = table.pairs().flat_map(|entry| <[Value; 2]>::from(entry.unwrap()));
    1 + inner.map(|it| depth_of(&it)).max().unwrap_or(0)
}

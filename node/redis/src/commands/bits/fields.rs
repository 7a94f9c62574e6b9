//! BITFIELD: integers of any width at any offset of a string.

use std::ops::Range;

use bytes::Bytes;
use gmu_engine::{Kind, Value};

use super::{bit_at, offset, padded, put_bit};
use crate::commands::upper;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, SYNTAX};
use crate::numbers::{integer, parse_integer};
use crate::reply::Reply;

const BAD_TYPE: Fault = Fault::error_reply(
    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
);

struct Field {
    is_signed: bool,
    offsets: Range<usize>,
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

enum Action {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

impl Field {
    /// An offset such as `#2` counts in fields of that type.
    fn parse(kind: &[u8], place: &[u8]) -> CommandResult<Self> {
        let (is_signed, width) = match (kind.first(), kind.get(1..).and_then(parse_integer)) {
            (Some(b'i'), Some(width @ 1..=64)) => (true, width),
            (Some(b'u'), Some(width @ 1..=63)) => (false, width),
            _ => return Err(BAD_TYPE),
        };
        let start =
            place.strip_prefix(b"#").map_or_else(|| offset(place, 1), |it| offset(it, width as u32))?;
        Ok(Self { is_signed, offsets: start..start + width as usize })
    }

    /// The number of the field's range that has the same low bits as `number`, or what the overflow rule says.
    fn fit(&self, number: i128, overflow: Overflow) -> Option<i64> {
        let count = 1i128 << self.offsets.len();
        let least = if self.is_signed { -count / 2 } else { 0 };
        let wrapped = (number - least).rem_euclid(count) + least;
        match overflow {
            Overflow::Wrap => Some(wrapped as i64),
            Overflow::Saturate => Some(number.clamp(least, least + count - 1) as i64),
            Overflow::Fail => (wrapped == number).then_some(wrapped as i64),
        }
    }

    fn read(&self, bytes: &[u8]) -> i64 {
        let bits = self.offsets.clone().fold(0, |bits, offset| bits << 1 | u64::from(bit_at(bytes, offset)));
        let unused = 64 - self.offsets.len();
        if self.is_signed { (bits << unused) as i64 >> unused } else { bits as i64 }
    }

    fn write(&self, bytes: &mut [u8], number: i64) {
        for (shift, offset) in self.offsets.clone().rev().enumerate() {
            put_bit(bytes, offset, number >> shift & 1 == 1);
        }
    }
}

fn parse(mut words: &[Bytes]) -> CommandResult<Vec<(Field, Action)>> {
    let (mut steps, mut overflow) = (Vec::new(), Overflow::Wrap);
    while let [name, rest @ ..] = words {
        words = match (&upper(name)[..], rest) {
            (b"GET", [kind, place, after @ ..]) => {
                steps.push((Field::parse(kind, place)?, Action::Get));
                after
            }
            (name @ (b"SET" | b"INCRBY"), [kind, place, number, after @ ..]) => {
                let action = if name == b"SET" { Action::Set } else { Action::Add };
                steps.push((Field::parse(kind, place)?, action(integer(number)?, overflow)));
                after
            }
            (b"OVERFLOW", [rule, after @ ..]) => {
                overflow = match &upper(rule)[..] {
                    b"WRAP" => Overflow::Wrap,
                    b"SAT" => Overflow::Saturate,
                    b"FAIL" => Overflow::Fail,
                    _ => return Err(Fault::err("Invalid OVERFLOW type specified")),
                };
                after
            }
            _ => return Err(SYNTAX),
        };
    }
    Ok(steps)
}

pub async fn run(db: &mut Db, arguments: &[Bytes], may_write: bool) -> CommandResult {
    let (key, steps) = (db.key(&arguments[0])?, parse(&arguments[1..])?);
    let written = steps.iter().filter(|(_, action)| !matches!(action, Action::Get));
    let end = written.map(|(field, _)| field.offsets.end).max();
    if end.is_some() && !may_write {
        return Err(Fault::err("BITFIELD_RO only supports the GET subcommand"));
    }
    let old = db.get_a(Kind::String, &key).await?.unwrap_or_default();
    let Some(end) = end else { return Ok(steps.iter().map(|(field, _)| field.read(&old.bytes)).collect()) };
    // As in Redis, the string grows even for a write that fails.
    let mut bytes = padded(&old.bytes, end)?;
    let mut has_changed = bytes.len() > old.bytes.len();
    let apply = |(field, action): &(Field, Action)| {
        let before = field.read(&bytes);
        let after = match *action {
            Action::Get => before,
            // An unsigned field takes a negative number for a very large one.
            Action::Set(number, overflow) if !field.is_signed => {
                field.fit((number as u64).into(), overflow)?
            }
            Action::Set(number, overflow) => field.fit(number.into(), overflow)?,
            Action::Add(number, overflow) => field.fit(i128::from(before) + i128::from(number), overflow)?,
        };
        if after != before {
            field.write(&mut bytes, after);
            has_changed = true;
        }
        Some(if matches!(action, Action::Set(..)) { before } else { after })
    };
    let reply: Reply = steps.iter().map(apply).collect();
    if has_changed {
        db.put(key, Value { bytes: bytes.into(), ..old })?;
    }
    Ok(reply)
}

//! Deadlines.

use bytes::Bytes;
use gmu_engine::{Deadline, Value};

use super::upper;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, quoted};
use crate::numbers::integer;

/// How a command gives a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl Unit {
    pub fn named(option: &[u8]) -> Option<Self> {
        match option {
            b"EX" => Some(Self::Seconds),
            b"PX" => Some(Self::Millis),
            b"EXAT" => Some(Self::UnixSeconds),
            b"PXAT" => Some(Self::UnixMillis),
            _ => None,
        }
    }

    /// The deadline for an amount that must be above zero.
    pub fn positive(self, word: &[u8], db: &Db, command: &str) -> CommandResult<Deadline> {
        let amount = Some(integer(word)?).filter(|&amount| amount > 0);
        let millis =
            amount.and_then(|amount| self.unix_millis(amount, db)).ok_or_else(|| invalid(command))?;
        Ok(Deadline::at(millis as u64))
    }

    fn unix_millis(self, amount: i64, db: &Db) -> Option<i64> {
        amount.checked_mul(self.millis())?.checked_add(self.origin(db))
    }

    fn millis(self) -> i64 {
        if matches!(self, Self::Seconds | Self::UnixSeconds) { 1000 } else { 1 }
    }

    fn origin(self, db: &Db) -> i64 {
        if matches!(self, Self::Seconds | Self::Millis) { db.unix_millis() } else { 0 }
    }
}

fn invalid(command: &str) -> Fault {
    Fault::err(format_args!("invalid expire time in '{command}' command"))
}

pub async fn set(db: &mut Db, arguments: &[Bytes], unit: Unit, command: &str) -> CommandResult {
    let [if_none, if_some, if_later, if_sooner] = conditions(&arguments[2..])?;
    let new = unit.unix_millis(integer(&arguments[1])?, db).ok_or_else(|| invalid(command))?;
    let key = db.key(&arguments[0])?;
    let Some(value) = db.get(&key).await? else { return Ok(false.into()) };
    let is_barred = match value.deadline.map(|old| old.unix_millis() as i64) {
        Some(old) => if_none || (if_later && new <= old) || (if_sooner && new >= old),
        None => if_some || if_later,
    };
    if is_barred {
        return Ok(false.into());
    } else if new <= db.unix_millis() {
        db.delete(key)?;
    } else {
        db.put(key, Value { deadline: Some(Deadline::at(new as u64)), ..value })?;
    }
    Ok(true.into())
}

/// Which of NX, XX, GT and LT are given.
fn conditions(words: &[Bytes]) -> CommandResult<[bool; 4]> {
    let mut given = [false; 4];
    for word in words {
        let place = [b"NX", b"XX", b"GT", b"LT"].iter().position(|name| upper(word) == *name);
        given[place.ok_or_else(|| Fault::err(format_args!("Unsupported option {}", quoted(word))))?] = true;
    }
    match given {
        [true, others @ ..] if others.contains(&true) => {
            Err(Fault::err("NX and XX, GT or LT options at the same time are not compatible"))
        }
        [_, _, true, true] => Err(Fault::err("GT and LT options at the same time are not compatible")),
        _ => Ok(given),
    }
}

pub async fn get(db: &mut Db, arguments: &[Bytes], unit: Unit) -> CommandResult {
    let amount: i64 = match db.get(&db.key(&arguments[0])?).await?.map(|value| value.deadline) {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => {
            let millis = (deadline.unix_millis() as i64 - unit.origin(db)).max(0);
            millis.saturating_add(unit.millis() / 2) / unit.millis()
        }
    };
    Ok(amount.into())
}

pub async fn persist(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let key = db.key(&arguments[0])?;
    let Some(value) = db.get(&key).await?.filter(|value| value.deadline.is_some()) else {
        return Ok(false.into());
    };
    db.put(key, Value { deadline: None, ..value }).map(|()| true.into())
}

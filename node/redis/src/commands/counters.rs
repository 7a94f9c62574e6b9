//! Strings that hold numbers. A change keeps the deadline.

use bytes::Bytes;
use gmu_engine::{Key, Kind, Value};

use crate::db::Db;
use crate::fault::{CommandResult, Fault};
use crate::numbers::{add_floats, add_integers, float, integer};

async fn counter(db: &mut Db, word: &[u8]) -> CommandResult<(Key, Value)> {
    let key = db.key(word)?;
    let value = db.get_a(Kind::String, &key).await?;
    Ok((key, value.unwrap_or_else(|| "0".into())))
}

pub async fn add(db: &mut Db, arguments: &[Bytes], step: i64) -> CommandResult {
    let (key, old) = counter(db, &arguments[0]).await?;
    let sum = add_integers(integer(&old.bytes)?, step)?;
    db.put(key, Value { bytes: sum.to_string().into(), ..old }).map(|()| sum.into())
}

pub async fn increase(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    add(db, arguments, integer(&arguments[1])?).await
}

pub async fn decrease(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let step =
        integer(&arguments[1])?.checked_neg().ok_or(Fault::error_reply("ERR decrement would overflow"))?;
    add(db, arguments, step).await
}

pub async fn add_float(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (key, old) = counter(db, &arguments[0]).await?;
    let sum = Bytes::from(add_floats(float(&old.bytes)?, float(&arguments[1])?)?);
    db.put(key, Value { bytes: sum.clone(), ..old }).map(|()| sum.into())
}

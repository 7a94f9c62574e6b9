//! Commands for keys of any type.

use bytes::Bytes;
use gmu_engine::Kind;

use super::client::check_database;
use super::collections::NO_SUCH_KEY;
use super::upper;
use crate::db::{Db, key, keys};
use crate::fault::{CommandResult, Fault, SYNTAX};
use crate::reply::Reply;

pub fn name_of(kind: Kind) -> &'static str {
    match kind {
        Kind::String => "string",
        Kind::Hash | Kind::PagedHash => "hash",
        Kind::List => "list",
        Kind::Set => "set",
        Kind::SortedSet => "zset",
        Kind::Stream => "stream",
    }
}

pub async fn delete(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let mut keys = keys(arguments)?;
    keys.sort_unstable();
    keys.dedup();
    let values = db.tx.get_many(&keys).await?;
    for (key, _) in keys.into_iter().zip(&values).filter(|(_, value)| value.is_some()) {
        db.delete(key)?;
    }
    Ok(values.iter().flatten().count().into())
}

pub async fn count(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    Ok(db.tx.get_many(&keys(arguments)?).await?.iter().flatten().count().into())
}

pub async fn kind(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    Ok(Reply::status(db.get(&key(&arguments[0])?).await?.map_or("none", |value| name_of(value.kind))))
}

pub async fn rename(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    move_key(db, arguments, true).await.map(|_| Reply::OK)
}

pub async fn rename_if_absent(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    move_key(db, arguments, false).await.map(Reply::from)
}

async fn move_key(db: &mut Db, arguments: &[Bytes], replaces: bool) -> CommandResult<bool> {
    let (from, to) = (key(&arguments[0])?, key(&arguments[1])?);
    let value = db.get(&from).await?.ok_or(NO_SUCH_KEY)?;
    if from == to || (!replaces && db.get(&to).await?.is_some()) {
        return Ok(false);
    }
    db.write(gmu_collections::rename(value, to))?;
    db.delete(from).map(|()| true)
}

pub async fn copy(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (mut replaces, mut options) = (false, arguments[2..].iter());
    while let Some(option) = options.next() {
        match &upper(option)[..] {
            b"REPLACE" => replaces = true,
            b"DB" => check_database(options.next().ok_or(SYNTAX)?)?,
            _ => return Err(SYNTAX),
        }
    }
    let (from, to) = (key(&arguments[0])?, key(&arguments[1])?);
    if from == to {
        return Err(Fault::err("source and destination objects are the same"));
    }
    match db.get(&from).await? {
        Some(value) if replaces || db.get(&to).await?.is_none() => {
            let writes = gmu_collections::copy(db, value, to).await?;
            db.write(writes).map(|()| true.into())
        }
        _ => Ok(false.into()),
    }
}

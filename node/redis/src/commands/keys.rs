//! Commands for keys of any type.

use bytes::Bytes;
use gmu_engine::{Key, Kind};

use super::collections::NO_SUCH_KEY;
use super::databases::database_named;
use super::upper;
use crate::db::{Db, key_in};
use crate::fault::{CommandResult, Fault, SYNTAX};
use crate::reply::Reply;

const SAME_OBJECTS: Fault = Fault::error_reply("ERR source and destination objects are the same");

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
    let mut keys = db.keys(arguments)?;
    keys.sort_unstable();
    keys.dedup();
    let exist = db.tx.which_exist(&keys).await?;
    let present =
        Vec::from_iter(keys.into_iter().zip(exist).filter_map(|(key, exists)| exists.then_some(key)));
    let count = present.len();
    present.into_iter().try_for_each(|key| db.delete(key)).map(|()| count.into())
}

pub async fn count(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let keys = db.keys(arguments)?;
    Ok(db.tx.which_exist(&keys).await?.into_iter().filter(|&exists| exists).count().into())
}

pub async fn kind(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    Ok(Reply::status(db.get(&db.key(&arguments[0])?).await?.map_or("none", |value| name_of(value.kind))))
}

pub async fn rename(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    move_key(db, arguments, true).await.map(|_| Reply::OK)
}

pub async fn rename_if_absent(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    move_key(db, arguments, false).await.map(Reply::from)
}

pub async fn move_to_database(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let to = key_in(database_named(&db.server, &db.client, &arguments[1])?, &arguments[0])?;
    let from = db.key(&arguments[0])?;
    if from == to {
        return Err(SAME_OBJECTS);
    }
    Ok((db.get(&from).await?.is_some() && relocate(db, from, to, false).await?).into())
}

async fn move_key(db: &mut Db, arguments: &[Bytes], replaces: bool) -> CommandResult<bool> {
    let (from, to) = (db.key(&arguments[0])?, db.key(&arguments[1])?);
    relocate(db, from, to, replaces).await
}

async fn relocate(db: &mut Db, from: Key, to: Key, replaces: bool) -> CommandResult<bool> {
    let value = db.get(&from).await?.ok_or(NO_SUCH_KEY)?;
    if from == to || (!replaces && db.get(&to).await?.is_some()) {
        return Ok(false);
    }
    db.write(gmu_collections::rename(value, to))?;
    db.delete(from).map(|()| true)
}

pub async fn copy(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (mut replaces, mut database, mut options) = (false, db.client.database, arguments[2..].iter());
    while let Some(option) = options.next() {
        match &upper(option)[..] {
            b"REPLACE" => replaces = true,
            b"DB" => database = database_named(&db.server, &db.client, options.next().ok_or(SYNTAX)?)?,
            _ => return Err(SYNTAX),
        }
    }
    let (from, to) = (db.key(&arguments[0])?, key_in(database, &arguments[1])?);
    if from == to {
        return Err(SAME_OBJECTS);
    }
    match db.get(&from).await? {
        Some(value) if replaces || db.get(&to).await?.is_none() => {
            let writes = gmu_collections::copy(db, value, to).await?;
            db.write(writes).map(|()| true.into())
        }
        _ => Ok(false.into()),
    }
}

//! Streams: the commands that read or delete entries by id, and what all stream commands share.

pub mod adding;
pub mod claiming;
pub mod groups;
mod ids;
pub mod info;
mod lag;
pub mod reading;

use bytes::Bytes;
use gmu_collections::{Collection, End, Entry, Group, Stream};

pub use self::reading::ReadOptions;
use super::collections::NO_SUCH_KEY;
use super::upper;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, SYNTAX, quoted};
use crate::numbers::integer;
use crate::reply::Reply;

fn entry_reply((id, fields): Entry) -> Reply {
    Reply::Array(vec![id.into(), fields.into_iter().collect()])
}

fn entries_reply(entries: Vec<Entry>) -> Reply {
    entries.into_iter().map(entry_reply).collect()
}

/// A stream and one of its groups. If either is missing, the error ends with `context`.
async fn open_group(db: &mut Db, key: &[u8], name: &Bytes, context: &str) -> CommandResult<(Stream, Group)> {
    let stream: Stream = db.open(key).await?;
    let group = stream.group(db, name).await?.ok_or_else(|| {
        let text =
            format!("NOGROUP No such key '{}' or consumer group '{}'{context}", quoted(key), quoted(name));
        Fault::ErrorReply(text.into())
    })?;
    Ok((stream, group))
}

/// A group of a stream that is known to exist.
async fn group_of(db: &mut Db, stream: &Stream, key: &[u8], name: &Bytes) -> CommandResult<Group> {
    stream.group(db, name).await?.ok_or_else(|| {
        let text =
            format!("NOGROUP No such consumer group '{}' for key name '{}'", quoted(name), quoted(key));
        Fault::ErrorReply(text.into())
    })
}

fn help(usages: &[&'static str]) -> Reply {
    usages.iter().map(|usage| Reply::status(usage)).collect()
}

/// XRANGE and XREVRANGE.
pub async fn range(db: &mut Db, arguments: &[Bytes], from: End) -> CommandResult {
    let (start, end) = if from == End::First { (1, 2) } else { (2, 1) };
    let (ids, mut count) = (ids::start(&arguments[start])?..=ids::end(&arguments[end])?, u64::MAX);
    for option in arguments[3..].chunks(2) {
        match option {
            [name, number] if upper(name) == b"COUNT" => count = integer(number)?.max(0) as u64,
            _ => return Err(SYNTAX),
        }
    }
    match db.open_existing::<Stream>(&arguments[0]).await? {
        None => Ok(Reply::Array(Vec::new())),
        Some(_) if count == 0 => Ok(Reply::NilArray),
        Some(stream) => {
            let ranks = from.of(stream.ranks(db, ids).await?, count);
            Ok(entries_reply(from.first(stream.slice(db, ranks).await?)))
        }
    }
}

pub async fn delete(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let Some(mut stream) = db.open_existing::<Stream>(&arguments[0]).await? else {
        return Ok(Reply::Integer(0));
    };
    let removed = stream.remove(db, &ids::all_exact(&arguments[1..])?).await?;
    db.save_changed(stream, removed)
}

pub async fn set_id(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let too_small = |what: &str, than: &str| {
        Fault::err(format_args!("The {what} specified in XSETID is smaller than {than}"))
    };
    let (last_id, mut added, mut last_deleted_id) = (ids::exact(&arguments[1])?, None, Default::default());
    for option in arguments[2..].chunks(2) {
        match (&upper(&option[0])[..], option.get(1)) {
            (b"ENTRIESADDED", Some(word)) => {
                added = Some(
                    u64::try_from(integer(word)?)
                        .map_err(|_| Fault::err("entries_added must be positive"))?,
                )
            }
            (b"MAXDELETEDID", Some(word)) => last_deleted_id = ids::exact(word)?,
            _ => return Err(SYNTAX),
        }
        if last_id < last_deleted_id {
            return Err(too_small("ID", "the provided max_deleted_entry_id"));
        }
    }
    let mut stream: Stream = db.open_existing(&arguments[0]).await?.ok_or(NO_SUCH_KEY)?;
    let top = stream.slice(db, End::Last.of(0..stream.len(), 1)).await?.pop();
    if top.is_some_and(|(top, _)| last_id < top) {
        return Err(too_small("ID", "the target stream top item"));
    } else if added.is_some_and(|added| added < stream.len()) {
        return Err(too_small("entries_added", "the target stream length"));
    }
    (stream.last_id, stream.added) = (last_id, added.unwrap_or(stream.added));
    if last_deleted_id != Default::default() {
        stream.last_deleted_id = last_deleted_id;
    }
    db.save(stream).map(|()| Reply::OK)
}

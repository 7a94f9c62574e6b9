//! Lists.

pub mod searching;

use std::ops::Range;
use std::slice;

use bytes::Bytes;
use gmu_collections::{Collection, End, List};

use super::collections::{Indexes, NO_SUCH_KEY};
use super::pops::{EndNames, ManyPop, count_of, end_named, first_filled};
use super::waiting::timeout_in_seconds;
use crate::db::Db;
use crate::fault::{CommandResult, Fault};
use crate::numbers::integer;
use crate::reply::Reply;

const ENDS: EndNames = [b"LEFT", b"RIGHT"];

pub async fn push(db: &mut Db, arguments: &[Bytes], end: End, creates: bool) -> CommandResult {
    let mut list: List = db.open(&arguments[0]).await?;
    if list.is_empty() && !creates {
        return Ok(Reply::Integer(0));
    }
    list.push(db, end, &arguments[1..]).await?;
    let len = list.len();
    db.save(list).map(|()| len.into())
}

async fn take(db: &mut Db, mut list: List, end: End, count: u64) -> CommandResult<Vec<Bytes>> {
    let elements = list.pop(db, end, count).await?;
    db.save_changed(list, count).map(|_| elements)
}

pub async fn pop(db: &mut Db, arguments: &[Bytes], end: End, command: &str) -> CommandResult {
    if arguments.len() > 2 {
        return Err(Fault::arity(command));
    }
    Ok(match (count_of(arguments.get(1))?, db.open_existing(&arguments[0]).await?) {
        (None, None) => Reply::Nil,
        (Some(_), None) => Reply::NilArray,
        (None, Some(list)) => take(db, list, end, 1).await?.pop().into(),
        (Some(count), Some(list)) => take(db, list, end, count).await?.into_iter().collect(),
    })
}

/// BLPOP and BRPOP.
pub async fn pop_any(db: &mut Db, arguments: &[Bytes], end: End) -> CommandResult {
    let (keys, timeout) = arguments.split_at(arguments.len() - 1);
    timeout_in_seconds(&timeout[0])?;
    let Some((key, list)) = first_filled(db, keys).await? else { return Ok(Reply::NilArray) };
    Ok([key].into_iter().chain(take(db, list, end, 1).await?).collect())
}

/// LMPOP, and BLMPOP, whose timeout comes first.
pub async fn pop_many(db: &mut Db, arguments: &[Bytes], blocks: bool) -> CommandResult {
    let ManyPop { keys, end, count } = ManyPop::parse(arguments, blocks, ENDS)?;
    let Some((key, list)) = first_filled(db, keys).await? else { return Ok(Reply::NilArray) };
    Ok(Reply::Array(vec![key.into(), take(db, list, end, count).await?.into_iter().collect()]))
}

/// LMOVE and BLMOVE.
pub async fn move_between_ends(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let ends = [end_named(&arguments[2], ENDS)?, end_named(&arguments[3], ENDS)?];
    move_one(db, arguments, ends, arguments.get(4)).await
}

/// RPOPLPUSH and BRPOPLPUSH.
pub async fn move_last_to_first(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    move_one(db, arguments, [End::Last, End::First], arguments.get(2)).await
}

async fn move_one(
    db: &mut Db,
    keys: &[Bytes],
    [from, to]: [End; 2],
    timeout: Option<&Bytes>,
) -> CommandResult {
    timeout.map(|word| timeout_in_seconds(word)).transpose()?;
    let Some(mut source) = db.open_existing::<List>(&keys[0]).await? else { return Ok(Reply::Nil) };
    let mut other = if keys[0] == keys[1] { None } else { Some(db.open::<List>(&keys[1]).await?) };
    let mut elements = source.pop(db, from, 1).await?;
    other.as_mut().unwrap_or(&mut source).push(db, to, &elements).await?;
    [source].into_iter().chain(other).try_for_each(|list| db.save(list))?;
    Ok(elements.pop().into())
}

pub async fn range(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let indexes = Indexes::parse(&arguments[1], &arguments[2])?;
    let list: List = db.open(&arguments[0]).await?;
    Ok(list.slice(db, indexes.ranks(list.len())).await?.into_iter().collect())
}

pub async fn trim(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let indexes = Indexes::parse(&arguments[1], &arguments[2])?;
    let Some(mut list) = db.open_existing::<List>(&arguments[0]).await? else { return Ok(Reply::OK) };
    let kept = indexes.ranks(list.len());
    if kept.is_empty() {
        return db.delete(db.key(&arguments[0])?).map(|()| Reply::OK);
    }
    list.cut(db, kept.end..list.len()).await?;
    list.cut(db, 0..kept.start).await?;
    db.save(list).map(|()| Reply::OK)
}

/// The rank that an index stands for, as a range that is empty if there is none.
fn rank_at(word: &[u8], list: &List) -> CommandResult<Range<u64>> {
    integer(word).map(|index| Indexes(index, index).ranks(list.len()))
}

pub async fn get(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let Some(list) = db.open_existing::<List>(&arguments[0]).await? else { return Ok(Reply::Nil) };
    Ok(list.slice(db, rank_at(&arguments[1], &list)?).await?.pop().into())
}

pub async fn set(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let mut list: List = db.open_existing(&arguments[0]).await?.ok_or(NO_SUCH_KEY)?;
    let rank = rank_at(&arguments[1], &list)?;
    if rank.is_empty() {
        return Err(Fault::err("index out of range"));
    }
    list.cut(db, rank.clone()).await?;
    list.insert(db, rank.start, slice::from_ref(&arguments[2])).await?;
    db.save(list).map(|()| Reply::OK)
}

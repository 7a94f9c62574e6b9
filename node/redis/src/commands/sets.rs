//! The commands on the members of one set, and SMOVE.

use std::slice;

use bytes::Bytes;
use gmu_collections::{Collection, Set};

use super::listing::{Filter, cursor};
use super::pops::count_of;
use super::random::Picks;
use crate::db::Db;
use crate::fault::{CommandResult, SYNTAX};
use crate::numbers::parse_integer;
use crate::reply::Reply;

/// Redis happens to give a set of up to so many integers in order, and programs have come to expect it.
const SORTED_INTEGERS: usize = 512;

pub fn in_usual_order(mut members: Vec<Bytes>) -> Vec<Bytes> {
    if members.len() <= SORTED_INTEGERS && members.iter().all(|member| parse_integer(member).is_some()) {
        members.sort_by_cached_key(|member| parse_integer(member));
    }
    members
}

pub fn set_reply(members: Vec<Bytes>) -> Reply {
    Reply::Set(in_usual_order(members).into_iter().map(Reply::from).collect())
}

pub async fn add(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let mut set: Set = db.open(&arguments[0]).await?;
    let added = set.add(db, &arguments[1..]).await?;
    db.save_changed(set, added)
}

pub async fn remove(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let mut set: Set = db.open(&arguments[0]).await?;
    let removed = set.remove(db, &arguments[1..]).await?;
    db.save_changed(set, removed)
}

pub async fn has(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let set: Set = db.open(&arguments[0]).await?;
    Ok(set.has(db, &arguments[1..]).await?.contains(&true).into())
}

pub async fn has_each(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let set: Set = db.open(&arguments[0]).await?;
    Ok(set.has(db, &arguments[1..]).await?.into_iter().collect())
}

pub async fn members(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let set: Set = db.open(&arguments[0]).await?;
    Ok(set_reply(set.slice(db, 0..set.len()).await?))
}

pub async fn move_member(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let Some(mut source) = db.open_existing::<Set>(&arguments[0]).await? else { return Ok(false.into()) };
    let (mut target, member) = (db.open::<Set>(&arguments[1]).await?, slice::from_ref(&arguments[2]));
    let is_member = source.remove(db, member).await? > 0;
    if is_member && arguments[0] != arguments[1] {
        let added = target.add(db, member).await?;
        db.save(source)?;
        db.save_changed(target, added)?;
    }
    Ok(is_member.into())
}

pub async fn random(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    if arguments.len() > 2 {
        return Err(SYNTAX);
    }
    let (picks, set) = (Picks::parse(&arguments[1..], b"")?, db.open::<Set>(&arguments[0]).await?);
    let mut members = set.pick(db, &picks.ranks(set.len())?).await?.into_iter();
    Ok(if picks.count.is_some() { members.collect() } else { members.next().into() })
}

pub async fn pop(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    if arguments.len() > 2 {
        return Err(SYNTAX);
    }
    let picks = Picks { count: count_of(arguments.get(1))?.map(|count| count as i64), in_pairs: false };
    let mut set: Set = db.open(&arguments[0]).await?;
    let mut members = set.pick(db, &picks.ranks(set.len())?).await?;
    let removed = set.remove(db, &members).await?;
    db.save_changed(set, removed)?;
    Ok(if picks.count.is_some() { set_reply(members) } else { members.pop().into() })
}

pub async fn scan(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (cursor, set) = (cursor(&arguments[1])?, db.open::<Set>(&arguments[0]).await?);
    let filter = Filter::of_elements(&arguments[2..], set.len())?;
    let (next, members) = set.scan(db, cursor, filter.count as u64).await?;
    filter.page_of(next, in_usual_order(members).into_iter().map(|member| (member, None)))
}

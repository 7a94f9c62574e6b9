//! Sorted sets: the commands that name members, and the pops.

pub mod ranges;

use std::slice;

use bytes::Bytes;
use gmu_collections::{Collection, End, Scored, SortedSet};
use indexmap::IndexMap;

use super::listing::{Filter, cursor};
use super::pops::{ManyPop, count_of, first_filled};
use super::random::Picks;
use super::upper;
use super::waiting::timeout_in_seconds;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, SYNTAX};
use crate::numbers::{double, double_text};
use crate::reply::Reply;

/// The options of ZADD, by the names that it has for them.
#[derive(Default)]
struct AddOptions {
    nx: bool,
    xx: bool,
    gt: bool,
    lt: bool,
    ch: bool,
    incr: bool,
}

pub fn members_reply(db: &Db, scored: Vec<Scored>, with_scores: bool) -> Reply {
    if with_scores { db.pairs_reply(scored) } else { scored.into_iter().map(|(member, _)| member).collect() }
}

/// Replaces whatever a key holds, and replies with the number of members.
pub async fn store_scored(db: &mut Db, word: &[u8], scored: Vec<Scored>) -> CommandResult {
    let mut set: SortedSet = db.empty(word)?;
    set.add_new(db, scored).await?;
    db.replace(word, set).await
}

impl AddOptions {
    /// Reads the options, and gives the members that follow them.
    fn read(&mut self, mut words: &[Bytes]) -> CommandResult<Vec<Scored>> {
        while let [option, rest @ ..] = words {
            *match &upper(option)[..] {
                b"NX" => &mut self.nx,
                b"XX" => &mut self.xx,
                b"GT" => &mut self.gt,
                b"LT" => &mut self.lt,
                b"CH" => &mut self.ch,
                b"INCR" => &mut self.incr,
                _ => break,
            } = true;
            words = rest;
        }
        let (pairs @ [_, ..], []) = words.as_chunks() else { return Err(SYNTAX) };
        if self.nx && self.xx {
            return Err(Fault::err("XX and NX options at the same time are not compatible"));
        } else if u8::from(self.nx) + u8::from(self.gt) + u8::from(self.lt) > 1 {
            return Err(Fault::err("GT, LT, and/or NX options at the same time are not compatible"));
        } else if self.incr && pairs.len() > 1 {
            return Err(Fault::err("INCR option supports a single increment-element pair"));
        }
        pairs.iter().map(|[score, member]| Ok((member.clone(), double(score)?))).collect()
    }

    /// The score that a member gets, unless an option bars the change.
    fn outcome(&self, old: Option<f64>, given: f64) -> CommandResult<Option<f64>> {
        let Some(old) = old else { return Ok((!self.xx).then_some(given)) };
        let new = if self.incr { old + given } else { given };
        if new.is_nan() && !self.nx {
            return Err(Fault::err("resulting score is not a number (NaN)"));
        }
        let is_barred = self.nx || (self.gt && new <= old) || (self.lt && new >= old);
        Ok((!is_barred).then_some(new))
    }
}

/// ZADD and ZINCRBY.
pub async fn add(db: &mut Db, arguments: &[Bytes], incr: bool) -> CommandResult {
    let mut options = AddOptions { incr, ..AddOptions::default() };
    let given = options.read(&arguments[1..])?;
    let set: SortedSet = db.open(&arguments[0]).await?;
    let stored = set.scores(db, &Vec::from_iter(given.iter().map(|(member, _)| member.clone()))).await?;
    // For each member, the score that is stored and the one that it has by now. A member may be given twice.
    let mut scores = IndexMap::<_, _, foldhash::fast::RandomState>::default();
    let (mut counted, mut outcome) = (0u64, None);
    for ((member, given), stored) in given.into_iter().zip(stored) {
        let (_, score) = scores.entry(member).or_insert((stored, stored));
        outcome = options.outcome(*score, given)?;
        if outcome.is_some() && outcome != *score {
            counted += u64::from(options.ch || score.is_none());
            *score = outcome;
        }
    }
    let changes = scores.into_iter().filter(|(_, (old, new))| old != new);
    apply(db, set, changes.map(|(member, (old, new))| (member, old, new)).collect()).await?;
    Ok(if options.incr { outcome.into() } else { counted.into() })
}

pub async fn remove(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (set, mut members) = (db.open::<SortedSet>(&arguments[0]).await?, arguments[1..].to_vec());
    members.sort_unstable();
    members.dedup();
    let scores = set.scores(db, &members).await?;
    let present = members.into_iter().zip(scores).filter(|(_, score)| score.is_some());
    apply(db, set, present.map(|(member, score)| (member, score, None)).collect()).await
}

/// Stores the changes, and replies with their number.
async fn apply(
    db: &mut Db,
    mut set: SortedSet,
    changes: Vec<(Bytes, Option<f64>, Option<f64>)>,
) -> CommandResult {
    let count = changes.len() as u64;
    set.change(db, changes).await?;
    db.save_changed(set, count)
}

/// The sorted set in the first argument, and the score of the member in the second.
async fn member(db: &mut Db, arguments: &[Bytes]) -> CommandResult<(SortedSet, Option<f64>)> {
    let set: SortedSet = db.open(&arguments[0]).await?;
    let score = set.scores(db, slice::from_ref(&arguments[1])).await?.pop().flatten();
    Ok((set, score))
}

pub async fn score(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    Ok(member(db, arguments).await?.1.into())
}

pub async fn scores(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let set: SortedSet = db.open(&arguments[0]).await?;
    Ok(set.scores(db, &arguments[1..]).await?.into_iter().collect())
}

pub async fn rank(db: &mut Db, arguments: &[Bytes], from: End) -> CommandResult {
    let (set, Some(score)) = member(db, arguments).await? else { return Ok(Reply::Nil) };
    let rank = set.rank(db, &arguments[1], score).await?;
    Ok(if from == End::First { rank } else { set.len() - 1 - rank }.into())
}

async fn take(db: &mut Db, mut set: SortedSet, end: End, count: u64) -> CommandResult<Vec<Scored>> {
    let scored = set.take(db, end.of(0..set.len(), count)).await?;
    db.save_changed(set, scored.len() as u64).map(|_| end.first(scored))
}

fn flat(scored: Vec<Scored>) -> impl Iterator<Item = Reply> {
    scored.into_iter().flat_map(|(member, score)| [member.into(), score.into()])
}

pub async fn pop(db: &mut Db, arguments: &[Bytes], end: End) -> CommandResult {
    if arguments.len() > 2 {
        return Err(SYNTAX);
    }
    let (count, set) = (count_of(arguments.get(1))?, db.open(&arguments[0]).await?);
    let scored = take(db, set, end, count.unwrap_or(1)).await?;
    Ok(if count.is_some() { db.pairs_reply(scored) } else { flat(scored).collect() })
}

/// BZPOPMIN and BZPOPMAX.
pub async fn pop_any(db: &mut Db, arguments: &[Bytes], end: End) -> CommandResult {
    let (keys, timeout) = arguments.split_at(arguments.len() - 1);
    timeout_in_seconds(&timeout[0])?;
    let Some((key, set)) = first_filled(db, keys).await? else { return Ok(Reply::NilArray) };
    Ok([key.into()].into_iter().chain(flat(take(db, set, end, 1).await?)).collect())
}

/// ZMPOP and BZMPOP.
pub async fn pop_many(db: &mut Db, arguments: &[Bytes], blocks: bool) -> CommandResult {
    let ManyPop { keys, end, count } = ManyPop::parse(arguments, blocks, [b"MIN", b"MAX"])?;
    let Some((key, set)) = first_filled(db, keys).await? else { return Ok(Reply::NilArray) };
    let pairs = take(db, set, end, count).await?.into_iter().map(|it| Reply::from_iter(flat(vec![it])));
    Ok(Reply::Array(vec![key.into(), pairs.collect()]))
}

pub async fn random(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let picks = Picks::parse(&arguments[1..], b"WITHSCORES")?;
    let set: SortedSet = db.open(&arguments[0]).await?;
    let scored = set.pick(db, &picks.ranks(set.len())?).await?;
    Ok(picks.reply(db, scored))
}

pub async fn scan(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (cursor, set) = (cursor(&arguments[1])?, db.open::<SortedSet>(&arguments[0]).await?);
    let filter = Filter::of_elements(&arguments[2..], set.len())?;
    let (next, scored) = match filter.count as u64 {
        count if count >= set.len() && cursor == 0 => (0, set.slice(db, 0..count).await?),
        count => set.scan(db, cursor, count).await?,
    };
    filter.page_of(next, scored.into_iter().map(|(member, score)| (member, Some(double_text(score).into()))))
}

//! The commands on a range of a sorted set. Every kind of range is first turned into ranks.

use std::ops::Range;

use bytes::Bytes;
use gmu_collections::{Collection, End, Scored, SortedSet};

use super::{members_reply, store_scored};
use crate::commands::collections::Indexes;
use crate::commands::upper;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, SYNTAX};
use crate::numbers::{integer, parse_loose_double};

/// What the two bounds of a range are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Index,
    Score,
    /// Members, in a set whose scores are all the same.
    Lex,
}

/// A place between members.
enum Bound {
    Start,
    End,
    BeforeScore(f64),
    AfterScore(f64),
    BeforeMember(Vec<u8>),
}

enum Bounds {
    Indexes(Indexes),
    Between(Bound, Bound),
}

/// What ZRANGE and its older forms ask for.
struct Query {
    bounds: Bounds,
    from: End,
    offset: i64,
    /// A negative count means all.
    count: i64,
    with_scores: bool,
}

impl Bound {
    fn of_score(word: &[u8], is_upper: bool) -> CommandResult<Self> {
        let (is_exclusive, number) = word.strip_prefix(b"(").map_or((false, word), |rest| (true, rest));
        let score = parse_loose_double(number).ok_or(Fault::error_reply("ERR min or max is not a float"))?;
        Ok(if is_exclusive == is_upper { Self::BeforeScore(score) } else { Self::AfterScore(score) })
    }

    fn of_member(word: &[u8], is_upper: bool) -> CommandResult<Self> {
        match word {
            b"-" => Ok(Self::Start),
            b"+" => Ok(Self::End),
            [mark @ (b'(' | b'['), member @ ..] => {
                let is_before = (*mark == b'(') == is_upper;
                // The least member after another is that one with a zero byte added.
                Ok(Self::BeforeMember([member, if is_before { b"" } else { b"\0" }].concat()))
            }
            _ => Err(Fault::err("min or max not valid string range item")),
        }
    }

    async fn rank(&self, db: &mut Db, set: &SortedSet) -> CommandResult<u64> {
        Ok(match self {
            Self::Start => 0,
            Self::End => set.len(),
            Self::BeforeScore(score) => set.rank(db, b"", *score).await?,
            Self::AfterScore(score) => set.rank_after(db, *score).await?,
            Self::BeforeMember(member) => match set.slice(db, 0..1).await?.pop() {
                Some((_, shared_score)) => set.rank(db, member, shared_score).await?,
                None => 0,
            },
        })
    }
}

impl Bounds {
    fn parse(by: By, lower: &[u8], upper: &[u8]) -> CommandResult<Self> {
        let bound = match by {
            By::Index => return Indexes::parse(lower, upper).map(Self::Indexes),
            By::Score => Bound::of_score,
            By::Lex => Bound::of_member,
        };
        Ok(Self::Between(bound(lower, false)?, bound(upper, true)?))
    }

    /// Indexes count from the end `from`.
    async fn ranks(&self, db: &mut Db, set: &SortedSet, from: End) -> CommandResult<Range<u64>> {
        match self {
            Self::Indexes(indexes) => {
                let Range { start, end } = indexes.ranks(set.len());
                Ok(if from == End::First { start..end } else { set.len() - end..set.len() - start })
            }
            Self::Between(lower, upper) => {
                let start = lower.rank(db, set).await?;
                Ok(start..upper.rank(db, set).await?.max(start))
            }
        }
    }
}

impl Query {
    /// Reads what follows the key. The older commands fix what ZRANGE leaves to its options.
    fn parse(words: &[Bytes], fixed: Option<(By, End)>, stores: bool) -> CommandResult<Self> {
        let ((mut by, mut from), mut options) = (fixed.unzip(), &words[2..]);
        let (mut offset, mut count, mut with_scores) = (0, -1, false);
        while let Some(option) = options.split_off_first() {
            match &upper(option)[..] {
                b"WITHSCORES" if !stores => with_scores = true,
                b"LIMIT" if let Some([first, second]) = options.split_off(..2) => {
                    (offset, count) = (integer(first)?, integer(second)?)
                }
                b"REV" if from.is_none() => from = Some(End::Last),
                b"BYSCORE" if by.is_none() => by = Some(By::Score),
                b"BYLEX" if by.is_none() => by = Some(By::Lex),
                _ => return Err(SYNTAX),
            }
        }
        let (by, from) = (by.unwrap_or(By::Index), from.unwrap_or(End::First));
        let bounds = match (by, from) {
            (By::Index, _) if count != -1 => Err(Fault::err(
                "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            )),
            (By::Lex, _) if with_scores => {
                Err(Fault::err("syntax error, WITHSCORES not supported in combination with BYLEX"))
            }
            (By::Score | By::Lex, End::Last) => Bounds::parse(by, &words[1], &words[0]),
            _ => Bounds::parse(by, &words[0], &words[1]),
        }?;
        Ok(Self { bounds, from, offset: if by == By::Index { 0 } else { offset }, count, with_scores })
    }

    async fn run(&self, db: &mut Db, word: &[u8]) -> CommandResult<Vec<Scored>> {
        let set: SortedSet = db.open(word).await?;
        let ranks = self.bounds.ranks(db, &set, self.from).await?;
        let [offset, count] =
            [self.offset, self.count].map(|number| u64::try_from(number).unwrap_or(u64::MAX));
        let wanted = self.from.of(self.from.without(ranks, offset), count);
        Ok(self.from.first(set.slice(db, wanted).await?))
    }
}

pub async fn get(db: &mut Db, arguments: &[Bytes], fixed: Option<(By, End)>) -> CommandResult {
    let query = Query::parse(&arguments[1..], fixed, false)?;
    let scored = query.run(db, &arguments[0]).await?;
    Ok(members_reply(db, scored, query.with_scores))
}

pub async fn store(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let scored = Query::parse(&arguments[2..], None, true)?.run(db, &arguments[1]).await?;
    store_scored(db, &arguments[0], scored).await
}

/// The sorted set in the first argument, and its ranks between the next two.
async fn between(db: &mut Db, arguments: &[Bytes], by: By) -> CommandResult<(SortedSet, Range<u64>)> {
    let (bounds, set) = (Bounds::parse(by, &arguments[1], &arguments[2])?, db.open(&arguments[0]).await?);
    let ranks = bounds.ranks(db, &set, End::First).await?;
    Ok((set, ranks))
}

pub async fn count(db: &mut Db, arguments: &[Bytes], by: By) -> CommandResult {
    between(db, arguments, by).await.map(|(_, ranks)| (ranks.end - ranks.start).into())
}

pub async fn remove(db: &mut Db, arguments: &[Bytes], by: By) -> CommandResult {
    let (mut set, ranks) = between(db, arguments, by).await?;
    let count = ranks.end - ranks.start;
    // Dropping the header takes no time, however many members there are.
    if count > 0 && count == set.len() {
        return db.delete(db.key(&arguments[0])?).map(|()| count.into());
    }
    set.take(db, ranks).await?;
    db.save_changed(set, count)
}

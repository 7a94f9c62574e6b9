//! The commands that look for an element in a list.

use std::slice;

use bytes::Bytes;
use gmu_collections::{Collection, End, List};

use crate::commands::pops::end_named;
use crate::commands::upper;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, SYNTAX};
use crate::numbers::{at_least, integer, signed_count};
use crate::reply::Reply;

/// A search reads ever more elements at a time, up to this many.
const LARGEST_STEP: u64 = 4096;

struct Search<'a> {
    element: &'a [u8],
    from: End,
    /// It stops after so many matches.
    matches: u64,
    /// It looks at no more elements than this.
    depth: u64,
}

/// Zero means no limit.
fn limit(number: u64) -> u64 {
    if number == 0 { u64::MAX } else { number }
}

fn end_for(signed: i64) -> End {
    if signed < 0 { End::Last } else { End::First }
}

impl Search<'_> {
    /// The ranks of the matches, in the order in which it finds them.
    async fn run(&self, db: &mut Db, list: &List) -> CommandResult<Vec<u64>> {
        let (mut left, mut found, mut step) = (self.from.of(0..list.len(), self.depth), Vec::new(), 1);
        while !left.is_empty() && (found.len() as u64) < self.matches {
            let ranks = self.from.of(left.clone(), step);
            let elements = ranks.clone().zip(list.slice(db, ranks.clone()).await?);
            let matching = elements.filter(|(_, element)| element == self.element).map(|(rank, _)| rank);
            found.extend(self.from.first(matching.collect()));
            left = self.from.without(left, step);
            step = (step * 4).min(LARGEST_STEP);
        }
        found.truncate(self.matches as usize);
        Ok(found)
    }
}

pub async fn position(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (mut nth, mut count, mut depth) = (1, None, 0);
    for option in arguments[2..].chunks(2) {
        match (&upper(&option[0])[..], option.get(1)) {
            (b"RANK", Some(word)) => nth = signed_count(word)?,
            (b"COUNT", Some(word)) => count = Some(at_least(0, word, "COUNT can't be negative")?),
            (b"MAXLEN", Some(word)) => depth = at_least(0, word, "MAXLEN can't be negative")?,
            _ => return Err(SYNTAX),
        }
        if nth == 0 {
            return Err(Fault::err(
                "RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
                 or use negative to start from the end of the list",
            ));
        }
    }
    let (list, skipped) = (db.open(&arguments[0]).await?, nth.unsigned_abs() - 1);
    let matches = limit(count.unwrap_or(1)).saturating_add(skipped);
    let search = Search { element: &arguments[1], from: end_for(nth), matches, depth: limit(depth) };
    let mut ranks = search.run(db, &list).await?.into_iter().skip(skipped as usize);
    Ok(if count.is_some() { ranks.collect() } else { ranks.next().into() })
}

pub async fn remove(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (count, mut list) = (integer(&arguments[1])?, db.open::<List>(&arguments[0]).await?);
    let (from, matches) = (end_for(count), limit(count.unsigned_abs()));
    let ranks =
        from.first(Search { element: &arguments[2], from, matches, depth: u64::MAX }.run(db, &list).await?);
    let runs =
        Vec::from_iter(ranks.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[0] + run.len() as u64));
    for run in runs.into_iter().rev() {
        list.cut(db, run).await?;
    }
    db.save_changed(list, ranks.len() as u64)
}

pub async fn insert(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let is_after = end_named(&arguments[1], [b"BEFORE", b"AFTER"])? == End::Last;
    let Some(mut list) = db.open_existing::<List>(&arguments[0]).await? else { return Ok(Reply::Integer(0)) };
    let search = Search { element: &arguments[2], from: End::First, matches: 1, depth: u64::MAX };
    let Some(pivot) = search.run(db, &list).await?.pop() else { return Ok(Reply::Integer(-1)) };
    list.insert(db, pivot + u64::from(is_after), slice::from_ref(&arguments[3])).await?;
    let len = list.len();
    db.save(list).map(|()| len.into())
}

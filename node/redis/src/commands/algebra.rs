//! Unions, intersections and differences, of sets and of sorted sets. A member of a set has the score 1.

use std::cmp::Ordering;

use bytes::Bytes;
use gmu_collections::{Collection, Scored, Set, SortedSet};
use gmu_engine::Kind;
use indexmap::IndexMap;

use super::sets::set_reply;
use super::sorted_sets::{members_reply, store_scored};
use super::upper;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, SYNTAX};
use crate::numbers::{at_least, integer, parse_double};

/// An intersection with a limit reads its smallest input in parts, of at least this many members.
const LEAST_PART: u64 = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
}

/// What a command does with the result.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Output {
    Members,
    /// It goes under the key in the first argument.
    Stored,
    Count,
}

enum Members {
    Plain(Set),
    Sorted(SortedSet),
}

struct Input {
    members: Members,
    weight: f64,
}

struct Formula {
    operation: Operation,
    inputs: Vec<Input>,
    /// Makes one score of two.
    aggregate: fn(f64, f64) -> f64,
    /// An intersection stops at this many members. Zero means no limit.
    limit: u64,
    with_scores: bool,
}

fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

fn sum(a: f64, b: f64) -> f64 {
    zero_if_nan(a + b)
}

impl Input {
    fn len(&self) -> u64 {
        match &self.members {
            Members::Plain(set) => set.len(),
            Members::Sorted(set) => set.len(),
        }
    }

    /// Members with their weighted scores.
    async fn slice(&self, db: &mut Db, ranks: std::ops::Range<u64>) -> CommandResult<Vec<Scored>> {
        let scored = match &self.members {
            Members::Plain(set) => set.slice(db, ranks).await?.into_iter().map(|it| (it, 1.0)).collect(),
            Members::Sorted(set) => set.slice(db, ranks).await?,
        };
        Ok(scored.into_iter().map(|(member, score)| (member, zero_if_nan(score * self.weight))).collect())
    }

    /// The score that it has for each of these members, without its weight.
    async fn scores(&self, db: &mut Db, scored: &[Scored]) -> CommandResult<Vec<Option<f64>>> {
        let members = Vec::from_iter(scored.iter().map(|(member, _)| member.clone()));
        Ok(match &self.members {
            Members::Plain(set) => {
                set.has(db, &members).await?.iter().map(|has| has.then_some(1.0)).collect()
            }
            Members::Sorted(set) => set.scores(db, &members).await?,
        })
    }
}

impl Formula {
    async fn open(
        db: &mut Db,
        operation: Operation,
        keys: &[Bytes],
        takes_sorted: bool,
    ) -> CommandResult<Self> {
        let mut inputs = Vec::new();
        for word in keys {
            let (key, value) = (db.key(word)?, db.get(&db.key(word)?).await?);
            let members = match value.as_ref().map(|value| value.kind) {
                Some(Kind::SortedSet) if takes_sorted => Members::Sorted(SortedSet::open(key, value)?),
                _ => Members::Plain(Set::open(key, value)?),
            };
            inputs.push(Input { members, weight: 1.0 });
        }
        Ok(Self { operation, inputs, aggregate: sum, limit: 0, with_scores: false })
    }

    fn read_options(&mut self, mut words: &[Bytes], output: Output) -> CommandResult<()> {
        let has_weights = self.operation != Operation::Difference && output != Output::Count;
        while let Some(option) = words.split_off_first() {
            match &upper(option)[..] {
                b"WEIGHTS" if has_weights => {
                    let weights = words.split_off(..self.inputs.len()).ok_or(SYNTAX)?;
                    for (input, weight) in self.inputs.iter_mut().zip(weights) {
                        input.weight = parse_double(weight)
                            .ok_or(Fault::error_reply("ERR weight value is not a float"))?;
                    }
                }
                b"AGGREGATE" if has_weights => {
                    self.aggregate = match &upper(words.split_off_first().ok_or(SYNTAX)?)[..] {
                        b"SUM" => sum,
                        b"MIN" => |a, b| if b < a { b } else { a },
                        b"MAX" => |a, b| if b > a { b } else { a },
                        _ => return Err(SYNTAX),
                    }
                }
                b"WITHSCORES" if output == Output::Members => self.with_scores = true,
                b"LIMIT" if output == Output::Count => {
                    self.limit =
                        at_least(0, words.split_off_first().ok_or(SYNTAX)?, "LIMIT can't be negative")?
                }
                _ => return Err(SYNTAX),
            }
        }
        Ok(())
    }

    async fn evaluate(&mut self, db: &mut Db) -> CommandResult<Vec<Scored>> {
        if self.operation != Operation::Difference {
            self.inputs.sort_by_key(Input::len);
        }
        if self.operation == Operation::Union {
            return self.union(db).await;
        }
        let (first, mut result) = (&self.inputs[0], Vec::new());
        let (limit, part) =
            if self.limit == 0 { (u64::MAX, u64::MAX) } else { (self.limit, self.limit.max(LEAST_PART)) };
        let mut start = 0u64;
        while start < first.len() && (result.len() as u64) < limit {
            let end = start.saturating_add(part);
            let scored = first.slice(db, start..end).await?;
            result.extend(self.sift(db, scored).await?);
            start = end;
        }
        result.truncate(limit as usize);
        Ok(result)
    }

    /// Keeps those members of the first input that are in all the others, or for a difference in none.
    async fn sift(&self, db: &mut Db, mut scored: Vec<Scored>) -> CommandResult<Vec<Scored>> {
        for input in &self.inputs[1..] {
            let theirs = input.scores(db, &scored).await?;
            let kept = |((member, score), theirs): (Scored, Option<f64>)| match (self.operation, theirs) {
                (Operation::Difference, _) => theirs.is_none().then_some((member, score)),
                (_, theirs) => Some((member, (self.aggregate)(score, theirs? * input.weight))),
            };
            scored = scored.into_iter().zip(theirs).filter_map(kept).collect();
        }
        Ok(scored)
    }

    async fn union(&self, db: &mut Db) -> CommandResult<Vec<Scored>> {
        let mut all = IndexMap::<Bytes, f64, foldhash::fast::RandomState>::default();
        for input in &self.inputs {
            for (member, score) in input.slice(db, 0..u64::MAX).await? {
                all.entry(member)
                    .and_modify(|so_far| *so_far = (self.aggregate)(*so_far, score))
                    .or_insert(score);
            }
        }
        Ok(all.into_iter().collect())
    }
}

/// SUNION, SINTER and SDIFF, and their forms that store.
pub async fn of_sets(
    db: &mut Db,
    arguments: &[Bytes],
    operation: Operation,
    output: Output,
) -> CommandResult {
    let (target, keys) = arguments.split_at((output == Output::Stored).into());
    let scored = Formula::open(db, operation, keys, false).await?.evaluate(db).await?;
    let members = Vec::from_iter(scored.into_iter().map(|(member, _)| member));
    let [target] = target else { return Ok(set_reply(members)) };
    let mut set: Set = db.empty(target)?;
    set.add(db, &members).await?;
    db.replace(target, set).await
}

/// SINTERCARD.
pub async fn count_shared(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let key_count = at_least(1, &arguments[0], "numkeys should be greater than 0")?;
    let Some((keys, options)) = arguments[1..].split_at_checked(key_count as usize) else {
        return Err(Fault::err("Number of keys can't be greater than number of args"));
    };
    // Unlike ZINTERCARD, it reports a bad option before a key of the wrong type.
    let mut formula = Formula::open(db, Operation::Intersection, &[], false).await?;
    formula.read_options(options, Output::Count)?;
    formula.inputs = Formula::open(db, Operation::Intersection, keys, false).await?.inputs;
    Ok(formula.evaluate(db).await?.len().into())
}

fn sorted_set_command(operation: Operation, output: Output) -> String {
    let stem = match operation {
        Operation::Union => "zunion",
        Operation::Intersection => "zinter",
        Operation::Difference => "zdiff",
    };
    match output {
        Output::Members => stem.to_owned(),
        Output::Stored => format!("{stem}store"),
        Output::Count => format!("{stem}card"),
    }
}

/// ZUNION, ZINTER and ZDIFF, their forms that store, and ZINTERCARD.
pub async fn of_sorted_sets(
    db: &mut Db,
    arguments: &[Bytes],
    operation: Operation,
    output: Output,
) -> CommandResult {
    let (target, words) = arguments.split_at((output == Output::Stored).into());
    let key_count @ 1.. = integer(&words[0])? else {
        let command = sorted_set_command(operation, output);
        return Err(Fault::err(format_args!("at least 1 input key is needed for '{command}' command")));
    };
    let (keys, options) = words[1..].split_at_checked(key_count as usize).ok_or(SYNTAX)?;
    let mut formula = Formula::open(db, operation, keys, true).await?;
    formula.read_options(options, output)?;
    let mut scored = formula.evaluate(db).await?;
    match output {
        Output::Count => Ok(scored.len().into()),
        Output::Stored => store_scored(db, &target[0], scored).await,
        Output::Members => {
            scored.sort_unstable_by(|(a, x), (b, y)| {
                x.partial_cmp(y).unwrap_or(Ordering::Equal).then_with(|| a.cmp(b))
            });
            Ok(members_reply(db, scored, formula.with_scores))
        }
    }
}

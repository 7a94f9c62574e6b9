//! GEOSEARCH, GEORADIUS and their variants.

use std::slice;

use bytes::Bytes;
use gmu_collections::{Collection, SortedSet};

use super::area::{Area, Shape};
use super::grid::Point;
use super::{distance_reply, metres_in, point, point_reply, points};
use crate::commands::sorted_sets::store_scored;
use crate::commands::upper;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, SYNTAX};
use crate::numbers::{integer, parse_double};
use crate::reply::Reply;

/// With `ANY`, it reads this many members at a time, since it may need few.
const READ_AT_ONCE: u64 = 512;

/// How a command says where to search.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// GEORADIUS.
    AroundPoint,
    /// GEORADIUSBYMEMBER.
    AroundMember,
    /// GEOSEARCH, which has options for it.
    Search,
}

#[derive(Default)]
struct Query<'a> {
    /// It stays unknown for a member of an absent key.
    centre: Option<Point>,
    has_member: bool,
    /// With the metres in its unit, which is also that of the reply.
    shape: Option<(Shape, f64)>,
    with_distance: bool,
    with_hash: bool,
    with_point: bool,
    is_descending: Option<bool>,
    count: Option<usize>,
    takes_any: bool,
    target: Option<&'a Bytes>,
    stores_distance: bool,
}

struct Found {
    member: Bytes,
    score: f64,
    distance: f64,
}

fn length(word: &[u8], name: &str) -> CommandResult<f64> {
    parse_double(word).ok_or_else(|| Fault::err(format_args!("need numeric {name}")))
}

fn circle(radius: &[u8], unit: &[u8]) -> CommandResult<(Shape, f64)> {
    match length(radius, "radius")? {
        ..0.0 => Err(Fault::err("radius cannot be negative")),
        radius => metres_in(unit).map(|unit| (Shape::Circle { radius: radius * unit }, unit)),
    }
}

fn rectangle(width: &[u8], height: &[u8], unit: &[u8]) -> CommandResult<(Shape, f64)> {
    let (width, height) = (length(width, "width")?, length(height, "height")?);
    if width < 0.0 || height < 0.0 {
        return Err(Fault::err("height or width cannot be negative"));
    }
    metres_in(unit).map(|unit| (Shape::Box { width: width * unit, height: height * unit }, unit))
}

impl<'a> Query<'a> {
    async fn centre_on(&mut self, db: &mut Db, set: &SortedSet, member: &Bytes) -> CommandResult<()> {
        self.has_member = true;
        if set.len() > 0 {
            let found = points(db, set, slice::from_ref(member)).await?.pop().flatten();
            self.centre = Some(found.ok_or_else(|| Fault::err("could not decode requested zset member"))?);
        }
        Ok(())
    }

    /// Reads the words after the source key.
    async fn read(
        &mut self,
        db: &mut Db,
        set: &SortedSet,
        words: &'a [Bytes],
        (form, may_store): (Form, bool),
    ) -> CommandResult<()> {
        let mut words = match form {
            Form::AroundPoint => {
                self.centre = Some(point(&words[0], &words[1])?);
                self.shape = Some(circle(&words[2], &words[3])?);
                &words[4..]
            }
            Form::AroundMember => {
                self.centre_on(db, set, &words[0]).await?;
                self.shape = self.centre.map(|_| circle(&words[1], &words[2])).transpose()?;
                &words[3..]
            }
            Form::Search => words,
        };
        while let [name, rest @ ..] = words {
            let mut taken = 0;
            match (&upper(name)[..], rest, form == Form::Search) {
                (b"WITHDIST", ..) => self.with_distance = true,
                (b"WITHHASH", ..) => self.with_hash = true,
                (b"WITHCOORD", ..) => self.with_point = true,
                (b"ANY", ..) => self.takes_any = true,
                (b"ASC", ..) => self.is_descending = Some(false),
                (b"DESC", ..) => self.is_descending = Some(true),
                (b"COUNT", [count, ..], _) => match integer(count)? {
                    count @ 1.. => (self.count, taken) = (Some(count as usize), 1),
                    _ => return Err(Fault::err("COUNT must be > 0")),
                },
                (name @ (b"STORE" | b"STOREDIST"), [target, ..], false) if may_store => {
                    (self.target, self.stores_distance, taken) = (Some(target), name == b"STOREDIST", 1)
                }
                (b"STOREDIST", _, true) if may_store => self.stores_distance = true,
                (b"FROMMEMBER", [member, ..], true) if self.has_member || self.centre.is_none() => {
                    self.centre_on(db, set, member).await?;
                    taken = 1;
                }
                (b"FROMLONLAT", [longitude, latitude, ..], true) if !self.has_member => {
                    (self.centre, taken) = (Some(point(longitude, latitude)?), 2)
                }
                (b"BYRADIUS", [radius, unit, ..], true)
                    if !matches!(self.shape, Some((Shape::Box { .. }, _))) =>
                {
                    (self.shape, taken) = (Some(circle(radius, unit)?), 2)
                }
                (b"BYBOX", [width, height, unit, ..], true)
                    if !matches!(self.shape, Some((Shape::Circle { .. }, _))) =>
                {
                    (self.shape, taken) = (Some(rectangle(width, height, unit)?), 3)
                }
                _ => return Err(SYNTAX),
            }
            words = &rest[taken..];
        }
        self.check(form)
    }

    fn check(&self, form: Form) -> CommandResult<()> {
        let name = if self.target.is_some() { "GEOSEARCHSTORE" } else { "GEOSEARCH" };
        Err(Fault::err(if self.target.is_some() && self.has_details() {
            let what = if form == Form::Search { name } else { "STORE option in GEORADIUS" };
            format!("{what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options")
        } else if self.centre.is_none() && !self.has_member {
            format!("exactly one of FROMMEMBER or FROMLONLAT can be specified for {name}")
        } else if self.shape.is_none() && form == Form::Search {
            format!("exactly one of BYRADIUS and BYBOX can be specified for {name}")
        } else if self.takes_any && self.count.is_none() {
            "the ANY argument requires COUNT argument".to_owned()
        } else {
            return Ok(());
        }))
    }

    fn has_details(&self) -> bool {
        self.with_distance || self.with_hash || self.with_point
    }

    async fn find(&self, db: &mut Db, set: &SortedSet) -> CommandResult<Vec<Found>> {
        let Some((centre, (shape, unit))) = self.centre.zip(self.shape) else { return Ok(Vec::new()) };
        let (area, count, mut found) = (Area { centre, shape }, self.count.unwrap_or(usize::MAX), Vec::new());
        let (enough, at_once) = if self.takes_any { (count, READ_AT_ONCE) } else { (usize::MAX, set.len()) };
        for scores in area.cells().into_iter().map(|cell| cell.scores()) {
            let mut ranks = set.rank(db, b"", scores.start).await?..set.rank(db, b"", scores.end).await?;
            while !ranks.is_empty() && found.len() < enough {
                let end = ranks.end.min(ranks.start + at_once);
                found.extend(set.slice(db, ranks.start..end).await?.into_iter().filter_map(
                    |(member, score)| {
                        Some(Found {
                            member,
                            score,
                            distance: area.distance_within(Point::of_score(score))? / unit,
                        })
                    },
                ));
                ranks.start = end;
            }
        }
        found.truncate(enough);
        // A count means the nearest ones, unless any will do.
        match self.is_descending.or((self.count.is_some() && !self.takes_any).then_some(false)) {
            Some(false) => found.sort_by(|a, b| a.distance.total_cmp(&b.distance)),
            Some(true) => found.sort_by(|a, b| b.distance.total_cmp(&a.distance)),
            None => {}
        }
        found.truncate(count);
        Ok(found)
    }

    fn describe(&self, Found { member, score, distance }: Found) -> Reply {
        if !self.has_details() {
            return member.into();
        }
        let details = [
            self.with_distance.then(|| distance_reply(distance)),
            self.with_hash.then_some(Reply::Integer(score as i64)),
            self.with_point.then(|| point_reply(Point::of_score(score))),
        ];
        [member.into()].into_iter().chain(details.into_iter().flatten()).collect()
    }
}

pub async fn search(db: &mut Db, arguments: &[Bytes], form: Form, may_store: bool) -> CommandResult {
    // GEOSEARCHSTORE names its target first.
    let (target, arguments) = arguments.split_at(usize::from(form == Form::Search && may_store));
    let (set, mut query) =
        (db.open(&arguments[0]).await?, Query { target: target.first(), ..Query::default() });
    query.read(db, &set, &arguments[1..], (form, may_store)).await?;
    let found = query.find(db, &set).await?.into_iter();
    let Some(target) = query.target else { return Ok(found.map(|it| query.describe(it)).collect()) };
    let scored = found.map(|it| (it.member, if query.stores_distance { it.distance } else { it.score }));
    store_scored(db, target, scored.collect()).await
}

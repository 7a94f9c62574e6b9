//! Geospatial indexes, which are sorted sets whose scores stand for places: the commands that name members.

mod area;
mod grid;
pub mod search;

use bytes::Bytes;
use gmu_collections::SortedSet;

use self::grid::Point;
use super::{sorted_sets, upper};
use crate::db::Db;
use crate::fault::{CommandResult, Fault, SYNTAX};
use crate::numbers::double;
use crate::reply::Reply;

fn point(longitude: &[u8], latitude: &[u8]) -> CommandResult<Point> {
    let (longitude, latitude) = (double(longitude)?, double(latitude)?);
    Some(Point { longitude, latitude }).filter(|point| point.is_on_map()).ok_or_else(|| {
        Fault::err(format_args!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}"))
    })
}

fn metres_in(unit: &[u8]) -> CommandResult<f64> {
    match &upper(unit)[..] {
        b"M" => Ok(1.0),
        b"KM" => Ok(1000.0),
        b"FT" => Ok(0.3048),
        b"MI" => Ok(1609.34),
        _ => Err(Fault::err("unsupported unit provided. please use M, KM, FT, MI")),
    }
}

fn distance_reply(distance: f64) -> Reply {
    format!("{distance:.4}").into()
}

fn point_reply(point: Point) -> Reply {
    Reply::Array(vec![Reply::Decimal(point.longitude), Reply::Decimal(point.latitude)])
}

async fn points(db: &mut Db, set: &SortedSet, members: &[Bytes]) -> CommandResult<Vec<Option<Point>>> {
    Ok(set.scores(db, members).await?.into_iter().map(|score| score.map(Point::of_score)).collect())
}

/// A ZADD of the places' scores.
pub async fn add(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let options = arguments[1..].iter().map(|word| upper(word));
    let options = Vec::from_iter(options.take_while(|word| matches!(&word[..], b"NX" | b"XX" | b"CH")));
    let (head, places) = arguments.split_at(1 + options.len());
    let (places, []) = places.as_chunks() else { return Err(SYNTAX) };
    if [b"NX", b"XX"].iter().all(|name| options.iter().any(|option| option == name)) {
        return Err(SYNTAX);
    }
    let mut words = head.to_vec();
    for [longitude, latitude, member] in places {
        words.extend([point(longitude, latitude)?.score().to_string().into(), member.clone()]);
    }
    sorted_sets::add(db, &words, false).await
}

pub async fn positions(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let set = db.open(&arguments[0]).await?;
    let points = points(db, &set, &arguments[1..]).await?;
    Ok(points.into_iter().map(|point| point.map_or(Reply::NilArray, point_reply)).collect())
}

pub async fn hashes(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let set = db.open(&arguments[0]).await?;
    Ok(points(db, &set, &arguments[1..]).await?.into_iter().map(|point| point.map(Point::geohash)).collect())
}

pub async fn distance(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let unit = match &arguments[3..] {
        [] => 1.0,
        [unit] => metres_in(unit)?,
        _ => return Err(SYNTAX),
    };
    let set = db.open(&arguments[0]).await?;
    let [Some(from), Some(to)] = points(db, &set, &arguments[1..3]).await?[..] else { return Ok(Reply::Nil) };
    Ok(distance_reply(from.distance_to(to) / unit))
}

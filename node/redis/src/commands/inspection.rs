//! OBJECT and MEMORY, which describe how a key is stored.

use std::ops::ControlFlow::Continue;

use bytes::Bytes;
use gmu_collections::Id;
use gmu_engine::{Kind, Value, footprint};

use super::upper;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, SYNTAX};
use crate::numbers::{integer, parse_integer};
use crate::reply::Reply;

/// The size of a large collection is worked out from so many of its pages.
const SAMPLED_PAGES: usize = 32;
/// The longest string that Redis calls embedded.
const EMBEDDED_BYTES: usize = 44;

pub async fn object(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let subcommand = upper(&arguments[0]);
    if !matches!(&subcommand[..], b"ENCODING" | b"REFCOUNT" | b"IDLETIME" | b"FREQ") {
        return Err(Fault::subcommand("OBJECT", &arguments[0]));
    }
    let [_, word] = arguments else {
        return Err(Fault::subcommand_arity("object", &subcommand));
    };
    match (db.get(&db.key(word)?).await?, &subcommand[..]) {
        (None, _) => Ok(Reply::Nil),
        (Some(value), b"ENCODING") => Ok(encoding(&value).into()),
        (Some(_), b"REFCOUNT") => Ok(Reply::Integer(1)),
        (Some(_), _) => {
            Err(Fault::err("gmu keeps no time or count of use for a key; `gmu top` names the hottest"))
        }
    }
}

/// Redis's name for the like of it: a compact form for a collection that is one value, and another for one with pages.
fn encoding(value: &Value) -> &'static str {
    match (value.kind, Id::of(value)) {
        (Kind::String, _) if parse_integer(&value.bytes).is_some() => "int",
        (Kind::String, _) if value.bytes.len() <= EMBEDDED_BYTES => "embstr",
        (Kind::String, _) => "raw",
        (Kind::Stream, _) => "stream",
        (_, None) => "listpack",
        (Kind::List, _) => "quicklist",
        (Kind::SortedSet, _) => "skiplist",
        (Kind::Hash | Kind::PagedHash | Kind::Set, _) => "hashtable",
    }
}

pub async fn memory(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    match (&upper(&arguments[0])[..], &arguments[1..]) {
        (b"USAGE", []) => Err(Fault::arity("memory|usage")),
        (b"USAGE", [word]) => usage(db, word).await,
        (b"USAGE", [word, option, samples]) if upper(option) == b"SAMPLES" && integer(samples)? >= 0 => {
            usage(db, word).await
        }
        (b"USAGE", _) => Err(SYNTAX),
        _ => Err(Fault::subcommand("MEMORY", &arguments[0])),
    }
}

/// What one copy counts for against a node's limit.
async fn usage(db: &mut Db, word: &[u8]) -> CommandResult {
    let key = db.key(word)?;
    let Some(value) = db.get(&key).await? else { return Ok(Reply::Nil) };
    let mut pages = Vec::new();
    if let Some(id) = Id::of(&value) {
        let visit = |page, _| {
            pages.push(page);
            Continue(())
        };
        db.tx.list(&id.pages(), visit).await?;
    }
    let sample = Vec::from_iter(pages.iter().step_by(pages.len().div_ceil(SAMPLED_PAGES).max(1)).cloned());
    let found = sample.iter().zip(db.tx.get_many(&sample).await?);
    let sampled_bytes: u64 =
        found.filter_map(|(page, it)| Some(footprint(page, it?.value.bytes.len()))).sum();
    let page_bytes = sampled_bytes * pages.len() as u64 / sample.len().max(1) as u64;
    Ok((footprint(&key, value.bytes.len()) + page_bytes).into())
}

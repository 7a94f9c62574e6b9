//! Commands about which keys there are.

use std::collections::BTreeSet;
use std::ops::ControlFlow::{Break, Continue};

use bytes::Bytes;
use gmu_engine::{Key, Kind, Range};
use xxhash_rust::xxh3::xxh3_64;

use super::databases::keys_of;
use super::keys::name_of;
use super::upper;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, REPLY_TOO_LARGE, SYNTAX};
use crate::glob::Glob;
use crate::limits::{ITEM_BYTES, MESSAGE_BYTES};
use crate::numbers::integer;
use crate::reply::Reply;

/// A cursor is a partition and this many bits of a key's hash. Lua prints 14 digits of a number, so it has fewer.
const HASH_BITS: u32 = 24;
/// Nodes of version 0.1 use this many. They read a shorter cursor as an earlier place, so no key is missed.
const FORMER_HASH_BITS: u32 = 40;
/// So many of the longest keys fit in one reply.
const MOST_KEYS_PER_SCAN: usize = 5000;
/// RANDOMKEY picks among at most so many.
const MOST_CANDIDATES: usize = 50_000;
/// One call scans a collection of up to this many elements, as in Redis.
const SCANNED_WHOLE: usize = 128;

/// The options of SCAN, and of the scans of collections.
pub struct Filter<'a> {
    glob: Glob<'a>,
    pub count: usize,
    kind: Option<&'a [u8]>,
}

impl<'a> Filter<'a> {
    fn parse(words: &'a [Bytes], takes_type: bool) -> CommandResult<Self> {
        let mut filter = Self { glob: Glob::ANY, count: 10, kind: None };
        for option in words.chunks(2) {
            match (&upper(&option[0])[..], option.get(1)) {
                (b"MATCH", Some(pattern)) => filter.glob = Glob::new(pattern)?,
                (b"COUNT", Some(count)) if let count @ 1.. = integer(count)? => filter.count = count as usize,
                (b"TYPE", Some(kind)) if takes_type => filter.kind = Some(kind),
                _ => return Err(SYNTAX),
            }
        }
        Ok(filter)
    }

    /// For a collection of this length. As in Redis, the options do not matter for an absent key.
    pub fn of_elements(words: &'a [Bytes], len: u64) -> CommandResult<Self> {
        let filter = Self::parse(if len == 0 { &[] } else { words }, false)?;
        let count =
            if len <= SCANNED_WHOLE as u64 { SCANNED_WHOLE } else { filter.count.min(MOST_KEYS_PER_SCAN) };
        Ok(Self { count, ..filter })
    }

    /// The reply with those elements that match, each followed by its value if it has one.
    pub fn page_of(
        &self,
        next: u64,
        elements: impl Iterator<Item = (Bytes, Option<Bytes>)>,
    ) -> CommandResult {
        let mut matching = Vec::new();
        for (element, value) in elements {
            if self.glob.matches(&element)? {
                matching.extend([element].into_iter().chain(value).map(Reply::from));
            }
        }
        Ok(page(next, Reply::Array(matching)))
    }

    fn passes(&self, key: &Key, kind: Kind) -> CommandResult<bool> {
        Ok(self.glob.matches(key.as_bytes())?
            && self.kind.is_none_or(|wanted| wanted.eq_ignore_ascii_case(name_of(kind).as_bytes())))
    }
}

pub fn cursor(word: &[u8]) -> CommandResult<u64> {
    str::from_utf8(word)
        .ok()
        .and_then(|text| text.parse().ok())
        .ok_or(Fault::error_reply("ERR invalid cursor"))
}

fn page(next: u64, items: Reply) -> Reply {
    Reply::Array(vec![next.to_string().into(), items])
}

/// A key's place in the order of SCAN. It is the same on every node, so a cursor needs no state.
fn position(key: &Key) -> u64 {
    u64::from(key.partition().0) << HASH_BITS | xxh3_64(key.as_bytes()) >> (u64::BITS - HASH_BITS)
}

/// A client may bring the cursor of a node that has not been upgraded yet.
fn position_of_cursor(cursor: u64) -> u64 {
    if cursor >> HASH_BITS > u64::from(u8::MAX) { cursor >> (FORMER_HASH_BITS - HASH_BITS) } else { cursor }
}

/// Visits the keys until one fails.
async fn list(
    db: &mut Db,
    range: Range,
    mut visit: impl FnMut(Key, Kind) -> CommandResult<()>,
) -> CommandResult<()> {
    let mut outcome = Ok(());
    let until_failure = |key, kind| {
        outcome = visit(key, kind);
        if outcome.is_ok() { Continue(()) } else { Break(()) }
    };
    db.tx.list(&range.in_database(db.client.database), until_failure).await?;
    outcome
}

/// Lists ever more partitions at a time, until it has seen enough keys.
pub async fn scan(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (start, filter) = (position_of_cursor(cursor(&arguments[0])?), Filter::parse(&arguments[1..], true)?);
    let (mut found, mut seen) = (BTreeSet::new(), 0);
    let (mut partition, mut width) = (u8::try_from(start >> HASH_BITS).ok(), 1u8);
    while let Some(first) = partition
        && seen < filter.count.min(MOST_KEYS_PER_SCAN)
    {
        let last = first.saturating_add(width - 1);
        let visit = |key: Key, kind| {
            seen += 1;
            if position(&key) >= start && filter.passes(&key, kind)? {
                found.insert((position(&key), key));
            }
            if found.len() > MOST_KEYS_PER_SCAN + 1 {
                found.pop_last();
            }
            Ok(())
        };
        list(db, Range::with_prefix(filter.glob.prefix()).within(first..=last), visit).await?;
        (partition, width) = (last.checked_add(1), width.saturating_mul(3));
    }
    let left_out = if found.len() > MOST_KEYS_PER_SCAN { found.pop_last() } else { None };
    let next = left_out.map_or(u64::from(partition.unwrap_or(0)) << HASH_BITS, |(position, _)| position);
    // The next page has every key at its first position.
    found.retain(|(position, _)| *position != next || next == 0);
    Ok(page(next, found.iter().map(|(_, key)| Bytes::copy_from_slice(key.as_bytes())).collect()))
}

pub async fn keys(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (glob, mut found, mut bytes) = (Glob::new(&arguments[0])?, Vec::new(), 0);
    let visit = |key: Key, _| {
        if glob.matches(key.as_bytes())? {
            bytes += ITEM_BYTES + key.as_bytes().len();
            found.push(Bytes::copy_from_slice(key.as_bytes()).into());
        }
        if bytes <= MESSAGE_BYTES { Ok(()) } else { Err(REPLY_TOO_LARGE) }
    };
    list(db, Range::with_prefix(glob.prefix()), visit).await.map(|()| Reply::Array(found))
}

/// Picks among the keys of a random partition. While it finds none, it lists ever more of those that follow.
pub async fn random(db: &mut Db, _: &[Bytes]) -> CommandResult {
    let (start, mut picked, mut seen) = (fastrand::u8(..), None, 0);
    for steps in [0..=0, 1..=7, 8..=63, 64..=u8::MAX] {
        let range =
            keys_of(db.client.database).within_any(|number| steps.contains(&number.wrapping_sub(start)));
        let visit = |key, _| {
            seen += 1;
            if fastrand::usize(..seen) == 0 {
                picked = Some(key);
            }
            if seen < MOST_CANDIDATES { Continue(()) } else { Break(()) }
        };
        db.tx.list(&range, visit).await?;
        if picked.is_some() {
            break;
        }
    }
    Ok(picked.map(|key| Bytes::copy_from_slice(key.as_bytes())).into())
}

//! Commands about which keys there are.

use std::collections::BTreeSet;
use std::ops::ControlFlow::{Break, Continue};

use bytes::Bytes;
use gmu_engine::limits::{MAX_TRANSACTION_BYTES, MAX_TRANSACTION_KEYS};
use gmu_engine::{Error, Freshness, Key, Kind, Range, Retry, Transaction};
use gmu_host::Handle;
use xxhash_rust::xxh3::xxh3_64;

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
    range: &Range,
    mut visit: impl FnMut(Key, Kind) -> CommandResult<()>,
) -> CommandResult<()> {
    let mut outcome = Ok(());
    let until_failure = |key, kind| {
        outcome = visit(key, kind);
        if outcome.is_ok() { Continue(()) } else { Break(()) }
    };
    db.tx.list(range, until_failure).await?;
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
        list(db, &Range::with_prefix(filter.glob.prefix()).within(first..=last), visit).await?;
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
    list(db, &Range::with_prefix(glob.prefix()), visit).await.map(|()| Reply::Array(found))
}

pub async fn size(db: &mut Db, _: &[Bytes]) -> CommandResult {
    let mut count = 0usize;
    let visit = |_, _| {
        count += 1;
        Continue(())
    };
    db.tx.list(&Range::with_prefix(b""), visit).await?;
    Ok(count.into())
}

pub async fn flush(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    match arguments {
        [] => {}
        [mode] if is_flush_mode(mode) => {}
        _ => return Err(SYNTAX),
    }
    let everything = Range::with_prefix(b"");
    match first_keys(&mut db.tx, &everything).await? {
        (keys, true) => keys.into_iter().try_for_each(|key| db.delete(key))?,
        _ if db.may_sweep => sweep(db, everything).await?,
        _ => return Err(Error::TransactionTooLarge.into()),
    }
    db.has_flushed = true;
    Ok(Reply::OK)
}

pub fn is_flush_mode(word: &[u8]) -> bool {
    matches!(&upper(word)[..], b"SYNC" | b"ASYNC")
}

/// Deletes a range in transactions of its own, as many as it takes.
pub async fn sweep(db: &mut Db, mut range: Range) -> CommandResult<()> {
    db.in_doubt = true;
    let mut retry = Retry::new(&db.server.handle, Freshness::Fresh);
    loop {
        // Any other error would promise that nothing was deleted.
        let mut tx = retry.begin(&db.client.session).await.map_err(|_| Error::Unknown)?;
        let result = delete_first_keys(&mut tx, &range).await;
        db.client.session.merge(&tx.session());
        match result {
            Ok(None) => return Ok(()),
            Ok(Some(last)) => {
                (range, retry) = (range.after(last), Retry::new(&db.server.handle, Freshness::Fresh))
            }
            Err(error) => retry.after(error).await.map_err(|_| Error::Unknown)?,
        }
    }
}

/// Gives the last key that it deleted, if more follow.
async fn delete_first_keys(tx: &mut Transaction<Handle>, range: &Range) -> Result<Option<Key>, Error> {
    let (keys, are_all) = first_keys(tx, range).await?;
    let last = keys.last().filter(|_| !are_all).cloned();
    keys.into_iter().try_for_each(|key| tx.delete(key))?;
    tx.commit(None).await.map(|_| last)
}

/// As many as one transaction can delete, and whether they are all.
async fn first_keys(tx: &mut Transaction<Handle>, range: &Range) -> Result<(Vec<Key>, bool), Error> {
    let (mut keys, mut bytes, mut are_all) = (Vec::new(), 0, true);
    let visit = |key: Key, _| {
        bytes += key.as_bytes().len();
        are_all = keys.len() < MAX_TRANSACTION_KEYS && bytes <= MAX_TRANSACTION_BYTES;
        keys.extend(are_all.then_some(key));
        if are_all { Continue(()) } else { Break(()) }
    };
    tx.list(range, visit).await?;
    Ok((keys, are_all))
}

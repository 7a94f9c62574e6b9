//! XGROUP, XACK and XPENDING.

use std::ops::RangeInclusive;

use bytes::Bytes;
use gmu_collections::{Consumer, End, EntryId, Group, Pending, Stream};

use super::{group_of, help, ids, open_group};
use crate::commands::upper;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, SYNTAX};
use crate::numbers::integer;
use crate::reply::Reply;

pub const ALL_IDS: RangeInclusive<EntryId> = EntryId::MIN..=EntryId::MAX;
const NEEDS_STREAM: Fault = Fault::error_reply(
    "ERR The XGROUP subcommand requires the key to exist. \
     Note that for CREATE you may want to use the MKSTREAM option to create an empty stream automatically.",
);
const USAGES: &[&str] = &[
    "XGROUP CREATE key group id|$ [MKSTREAM] [ENTRIESREAD count]",
    "XGROUP SETID key group id|$ [ENTRIESREAD count]",
    "XGROUP DESTROY key group",
    "XGROUP CREATECONSUMER key group consumer",
    "XGROUP DELCONSUMER key group consumer",
];
/// XPENDING with IDLE looks at no fewer entries at a time than this.
const LEAST_STEP: u64 = 256;

/// Creates a consumer, or notes that it has been seen now.
pub async fn note_seen(db: &mut Db, stream: &mut Stream, group: &[u8], name: &Bytes) -> CommandResult<()> {
    let consumer = Consumer { name: name.clone(), seen_unix_millis: db.unix_millis() as u64 };
    Ok(stream.set_consumer(db, group, &consumer).await?)
}

/// How many milliseconds ago a time was. Another node's clock may be ahead, but this is never negative.
pub fn since(db: &Db, unix_millis: u64) -> i64 {
    db.unix_millis().saturating_sub_unsigned(unix_millis).max(0)
}

pub async fn pending_count(
    db: &mut Db,
    stream: &Stream,
    group: &[u8],
    consumer: Option<&[u8]>,
) -> CommandResult<u64> {
    let ranks = stream.pending_ranks(db, group, consumer, ALL_IDS).await?;
    Ok(ranks.end - ranks.start)
}

pub async fn group(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let subcommand = upper(&arguments[0]);
    match (&subcommand[..], &arguments[1..]) {
        (b"HELP", []) => Ok(help(USAGES)),
        (b"CREATE" | b"SETID", [_, _, _, ..]) => place_group(db, arguments, subcommand == b"CREATE").await,
        (b"DESTROY", [key, name]) => {
            let mut stream: Stream = db.open_existing(key).await?.ok_or(NEEDS_STREAM)?;
            let was_there = stream.remove_group(db, name).await?;
            db.save_changed(stream, was_there.into())
        }
        (b"CREATECONSUMER" | b"DELCONSUMER", [key, name, consumer]) => {
            let mut stream: Stream = db.open_existing(key).await?.ok_or(NEEDS_STREAM)?;
            group_of(db, &stream, key, name).await?;
            let count = match (&subcommand[..], stream.has_consumer(db, name, consumer).await?) {
                (b"CREATECONSUMER", false) => note_seen(db, &mut stream, name, consumer).await.map(|()| 1)?,
                (b"DELCONSUMER", true) => stream.remove_consumer(db, name, consumer).await?,
                _ => return Ok(Reply::Integer(0)),
            };
            db.save(stream).map(|()| count.into())
        }
        (b"HELP" | b"CREATE" | b"SETID" | b"DESTROY" | b"CREATECONSUMER" | b"DELCONSUMER", _) => {
            Err(Fault::subcommand_arity("xgroup", &subcommand))
        }
        _ => Err(Fault::subcommand("XGROUP", &arguments[0])),
    }
}

/// CREATE and SETID.
async fn place_group(db: &mut Db, arguments: &[Bytes], creates: bool) -> CommandResult {
    let (key, name, mut options) = (&arguments[1], &arguments[2], &arguments[4..]);
    let (mut makes_stream, mut read) = (false, None);
    while let Some(option) = options.split_off_first() {
        match &upper(option)[..] {
            b"MKSTREAM" if creates => makes_stream = true,
            b"ENTRIESREAD" if let Some(word) = options.split_off_first() => match integer(word)? {
                ..-1 => return Err(Fault::err("value for ENTRIESREAD must be positive or -1")),
                count => read = count.try_into().ok(),
            },
            _ => return Err(Fault::subcommand_syntax("XGROUP", &arguments[0])),
        }
    }
    let mut stream: Stream = match db.open_existing(key).await? {
        Some(stream) => stream,
        None if makes_stream => db.empty(key)?,
        None => return Err(NEEDS_STREAM),
    };
    if !creates {
        group_of(db, &stream, key, name).await?;
    }
    let last_id = match &arguments[3][..] {
        b"$" => stream.last_id,
        word if creates => ids::exact(word)?,
        word => ids::or_extreme(word, 0)?,
    };
    if creates && stream.group(db, name).await?.is_some() {
        return Err(Fault::error_reply("BUSYGROUP Consumer Group name already exists"));
    }
    stream.set_group(db, &Group { name: name.clone(), last_id, read }).await?;
    db.save(stream).map(|()| Reply::OK)
}

pub async fn acknowledge(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (mut stream, group) = (db.open::<Stream>(&arguments[0]).await?, &arguments[1]);
    if stream.group(db, group).await?.is_none() {
        return Ok(Reply::Integer(0));
    }
    let mut ids = ids::all_exact(&arguments[2..])?;
    ids.sort_unstable();
    ids.dedup();
    let pending = Vec::from_iter(stream.pending(db, group, &ids).await?.into_iter().flatten());
    stream.change_pending(db, group, &pending, &[]).await?;
    db.save_changed(stream, pending.len() as u64)
}

pub async fn pending(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (least_idle, words) = match &arguments[2..] {
        [] => return summary(db, &arguments[0], &arguments[1]).await,
        words if !(3..=6).contains(&words.len()) => return Err(SYNTAX),
        [option, millis, words @ ..] if upper(option) == b"IDLE" => (integer(millis)?, words),
        words => (0, words),
    };
    let [start, end, count, consumer @ ..] = words else { return Err(SYNTAX) };
    let (count, ids) = (integer(count)?.max(0) as u64, ids::start(start)?..=ids::end(end)?);
    let (stream, group) = open_group(db, &arguments[0], &arguments[1], "").await?;
    let consumer = consumer.first().map(|name| &name[..]);
    let (mut left, mut found) = (stream.pending_ranks(db, &group.name, consumer, ids).await?, Vec::new());
    let step = if least_idle > 0 { count.max(LEAST_STEP) } else { count };
    while !left.is_empty() && (found.len() as u64) < count {
        let part = stream.pending_slice(db, &group.name, consumer, End::First.of(left.clone(), step)).await?;
        found.extend(part.into_iter().filter(|it| since(db, it.delivered_unix_millis) >= least_idle));
        left = End::First.without(left, step);
    }
    let row = |Pending { id, consumer, delivered_unix_millis, deliveries }| {
        Reply::Array(vec![
            id.into(),
            consumer.into(),
            since(db, delivered_unix_millis).into(),
            deliveries.into(),
        ])
    };
    Ok(found.into_iter().take(count as usize).map(row).collect())
}

/// How many entries are pending, the least and the greatest id among them, and how many each consumer has.
async fn summary(db: &mut Db, key: &[u8], group: &Bytes) -> CommandResult {
    let (stream, _) = open_group(db, key, group, "").await?;
    let ranks = stream.pending_ranks(db, group, None, ALL_IDS).await?;
    let (mut parts, mut counts) = (vec![Reply::from(ranks.end - ranks.start)], Vec::new());
    for end in [End::First, End::Last] {
        parts.push(
            stream
                .pending_slice(db, group, None, end.of(ranks.clone(), 1))
                .await?
                .pop()
                .map(|it| it.id)
                .into(),
        );
    }
    for Consumer { name, .. } in stream.consumers(db, group).await? {
        let count = pending_count(db, &stream, group, Some(&name)).await?;
        counts.extend((count > 0).then(|| Reply::Array(vec![name.into(), count.to_string().into()])));
    }
    parts.push(if counts.is_empty() { Reply::NilArray } else { Reply::Array(counts) });
    Ok(Reply::Array(parts))
}

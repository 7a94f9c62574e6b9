//! XINFO.

use bytes::Bytes;
use gmu_collections::{Collection, Consumer, End, Group, Pending, Stream};

use super::groups::{ALL_IDS, pending_count, since};
use super::lag::Counters;
use super::{entries_reply, entry_reply, group_of, help};
use crate::commands::collections::NO_SUCH_KEY;
use crate::commands::upper;
use crate::db::Db;
use crate::fault::{CommandResult, Fault};
use crate::numbers::integer;
use crate::reply::Reply;

const USAGES: &[&str] =
    &["XINFO STREAM key [FULL [COUNT count]]", "XINFO GROUPS key", "XINFO CONSUMERS key group"];
/// FULL lists so many entries of each kind, unless COUNT says otherwise.
const USUAL_COUNT: u64 = 10;

type Facts = Vec<(&'static str, Reply)>;

pub async fn info(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let subcommand = upper(&arguments[0]);
    let key = match (&subcommand[..], &arguments[1..]) {
        (b"HELP", []) => return Ok(help(USAGES)),
        (b"STREAM", [key, ..]) | (b"GROUPS", [key]) | (b"CONSUMERS", [key, _]) => key,
        (b"HELP" | b"STREAM" | b"GROUPS" | b"CONSUMERS", _) => {
            return Err(Fault::subcommand_arity("xinfo", &subcommand));
        }
        _ => return Err(Fault::subcommand("XINFO", &arguments[0])),
    };
    let stream: Stream = db.open_existing(key).await?.ok_or(NO_SUCH_KEY)?;
    let counters = Counters::of(db, &stream).await?;
    let details = match (&subcommand[..], &arguments[2..]) {
        (b"GROUPS", _) => return groups(db, &stream, &counters).await,
        (b"CONSUMERS", [name]) => {
            group_of(db, &stream, key, name).await?;
            return consumers(db, &stream, name).await;
        }
        (_, []) => ends(db, &stream).await?,
        (_, [full]) if upper(full) == b"FULL" => in_full(db, &stream, &counters, USUAL_COUNT).await?,
        (_, [full, option, count]) if upper(full) == b"FULL" && upper(option) == b"COUNT" => {
            let count = match integer(count)? {
                0 => u64::MAX,
                count => count.try_into().unwrap_or(USUAL_COUNT),
            };
            in_full(db, &stream, &counters, count).await?
        }
        _ => return Err(Fault::subcommand_syntax("XINFO", &arguments[0])),
    };
    let facts: Facts = vec![
        ("length", stream.len().into()),
        // Clients expect these two, but gmu has no radix tree.
        ("radix-tree-keys", Reply::Integer(0)),
        ("radix-tree-nodes", Reply::Integer(0)),
        ("last-generated-id", stream.last_id.into()),
        ("max-deleted-entry-id", stream.last_deleted_id.into()),
        ("entries-added", stream.added.into()),
        ("recorded-first-entry-id", counters.first_id.into()),
    ];
    Ok(Reply::map(facts.into_iter().chain(details)))
}

async fn ends(db: &mut Db, stream: &Stream) -> CommandResult<Facts> {
    let mut facts = vec![("groups", stream.groups(db).await?.len().into())];
    for (name, end) in [("first-entry", End::First), ("last-entry", End::Last)] {
        facts.push((name, stream.slice(db, end.of(0..stream.len(), 1)).await?.pop().map(entry_reply).into()));
    }
    Ok(facts)
}

fn progress(group: &Group, counters: &Counters) -> Facts {
    vec![
        ("last-delivered-id", group.last_id.into()),
        ("entries-read", group.read.into()),
        ("lag", counters.lag(group).into()),
    ]
}

async fn groups(db: &mut Db, stream: &Stream, counters: &Counters) -> CommandResult {
    let mut all = Vec::new();
    for group in stream.groups(db).await? {
        let facts: Facts = vec![
            ("name", group.name.clone().into()),
            ("consumers", stream.consumers(db, &group.name).await?.len().into()),
            ("pending", pending_count(db, stream, &group.name, None).await?.into()),
        ];
        all.push(Reply::map(facts.into_iter().chain(progress(&group, counters))));
    }
    Ok(Reply::Array(all))
}

async fn consumers(db: &mut Db, stream: &Stream, group: &[u8]) -> CommandResult {
    let mut all = Vec::new();
    for Consumer { name, seen_unix_millis } in stream.consumers(db, group).await? {
        let pending = pending_count(db, stream, group, Some(&name)).await?;
        let idle = since(db, seen_unix_millis);
        all.push(Reply::map([
            ("name", Reply::from(name)),
            ("pending", pending.into()),
            ("idle", idle.into()),
        ]));
    }
    Ok(Reply::Array(all))
}

async fn in_full(db: &mut Db, stream: &Stream, counters: &Counters, count: u64) -> CommandResult<Facts> {
    let mut groups = Vec::new();
    for group in stream.groups(db).await? {
        let mut consumers = Vec::new();
        for Consumer { name, seen_unix_millis } in stream.consumers(db, &group.name).await? {
            let pending = pending_in_full(db, stream, &group.name, Some(&name), count).await?;
            let facts: Facts = vec![("name", name.into()), ("seen-time", seen_unix_millis.into())];
            consumers.push(Reply::map(facts.into_iter().chain(pending)));
        }
        let mut facts = vec![("name", group.name.clone().into())];
        facts.extend(progress(&group, counters));
        facts.extend(pending_in_full(db, stream, &group.name, None, count).await?);
        facts.push(("consumers", Reply::Array(consumers)));
        groups.push(Reply::map(facts));
    }
    Ok(vec![("entries", entries_reply(stream.slice(db, 0..count).await?)), ("groups", Reply::Array(groups))])
}

/// The first pending entries of a group, which name their consumers, or those of one consumer.
async fn pending_in_full(
    db: &mut Db,
    stream: &Stream,
    group: &[u8],
    of: Option<&[u8]>,
    count: u64,
) -> CommandResult<Facts> {
    let ranks = stream.pending_ranks(db, group, of, ALL_IDS).await?;
    let first = stream.pending_slice(db, group, of, End::First.of(ranks.clone(), count)).await?;
    let row = |Pending { id, consumer, delivered_unix_millis, deliveries }| {
        let start = [Reply::from(id)].into_iter().chain(of.is_none().then(|| consumer.into()));
        Reply::from_iter(start.chain([delivered_unix_millis, deliveries].map(Reply::from)))
    };
    Ok(vec![
        ("pel-count", (ranks.end - ranks.start).into()),
        ("pending", first.into_iter().map(row).collect()),
    ])
}

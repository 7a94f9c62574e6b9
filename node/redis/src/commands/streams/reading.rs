//! XREAD and XREADGROUP.

use std::time::Duration;

use bytes::Bytes;
use gmu_collections::{Collection, End, Entry, EntryId, Group, Pending, Stream};

use super::groups::note_seen;
use super::lag::Counters;
use super::{entries_reply, entry_reply, ids, open_group};
use crate::commands::upper;
use crate::commands::waiting::timeout_in_millis;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, SYNTAX};
use crate::numbers::integer;
use crate::reply::{Reply, RespVersion};

const IN_XREADGROUP: &str = " in XREADGROUP with GROUP option";
const DOLLAR_IN_GROUP: Fault = Fault::error_reply(
    "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer by \
     specifying a proper ID, or use the > ID to get new messages. The $ ID would just return an empty result set.",
);
const NEW_WITHOUT_GROUP: Fault = Fault::error_reply(
    "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
);

#[derive(Default)]
pub struct ReadOptions<'a> {
    keys: &'a [Bytes],
    /// One for each key.
    pub ids: &'a [Bytes],
    /// With BLOCK: the timeout, unless it waits for ever.
    pub block: Option<Option<Duration>>,
    count: u64,
    group_and_consumer: Option<&'a [Bytes]>,
    /// Entries count as acknowledged at once.
    no_ack: bool,
}

impl<'a> ReadOptions<'a> {
    pub fn parse(words: &'a [Bytes], for_group: bool) -> CommandResult<Self> {
        let mut options = Self { count: u64::MAX, ..Self::default() };
        options.read(words, for_group).map(|()| options)
    }

    /// Whether BLOCK is among the options, before any that is bad.
    pub fn name_block(words: &'a [Bytes], for_group: bool) -> bool {
        let mut options = Self::default();
        options.read(words, for_group).ok();
        options.block.is_some()
    }

    fn read(&mut self, mut words: &'a [Bytes], for_group: bool) -> CommandResult<()> {
        let only_for_groups = |option: &str| {
            Fault::err(format_args!(
                "The {option} option is only supported by XREADGROUP. You called XREAD instead."
            ))
        };
        loop {
            match &upper(words.split_off_first().ok_or(SYNTAX)?)[..] {
                b"BLOCK" if let Some(word) = words.split_off_first() => {
                    // It counts as given even if its timeout is bad.
                    let timeout = self.block.insert(None);
                    *timeout = timeout_in_millis(word)?;
                }
                b"COUNT" if let Some(word) = words.split_off_first() => {
                    self.count = if let count @ 1.. = integer(word)? { count as u64 } else { u64::MAX }
                }
                b"GROUP" if words.len() >= 2 && !for_group => return Err(only_for_groups("GROUP")),
                b"GROUP" => self.group_and_consumer = Some(words.split_off(..2).ok_or(SYNTAX)?),
                b"NOACK" if !for_group => return Err(only_for_groups("NOACK")),
                b"NOACK" => self.no_ack = true,
                b"STREAMS" if !words.is_empty() => break,
                _ => return Err(SYNTAX),
            }
        }
        if words.len() % 2 == 1 {
            return Err(Fault::err(
                "Unbalanced XREAD list of streams: for each stream key an ID or '$' must be specified.",
            ));
        } else if for_group && self.group_and_consumer.is_none() {
            return Err(Fault::err("Missing GROUP option for XREADGROUP"));
        }
        (self.keys, self.ids) = words.split_at(words.len() / 2);
        Ok(())
    }

    /// The keys of either command, or none if its options are bad.
    pub fn keys_in(words: &'a [Bytes]) -> &'a [Bytes] {
        Self::parse(words, false).or_else(|_| Self::parse(words, true)).map_or(&[], |options| options.keys)
    }

    async fn entries_after(&self, db: &mut Db, stream: &Stream, id: EntryId) -> CommandResult<Vec<Entry>> {
        let Some(first) = id.next().filter(|&first| first <= stream.last_id) else { return Ok(Vec::new()) };
        let ranks = End::First.of(stream.rank(db, first).await?..stream.len(), self.count);
        Ok(stream.slice(db, ranks).await?)
    }

    /// Gives a consumer entries that are new to its group.
    async fn deliver(
        &self,
        db: &mut Db,
        stream: &mut Stream,
        mut group: Group,
        consumer: &Bytes,
    ) -> CommandResult<Option<Reply>> {
        let entries = self.entries_after(db, stream, group.last_id).await?;
        if entries.is_empty() {
            return Ok(None);
        }
        let (ids, counters) =
            (Vec::from_iter(entries.iter().map(|(id, _)| *id)), Counters::of(db, stream).await?);
        ids.iter().for_each(|&id| counters.advance(&mut group, id));
        stream.set_group(db, &group).await?;
        if !self.no_ack {
            // After XGROUP SETID, they may be pending already.
            let old = Vec::from_iter(stream.pending(db, &group.name, &ids).await?.into_iter().flatten());
            let delivered_unix_millis = db.unix_millis() as u64;
            let pending =
                |id| Pending { id, consumer: consumer.clone(), delivered_unix_millis, deliveries: 1 };
            let new = Vec::from_iter(ids.into_iter().map(pending));
            stream.change_pending(db, &group.name, &old, &new).await?;
        }
        Ok(Some(entries_reply(entries)))
    }

    /// Gives a consumer its own pending entries after an id. One that has been deleted comes without fields.
    async fn deliver_again(
        &self,
        db: &mut Db,
        stream: &mut Stream,
        [group, consumer]: [&[u8]; 2],
        after: EntryId,
    ) -> CommandResult {
        let ids = after.next().unwrap_or(after)..=EntryId::MAX;
        let ranks = End::First.of(stream.pending_ranks(db, group, Some(consumer), ids).await?, self.count);
        let pending = stream.pending_slice(db, group, Some(consumer), ranks).await?;
        let found = stream.get(db, &Vec::from_iter(pending.iter().map(|it| it.id))).await?;
        let (mut replies, mut changed) = (Vec::new(), Vec::new());
        for (it, fields) in pending.into_iter().zip(found) {
            let Some(fields) = fields else {
                replies.push(Reply::Array(vec![it.id.into(), Reply::NilArray]));
                continue;
            };
            replies.push(entry_reply((it.id, fields)));
            changed.push(Pending {
                delivered_unix_millis: db.unix_millis() as u64,
                deliveries: it.deliveries.saturating_add(1),
                ..it
            });
        }
        stream.change_pending(db, group, &[], &changed).await?;
        Ok(Reply::Array(replies))
    }
}

/// Each stream's key with its entries.
fn streams_reply(db: &Db, found: Vec<(Bytes, Reply)>) -> Reply {
    match db.client.resp_version {
        _ if found.is_empty() => Reply::NilArray,
        RespVersion::Resp2 => {
            found.into_iter().map(|(key, entries)| Reply::Array(vec![key.into(), entries])).collect()
        }
        RespVersion::Resp3 => Reply::map(found),
    }
}

/// A stream, and the id after which XREAD reads it.
async fn open_after(db: &mut Db, key: &[u8], word: &[u8]) -> CommandResult<(Stream, EntryId)> {
    let stream: Stream = db.open(key).await?;
    let after = match word {
        b"$" => stream.last_id,
        b">" => return Err(NEW_WITHOUT_GROUP),
        _ => ids::exact(word)?,
    };
    Ok((stream, after))
}

pub async fn read(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (options, mut found) = (ReadOptions::parse(arguments, false)?, Vec::new());
    for (key, word) in options.keys.iter().zip(options.ids) {
        let (stream, after) = open_after(db, key, word).await?;
        let entries = options.entries_after(db, &stream, after).await?;
        found.extend((!entries.is_empty()).then(|| (key.clone(), entries_reply(entries))));
    }
    Ok(streams_reply(db, found))
}

/// Replies with the words of the same XREAD, with an id in the place of each `$`.
pub async fn pin(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let options = ReadOptions::parse(arguments, false)?;
    let mut words = vec![Reply::from("xread")];
    words.extend(arguments[..arguments.len() - options.ids.len()].iter().cloned().map(Reply::from));
    for (key, word) in options.keys.iter().zip(options.ids) {
        words.push(open_after(db, key, word).await?.1.into());
    }
    Ok(Reply::Array(words))
}

pub async fn read_for_group(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let options = ReadOptions::parse(arguments, true)?;
    let Some([name, consumer]) = options.group_and_consumer else { return Err(SYNTAX) };
    // Every stream is checked before any is changed.
    let mut wanted = Vec::new();
    for (key, word) in options.keys.iter().zip(options.ids) {
        open_group(db, key, name, IN_XREADGROUP).await?;
        wanted.push(match &word[..] {
            b"$" => return Err(DOLLAR_IN_GROUP),
            b">" => (key, None),
            _ => (key, Some(ids::exact(word)?)),
        });
    }
    let mut found = Vec::new();
    for (key, after) in wanted {
        let (mut stream, group) = open_group(db, key, name, IN_XREADGROUP).await?;
        let entries = match after {
            None => options.deliver(db, &mut stream, group, consumer).await?,
            Some(after) => Some(options.deliver_again(db, &mut stream, [name, consumer], after).await?),
        };
        if let Some(entries) = entries {
            note_seen(db, &mut stream, name, consumer).await?;
            db.save(stream)?;
            found.push((key.clone(), entries));
        }
    }
    Ok(streams_reply(db, found))
}

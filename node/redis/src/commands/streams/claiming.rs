//! XCLAIM and XAUTOCLAIM, which give pending entries to another consumer.

use std::collections::BTreeMap;

use bytes::Bytes;
use gmu_collections::{End, EntryId, Pending, Stream};

use super::groups::{note_seen, since};
use super::{entry_reply, ids, open_group};
use crate::commands::upper;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, SYNTAX, quoted};
use crate::numbers::parse_integer;
use crate::reply::Reply;

/// XAUTOCLAIM looks at this many pending entries for each one that it may claim.
const LOOKS_PER_CLAIM: u64 = 10;

/// One command's claims.
struct Claims<'a> {
    group: &'a Bytes,
    consumer: &'a Bytes,
    least_idle: i64,
    delivered_unix_millis: u64,
    /// In place of counting one more.
    deliveries: Option<u64>,
    /// The reply has no fields, and so this is not counted as a delivery.
    only_ids: bool,
    /// An entry that is not pending is claimed too.
    forces: bool,
    old: Vec<Pending>,
    /// None for an entry that has been deleted from the stream.
    new: BTreeMap<EntryId, Option<Pending>>,
    claimed: Vec<Reply>,
}

fn number(word: &[u8], what: &str, command: &str) -> CommandResult<i64> {
    parse_integer(word).ok_or_else(|| Fault::err(format_args!("Invalid {what} argument for {command}")))
}

impl<'a> Claims<'a> {
    fn new(db: &Db, arguments: &'a [Bytes], command: &str) -> CommandResult<Self> {
        Ok(Self {
            group: &arguments[1],
            consumer: &arguments[2],
            least_idle: number(&arguments[3], "min-idle-time", command)?,
            delivered_unix_millis: db.unix_millis() as u64,
            deliveries: None,
            only_ids: false,
            forces: false,
            old: Vec::new(),
            new: BTreeMap::new(),
            claimed: Vec::new(),
        })
    }

    /// Reads the options of XCLAIM, and gives its LASTID.
    fn read_options(&mut self, mut words: &[Bytes]) -> CommandResult<EntryId> {
        let (now, mut last_id) = (self.delivered_unix_millis as i64, EntryId::MIN);
        let past = |time: i64| if (0..now).contains(&time) { time } else { now } as u64;
        while let Some(option) = words.split_off_first() {
            match &upper(option)[..] {
                b"FORCE" => self.forces = true,
                b"JUSTID" => self.only_ids = true,
                b"IDLE" if let Some(word) = words.split_off_first() => {
                    self.delivered_unix_millis =
                        past(now.saturating_sub(number(word, "IDLE option", "XCLAIM")?))
                }
                b"TIME" if let Some(word) = words.split_off_first() => {
                    self.delivered_unix_millis = past(number(word, "TIME option", "XCLAIM")?)
                }
                b"RETRYCOUNT" if let Some(word) = words.split_off_first() => {
                    self.deliveries = number(word, "RETRYCOUNT option", "XCLAIM")?.try_into().ok()
                }
                b"LASTID" if let Some(word) = words.split_off_first() => last_id = ids::exact(word)?,
                _ => return Err(Fault::err(format_args!("Unrecognized XCLAIM option '{}'", quoted(option)))),
            }
        }
        Ok(last_id)
    }

    /// Claims an entry if it has been idle for long enough, or forgets it if it has no fields because it is deleted.
    fn consider(&mut self, db: &Db, id: EntryId, stored: Option<Pending>, fields: Option<Vec<Bytes>>) {
        let pending = self.new.get(&id).cloned().unwrap_or_else(|| stored.clone());
        let new = match (pending, fields) {
            (None, None) => return,
            (None, Some(_)) if !self.forces => return,
            (Some(it), Some(_)) if since(db, it.delivered_unix_millis) < self.least_idle => return,
            (Some(_), None) => None,
            (pending, Some(fields)) => {
                self.claimed.push(if self.only_ids { id.into() } else { entry_reply((id, fields)) });
                let counted = pending.map_or(1, |it| it.deliveries).saturating_add(u64::from(!self.only_ids));
                let (consumer, deliveries) = (self.consumer.clone(), self.deliveries.unwrap_or(counted));
                Some(Pending { id, consumer, delivered_unix_millis: self.delivered_unix_millis, deliveries })
            }
        };
        self.old.extend(stored);
        self.new.insert(id, new);
    }

    /// Replies with what was claimed. The stream is stored only if something has changed.
    async fn finish(self, db: &mut Db, mut stream: Stream, has_changed: bool) -> CommandResult {
        if !self.claimed.is_empty() {
            note_seen(db, &mut stream, self.group, self.consumer).await?;
        }
        if has_changed || !self.new.is_empty() {
            let new = Vec::from_iter(self.new.into_values().flatten());
            stream.change_pending(db, self.group, &self.old, &new).await?;
            db.save(stream)?;
        }
        Ok(Reply::Array(self.claimed))
    }
}

pub async fn claim(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (mut stream, mut group) = open_group(db, &arguments[0], &arguments[1], "").await?;
    let mut claims = Claims::new(db, arguments, "XCLAIM")?;
    let ids = Vec::from_iter(arguments[4..].iter().map_while(|word| ids::exact(word).ok()));
    let last_id = claims.read_options(&arguments[4 + ids.len()..])?;
    let moves_group = last_id > group.last_id;
    if moves_group {
        group.last_id = last_id;
        stream.set_group(db, &group).await?;
    }
    let (pending, found) = (stream.pending(db, &group.name, &ids).await?, stream.get(db, &ids).await?);
    for ((id, pending), fields) in ids.into_iter().zip(pending).zip(found) {
        claims.consider(db, id, pending, fields);
    }
    claims.finish(db, stream, moves_group).await
}

pub async fn claim_idle(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let mut claims = Claims::new(db, arguments, "XAUTOCLAIM")?;
    let (start, mut count, mut options) = (ids::start(&arguments[4])?, 100, &arguments[5..]);
    while let Some(option) = options.split_off_first() {
        match &upper(option)[..] {
            b"JUSTID" => claims.only_ids = true,
            b"COUNT" if let Some(word) = options.split_off_first() => {
                let given = parse_integer(word).filter(|count| (1..=i64::MAX / 16).contains(count));
                count = given.ok_or(Fault::error_reply("ERR COUNT must be > 0"))? as u64;
            }
            _ => return Err(SYNTAX),
        }
    }
    let (stream, group) = open_group(db, &arguments[0], &arguments[1], "").await?;
    let mut left = stream.pending_ranks(db, &group.name, None, start..=EntryId::MAX).await?;
    let mut looks_left = count * LOOKS_PER_CLAIM;
    while let step @ 1.. = (count - claims.new.len() as u64).min(looks_left).min(left.end - left.start) {
        let part = stream.pending_slice(db, &group.name, None, End::First.of(left.clone(), step)).await?;
        let found = stream.get(db, &Vec::from_iter(part.iter().map(|it| it.id))).await?;
        part.into_iter().zip(found).for_each(|(it, fields)| claims.consider(db, it.id, Some(it), fields));
        (left, looks_left) = (End::First.without(left, step), looks_left - step);
    }
    let next = stream.pending_slice(db, &group.name, None, End::First.of(left, 1)).await?.pop();
    let deleted = claims.new.iter().filter(|(_, new)| new.is_none()).map(|(&id, _)| id).collect();
    let claimed = claims.finish(db, stream, false).await?;
    Ok(Reply::Array(vec![next.map_or(EntryId::MIN, |next| next.id).into(), claimed, deleted]))
}

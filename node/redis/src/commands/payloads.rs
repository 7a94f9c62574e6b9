//! `DUMP` and `RESTORE`, in the payload of Redis, so that keys can move between it and gmu.

use bytes::Bytes;
use gmu_collections::form::{self, Netstrings};
use gmu_dump::{Encoder, Error, payload};
use gmu_engine::limits::{MAX_TRANSACTION_BYTES, MAX_VALUE_BYTES};
use gmu_engine::{Deadline, Forms, Key, Kind, Value};
use gmu_intent::ClusterVersion;

use super::upper;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, SYNTAX};
use crate::numbers::integer;
use crate::reply::Reply;

/// No larger form could be written in one transaction.
const LIMITS: payload::Limits =
    payload::Limits { max_value_bytes: MAX_VALUE_BYTES, max_form_bytes: MAX_TRANSACTION_BYTES };

pub async fn dump(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let Some(value) = db.get(&db.key(&arguments[0])?).await? else { return Ok(None::<Bytes>.into()) };
    let mut encoder = Encoder::new(form::type_of(value.kind));
    if value.kind.is_header() {
        let (mut reader, mut has_more) = (form::Reader::open(&value)?, true);
        while has_more {
            let part;
            (part, has_more) = reader.next_part(db).await?;
            encoder.add(&part).map_err(Fault::err)?;
        }
    } else {
        encoder.add(&value.bytes).map_err(Fault::err)?;
    }
    Ok(Bytes::from(payload::encode(encoder)).into())
}

pub async fn restore(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (key, options) = (db.key(&arguments[0])?, Options::parse(&arguments[3..])?);
    let exists = db.tx.which_exist(std::slice::from_ref(&key)).await?[0];
    if exists && !options.replaces {
        return Err(Fault::error_reply("BUSYKEY Target key name already exists."));
    }
    let unix_millis = match integer(&arguments[1])? {
        ..0 => return Err(Fault::err("Invalid TTL value, must be >= 0")),
        0 => None,
        millis => Some(millis.saturating_add(if options.is_absolute { 0 } else { db.unix_millis() })),
    };
    let (kind, bytes) = payload::decode(&arguments[2], LIMITS).map_err(|error| match error {
        Error::Checksum => Fault::err("DUMP payload version or checksum are wrong"),
        Error::Truncated | Error::Damaged(_) => Fault::err("Bad data format"),
        error => Fault::err(error),
    })?;
    match unix_millis {
        Some(millis) if millis <= db.unix_millis() && exists => db.delete(key)?,
        Some(millis) if millis <= db.unix_millis() => {}
        _ => {
            let deadline = unix_millis.map(|millis| Deadline::at(millis as u64));
            store(db, key, Value { bytes: bytes.into(), kind: form::kind_of(kind), deadline }).await?;
        }
    }
    Ok(Reply::OK)
}

/// Under cluster version 1 a hash stays one value, and has the limit of one.
async fn store(db: &mut Db, key: Key, value: Value) -> CommandResult<()> {
    let version = db.server.handle.cluster_version();
    if value.kind == Kind::String || value.kind == Kind::Hash && version < ClusterVersion::SECOND {
        return db.put(key, value);
    }
    db.server.require_second_version("a list, set, sorted set or stream")?;
    db.note_write(&key);
    Ok(Netstrings.add(&mut db.tx, &key, None, &value).await.map_err(gmu_collections::Error::Engine)?)
}

#[derive(Default)]
struct Options {
    replaces: bool,
    is_absolute: bool,
}

impl Options {
    /// `IDLETIME` and `FREQ` exclude each other. They are checked, and then mean nothing here.
    fn parse(words: &[Bytes]) -> CommandResult<Self> {
        let (mut options, mut words) = (Self::default(), words.iter());
        let (mut has_idle_time, mut has_frequency) = (false, false);
        while let Some(word) = words.next() {
            match &upper(word)[..] {
                b"REPLACE" => options.replaces = true,
                b"ABSTTL" => options.is_absolute = true,
                b"IDLETIME" if !has_frequency => match integer(words.next().ok_or(SYNTAX)?)? {
                    0.. => has_idle_time = true,
                    _ => return Err(Fault::err("Invalid IDLETIME value, must be >= 0")),
                },
                b"FREQ" if !has_idle_time => match integer(words.next().ok_or(SYNTAX)?)? {
                    0..=255 => has_frequency = true,
                    _ => return Err(Fault::err("Invalid FREQ value, must be >= 0 and <= 255")),
                },
                _ => return Err(SYNTAX),
            }
        }
        Ok(options)
    }
}

//! Strings.

use bytes::Bytes;
use gmu_engine::{Deadline, Key, Kind, Value};

use super::expiry::Unit;
use super::{pairs, upper};
use crate::db::{Db, check_length, of_kind};
use crate::fault::{CommandResult, Fault, SYNTAX};
use crate::numbers::integer;
use crate::reply::Reply;

/// The options of SET and GETEX.
#[derive(Default)]
struct Options<'a> {
    /// NX or XX.
    must_exist: Option<bool>,
    gets: bool,
    /// KEEPTTL in SET, and PERSIST in GETEX.
    has_no_expiry: bool,
    expiry: Option<(Unit, &'a Bytes)>,
}

impl<'a> Options<'a> {
    fn parse(words: &'a [Bytes], is_set: bool) -> CommandResult<Self> {
        let (mut options, mut words) = (Self::default(), words.iter());
        while let Some(word) = words.next() {
            match (&upper(word)[..], is_set) {
                (b"NX", true) if options.must_exist != Some(true) => options.must_exist = Some(false),
                (b"XX", true) if options.must_exist != Some(false) => options.must_exist = Some(true),
                (b"GET", true) => options.gets = true,
                (b"KEEPTTL", true) | (b"PERSIST", false) if options.expiry.is_none() => {
                    options.has_no_expiry = true
                }
                (name, _) => {
                    let fits = |unit: &Unit| {
                        !options.has_no_expiry && options.expiry.is_none_or(|(earlier, _)| earlier == *unit)
                    };
                    options.expiry = Some(Unit::named(name).filter(fits).zip(words.next()).ok_or(SYNTAX)?);
                }
            }
        }
        Ok(options)
    }

    fn deadline(&self, db: &Db, command: &str) -> CommandResult<Option<Deadline>> {
        self.expiry.map(|(unit, amount)| unit.positive(amount, db, command)).transpose()
    }
}

/// Empty if the key is absent.
pub async fn bytes_or_empty(db: &mut Db, key: &Key) -> CommandResult<Bytes> {
    Ok(db.get_a(Kind::String, key).await?.unwrap_or_default().bytes)
}

fn bytes_of(value: Option<Value>) -> Reply {
    value.map(|value| value.bytes).into()
}

pub async fn get(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    string_reply(db.get(&db.key(&arguments[0])?).await?)
}

/// What GET says about a key's value.
pub fn string_reply(value: Option<Value>) -> CommandResult {
    of_kind(Kind::String, value).map(bytes_of)
}

pub async fn set(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (key, options) = (db.key(&arguments[0])?, Options::parse(&arguments[2..], true)?);
    let deadline = options.deadline(db, "set")?;
    let old = match options {
        Options { gets: true, .. } => db.get_a(Kind::String, &key).await?,
        Options { must_exist: None, has_no_expiry: false, .. } => None,
        _ => db.get(&key).await?,
    };
    let applies = options.must_exist.is_none_or(|must_exist| must_exist == old.is_some());
    if applies {
        let deadline =
            if options.has_no_expiry { old.as_ref().and_then(|old| old.deadline) } else { deadline };
        db.put(key, Value { deadline, ..arguments[1].clone().into() })?;
    }
    Ok(if options.gets { bytes_of(old) } else { applies.then_some(Reply::OK).into() })
}

pub async fn set_expiring(db: &mut Db, arguments: &[Bytes], unit: Unit, command: &str) -> CommandResult {
    let deadline = Some(unit.positive(&arguments[1], db, command)?);
    db.put(db.key(&arguments[0])?, Value { deadline, ..arguments[2].clone().into() }).map(|()| Reply::OK)
}

pub async fn get_and_set(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let old = get(db, arguments).await?;
    put_all(db, arguments).map(|()| old)
}

pub async fn get_and_delete(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let old = get(db, arguments).await?;
    if old != Reply::Nil {
        db.delete(db.key(&arguments[0])?)?;
    }
    Ok(old)
}

pub async fn get_and_expire(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (key, options) = (db.key(&arguments[0])?, Options::parse(&arguments[1..], false)?);
    let Some(value) = db.get_a(Kind::String, &key).await? else { return Ok(Reply::Nil) };
    let (deadline, bytes) = (options.deadline(db, "getex")?, value.bytes.clone());
    if deadline.is_some() || (options.has_no_expiry && value.deadline.is_some()) {
        db.put(key, Value { deadline, ..value })?;
    }
    Ok(bytes.into())
}

pub async fn get_many(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let values = db
        .tx
        .get_many(&db.keys(arguments)?)
        .await?
        .into_iter()
        .map(|stored| stored.map(|stored| stored.value));
    Ok(values.map(|value| bytes_of(value.filter(|value| value.kind == Kind::String))).collect())
}

pub async fn set_many(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    pairs(arguments, "mset")?;
    put_all(db, arguments).map(|()| Reply::OK)
}

pub async fn set_many_if_absent(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let keys = db.keys(pairs(arguments, "msetnx")?.iter().map(|[key, _]| key))?;
    let are_absent = db.tx.get_many(&keys).await?.iter().all(Option::is_none);
    if are_absent {
        put_all(db, arguments)?;
    }
    Ok(are_absent.into())
}

/// Checks every key and value first, so that a refusal writes none.
fn put_all(db: &mut Db, arguments: &[Bytes]) -> CommandResult<()> {
    let (keys, values) = (db.keys(arguments.iter().step_by(2))?, arguments[1..].iter().step_by(2));
    keys.iter().try_for_each(|key| db.check_storable(key))?;
    values.clone().try_for_each(|value| check_length(value.len()))?;
    keys.into_iter().zip(values).try_for_each(|(key, value)| db.put(key, value.clone().into()))
}

pub async fn append(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let key = db.key(&arguments[0])?;
    let old = db.get_a(Kind::String, &key).await?.unwrap_or_default();
    let bytes = [&old.bytes[..], &arguments[1]].concat();
    let length = bytes.len();
    db.put(key, Value { bytes: bytes.into(), ..old }).map(|()| length.into())
}

pub async fn length(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    Ok(bytes_or_empty(db, &db.key(&arguments[0])?).await?.len().into())
}

pub async fn get_range(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (first, last) = (integer(&arguments[1])?, integer(&arguments[2])?);
    let bytes = bytes_or_empty(db, &db.key(&arguments[0])?).await?;
    let place = |index: i64| if index < 0 { (index + bytes.len() as i64).max(0) } else { index } as usize;
    let range = place(first)..bytes.len().min(place(last) + 1);
    let is_empty = range.is_empty() || (last < first && first < 0);
    Ok(if is_empty { Bytes::new() } else { bytes.slice(range) }.into())
}

pub async fn set_range(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let start = usize::try_from(integer(&arguments[1])?).map_err(|_| Fault::err("offset is out of range"))?;
    let (key, patch) = (db.key(&arguments[0])?, &arguments[2]);
    let old = db.get_a(Kind::String, &key).await?.unwrap_or_default();
    if patch.is_empty() {
        return Ok(old.bytes.len().into());
    }
    let (mut bytes, end) = (old.bytes.to_vec(), start + patch.len());
    check_length(end)?;
    let length = bytes.len().max(end);
    bytes.resize(length, 0);
    bytes[start..end].copy_from_slice(patch);
    db.put(key, Value { bytes: bytes.into(), ..old }).map(|()| length.into())
}

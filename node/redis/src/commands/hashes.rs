//! Hashes. Each is one value, with its fields in the order in which they were added.

use bytes::Bytes;
use gmu_engine::{Deadline, Key, Kind, Value};
use gmu_proto::hash;
use indexmap::IndexMap;
use rustc_apfloat::Float;

use super::listing::{Filter, cursor, page};
use super::{pairs, upper};
use crate::db::{Db, key};
use crate::fault::{CommandResult, Fault, REPLY_TOO_LARGE, SYNTAX};
use crate::limits::{ITEM_BYTES, MESSAGE_BYTES};
use crate::numbers::{add_floats, add_integers, float, integer, parse_float, parse_integer};
use crate::reply::{Reply, RespVersion};

struct Hash {
    key: Key,
    fields: IndexMap<Bytes, Bytes, foldhash::fast::RandomState>,
    deadline: Option<Deadline>,
}

impl Hash {
    /// An absent key gives an empty hash.
    async fn load(db: &mut Db, word: &[u8]) -> CommandResult<Self> {
        let key = key(word)?;
        let Value { bytes, deadline, .. } = db.get_a(Kind::Hash, &key).await?.unwrap_or_default();
        let fields =
            hash::fields(&bytes).map(|(field, value)| (bytes.slice_ref(field), bytes.slice_ref(value)));
        Ok(Self { key, fields: fields.collect(), deadline })
    }

    /// Keeps the deadline. A hash with no field left is deleted.
    fn store(self, db: &mut Db) -> CommandResult<()> {
        if self.fields.is_empty() {
            return db.delete(self.key);
        }
        let mut bytes = Vec::new();
        self.fields.iter().for_each(|(field, value)| hash::push(&mut bytes, field, value));
        db.put(self.key, Value { bytes: bytes.into(), kind: Kind::Hash, deadline: self.deadline })
    }
}

/// The value of the field in the second argument. It builds no table, since it looks only once.
async fn field(db: &mut Db, arguments: &[Bytes]) -> CommandResult<Option<Bytes>> {
    let bytes = db.get_a(Kind::Hash, &key(&arguments[0])?).await?.unwrap_or_default().bytes;
    Ok(hash::fields(&bytes)
        .find(|(field, _)| *field == arguments[1])
        .map(|(_, value)| bytes.slice_ref(value)))
}

pub async fn set(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let pairs = pairs(&arguments[1..], "hset")?;
    let mut hash = Hash::load(db, &arguments[0]).await?;
    let before = hash.fields.len();
    hash.fields.extend(pairs.iter().cloned().map(|[field, value]| (field, value)));
    let added = hash.fields.len() - before;
    hash.store(db).map(|()| added.into())
}

pub async fn set_quietly(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    pairs(&arguments[1..], "hmset")?;
    set(db, arguments).await.map(|_| Reply::OK)
}

pub async fn set_if_absent(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    if field(db, arguments).await?.is_some() { Ok(false.into()) } else { set(db, arguments).await }
}

pub async fn get(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    field(db, arguments).await.map(Reply::from)
}

pub async fn exists(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    Ok(field(db, arguments).await?.is_some().into())
}

pub async fn length(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    Ok(field(db, arguments).await?.unwrap_or_default().len().into())
}

pub async fn get_many(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let hash = Hash::load(db, &arguments[0]).await?;
    Ok(arguments[1..].iter().map(|field| hash.fields.get(field).cloned()).collect())
}

pub async fn get_all(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    Ok(Reply::map(Hash::load(db, &arguments[0]).await?.fields))
}

pub async fn fields(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    Ok(Hash::load(db, &arguments[0]).await?.fields.into_keys().collect())
}

pub async fn values(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    Ok(Hash::load(db, &arguments[0]).await?.fields.into_values().collect())
}

pub async fn count(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    Ok(Hash::load(db, &arguments[0]).await?.fields.len().into())
}

pub async fn delete(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let mut hash = Hash::load(db, &arguments[0]).await?;
    let unwanted: foldhash::HashSet<_> = arguments[1..].iter().collect();
    let removed = hash.fields.extract_if(.., |field, _| unwanted.contains(field)).count();
    if removed > 0 {
        hash.store(db)?;
    }
    Ok(removed.into())
}

pub async fn add(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let step = integer(&arguments[2])?;
    let mut hash = Hash::load(db, &arguments[0]).await?;
    let value = hash.fields.entry(arguments[1].clone()).or_insert("0".into());
    let sum = add_integers(
        parse_integer(value).ok_or(Fault::error_reply("ERR hash value is not an integer"))?,
        step,
    )?;
    *value = sum.to_string().into();
    hash.store(db).map(|()| sum.into())
}

pub async fn add_float(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let step = Some(float(&arguments[2])?).filter(|step| step.is_finite());
    let step = step.ok_or(Fault::error_reply("ERR value is NaN or Infinity"))?;
    let mut hash = Hash::load(db, &arguments[0]).await?;
    let value = hash.fields.entry(arguments[1].clone()).or_insert("0".into());
    *value =
        add_floats(parse_float(value).ok_or(Fault::error_reply("ERR hash value is not a float"))?, step)?
            .into();
    let sum = value.clone();
    hash.store(db).map(|()| sum.into())
}

/// One call gives every field, as Redis does for a small hash.
pub async fn scan(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    cursor(&arguments[1])?;
    let fields = Hash::load(db, &arguments[0]).await?.fields;
    let glob = Filter::parse(if fields.is_empty() { &[] } else { &arguments[2..] }, false)?.glob;
    let mut matching = Vec::new();
    for (field, value) in fields {
        if glob.matches(&field)? {
            matching.extend([field, value].map(Reply::from));
        }
    }
    Ok(page(0, Reply::Array(matching)))
}

pub async fn random(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let count = arguments.get(1).map(|count| integer(count)).transpose()?;
    let with_values = match arguments {
        [_] | [_, _] => false,
        [_, _, option] if upper(option) == b"WITHVALUES" => true,
        _ => return Err(SYNTAX),
    };
    let mut entries = Vec::from_iter(Hash::load(db, &arguments[0]).await?.fields);
    fastrand::shuffle(&mut entries);
    match count {
        None => return Ok(entries.pop().map(|(field, _)| field).into()),
        Some(count @ 0..) => entries.truncate(count as usize),
        Some(count) if count.unsigned_abs() > (MESSAGE_BYTES / ITEM_BYTES) as u64 => {
            return Err(REPLY_TOO_LARGE);
        }
        Some(count) => entries = (count..0).filter_map(|_| fastrand::choice(&entries).cloned()).collect(),
    }
    let entries = entries.into_iter().map(<[Bytes; 2]>::from);
    Ok(match (with_values, db.client.resp_version) {
        (false, _) => entries.map(|[field, _]| field).collect(),
        (true, RespVersion::Resp2) => entries.flatten().collect(),
        (true, RespVersion::Resp3) => entries.map(Reply::from_iter).collect(),
    })
}

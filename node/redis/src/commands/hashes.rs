//! Hashes.

use std::slice;

use bytes::Bytes;
use gmu_collections::{Collection, Hash};
use gmu_engine::Kind;
use gmu_intent::ClusterVersion;
use rustc_apfloat::Float;

use super::listing::{Filter, cursor};
use super::pairs;
use super::random::Picks;
use crate::db::{Db, check_length};
use crate::fault::{CommandResult, Fault};
use crate::numbers::{add_floats, add_integers, float, integer, parse_float, parse_integer};
use crate::reply::Reply;

/// Under cluster version 1 a hash stays one value, and has the limit of one.
async fn store(db: &mut Db, mut hash: Hash) -> CommandResult<()> {
    if db.server.handle.cluster_version() >= ClusterVersion::SECOND {
        hash.outgrow_flat_form(db).await?;
    }
    let writes = hash.close();
    if let [(_, Some(value))] = &writes[..]
        && value.kind == Kind::Hash
    {
        check_length(value.bytes.len())?;
    }
    db.write(writes)
}

/// The hash in the first argument, and the value of the field in the second.
async fn field(db: &mut Db, arguments: &[Bytes]) -> CommandResult<(Hash, Option<Bytes>)> {
    let hash: Hash = db.open(&arguments[0]).await?;
    let value = hash.get(db, slice::from_ref(&arguments[1])).await?.pop().flatten();
    Ok((hash, value))
}

async fn set_field(db: &mut Db, mut hash: Hash, field: &Bytes, value: Bytes) -> CommandResult<()> {
    hash.set(db, &[[field.clone(), value]]).await?;
    store(db, hash).await
}

pub async fn set(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let pairs = pairs(&arguments[1..], "hset")?;
    let mut hash: Hash = db.open(&arguments[0]).await?;
    let added = hash.set(db, pairs).await?;
    store(db, hash).await.map(|()| added.into())
}

pub async fn set_quietly(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    pairs(&arguments[1..], "hmset")?;
    set(db, arguments).await.map(|_| Reply::OK)
}

pub async fn set_if_absent(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (hash, None) = field(db, arguments).await? else { return Ok(false.into()) };
    set_field(db, hash, &arguments[1], arguments[2].clone()).await.map(|()| true.into())
}

pub async fn get(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    Ok(field(db, arguments).await?.1.into())
}

pub async fn exists(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    Ok(field(db, arguments).await?.1.is_some().into())
}

pub async fn length(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    Ok(field(db, arguments).await?.1.unwrap_or_default().len().into())
}

pub async fn get_many(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let hash: Hash = db.open(&arguments[0]).await?;
    Ok(hash.get(db, &arguments[1..]).await?.into_iter().collect())
}

async fn all(db: &mut Db, word: &[u8]) -> CommandResult<impl Iterator<Item = (Bytes, Bytes)> + use<>> {
    let hash: Hash = db.open(word).await?;
    Ok(hash.all(db).await?.into_iter())
}

pub async fn get_all(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    all(db, &arguments[0]).await.map(Reply::map)
}

pub async fn fields(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    Ok(all(db, &arguments[0]).await?.map(|(field, _)| field).collect())
}

pub async fn values(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    Ok(all(db, &arguments[0]).await?.map(|(_, value)| value).collect())
}

pub async fn delete(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let mut hash: Hash = db.open(&arguments[0]).await?;
    let removed = hash.remove(db, &arguments[1..]).await?;
    if removed > 0 {
        store(db, hash).await?;
    }
    Ok(removed.into())
}

pub async fn add(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let step = integer(&arguments[2])?;
    let (hash, value) = field(db, arguments).await?;
    let old = parse_integer(value.as_deref().unwrap_or(b"0"));
    let sum = add_integers(old.ok_or(Fault::error_reply("ERR hash value is not an integer"))?, step)?;
    set_field(db, hash, &arguments[1], sum.to_string().into()).await.map(|()| sum.into())
}

pub async fn add_float(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let step = Some(float(&arguments[2])?).filter(|step| step.is_finite());
    let step = step.ok_or(Fault::error_reply("ERR value is NaN or Infinity"))?;
    let (hash, value) = field(db, arguments).await?;
    let old = parse_float(value.as_deref().unwrap_or(b"0"));
    let sum = Bytes::from(add_floats(old.ok_or(Fault::error_reply("ERR hash value is not a float"))?, step)?);
    set_field(db, hash, &arguments[1], sum.clone()).await.map(|()| sum.into())
}

pub async fn scan(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (cursor, hash) = (cursor(&arguments[1])?, db.open::<Hash>(&arguments[0]).await?);
    let filter = Filter::of_elements(&arguments[2..], hash.len())?;
    let (next, fields) = hash.scan(db, cursor, filter.count as u64).await?;
    filter.page_of(next, fields.into_iter().map(|(field, value)| (field, Some(value))))
}

pub async fn random(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let picks = Picks::parse(&arguments[1..], b"WITHVALUES")?;
    let hash: Hash = db.open(&arguments[0]).await?;
    let fields = hash.pick(db, &picks.ranks(hash.len())?).await?;
    Ok(picks.reply(db, fields))
}

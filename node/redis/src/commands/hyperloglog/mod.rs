//! PFADD, PFCOUNT and PFMERGE.

#[cfg(test)]
mod fuzz;
mod sketch;

use bytes::Bytes;
use gmu_engine::{Kind, Value};

use self::sketch::Sketch;
use crate::db::{Db, of_kind};
use crate::fault::CommandResult;
use crate::reply::Reply;

pub async fn add(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (key, mut sketch) = (db.key(&arguments[0])?, Sketch::default());
    let old = db.get_a(Kind::String, &key).await?;
    old.iter().try_for_each(|old| sketch.merge(&old.bytes))?;
    let mut has_changed = old.is_none();
    arguments[1..].iter().for_each(|element| has_changed |= sketch.add(element));
    if has_changed {
        db.put(key, Value { bytes: sketch.encode().into(), ..old.unwrap_or_default() })?;
    }
    Ok(has_changed.into())
}

/// Redis keeps the count in the string. That would make each count a commit, so it is worked out every time.
pub async fn count(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    Ok(union(db, arguments).await?.estimate().into())
}

/// The target is one of the sources.
pub async fn merge(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let (key, bytes) = (db.key(&arguments[0])?, union(db, arguments).await?.encode().into());
    let old = db.get(&key).await?.unwrap_or_default();
    db.put(key, Value { bytes, ..old }).map(|()| Reply::OK)
}

async fn union(db: &mut Db, words: &[Bytes]) -> CommandResult<Sketch> {
    let (keys, mut sketch) = (db.keys(words)?, Sketch::default());
    for stored in db.tx.get_many(&keys).await? {
        of_kind(Kind::String, stored.map(|it| it.value))?
            .iter()
            .try_for_each(|it| sketch.merge(&it.bytes))?;
    }
    Ok(sketch)
}

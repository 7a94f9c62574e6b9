//! WATCH notes the versions of keys, and EXEC compares them inside its own transaction.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use gmu_engine::limits::MAX_TRANSACTION_KEYS;
use gmu_engine::{Key, VersionId};

use crate::Server;
use crate::db::{Client, Db};
use crate::fault::{CommandResult, Fault};
use crate::limits::ITEM_BYTES;
use crate::reply::Reply;

#[derive(Clone, Default)]
pub struct Watched {
    seen: Option<Arc<BTreeMap<Key, Seen>>>,
    bytes: usize,
    /// A WATCH failed. The EXEC that a pipeline has behind it must not commit unguarded.
    pub is_spoiled: bool,
}

#[derive(Clone, Copy)]
enum Seen {
    Present(VersionId),
    /// With the commit that deleted it, if that is still known.
    Absent(Option<VersionId>),
    /// The WATCH itself found it overdue, and is about to delete it.
    Expired,
}

impl Watched {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.seen.iter().flat_map(|seen| seen.keys())
    }

    pub fn note_expiries(&mut self, deleted_by: VersionId) {
        let all = self.seen.iter_mut().flat_map(|seen| Arc::make_mut(seen).values_mut());
        all.filter(|seen| matches!(seen, Seen::Expired))
            .for_each(|seen| *seen = Seen::Absent(Some(deleted_by)));
    }

    pub async fn has_changed(&self, db: &mut Db) -> CommandResult<bool> {
        let (Some(seen), false) = (&self.seen, self.is_spoiled) else { return Ok(self.is_spoiled) };
        for (key, &seen) in seen.iter() {
            let is_same = match (seen, db.tx.get(key).await?) {
                (Seen::Present(version), stored) => stored.is_some_and(|stored| stored.version == version),
                (_, Some(_)) => false,
                // A later delete means that it was there in between.
                (Seen::Absent(deleted_by), None) => {
                    db.tx.last_change(key).is_none_or(|last| Some(last) == deleted_by)
                }
                (Seen::Expired, None) => true,
            };
            if !is_same {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

pub async fn watch(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    let keys = db.keys(arguments)?;
    let values = db.tx.get_many(&keys).await?;
    let Watched { seen, mut bytes, is_spoiled } = db.client.watched.clone();
    let mut all = Arc::unwrap_or_clone(seen.unwrap_or_default());
    for (key, stored) in keys.into_iter().zip(values) {
        let seen = match stored {
            Some(stored) => Seen::Present(stored.version),
            None if db.tx.has_written(&key) => Seen::Expired,
            None => Seen::Absent(db.tx.last_change(&key)),
        };
        all.entry(key).or_insert_with_key(|key| {
            bytes += ITEM_BYTES + key.as_bytes().len();
            seen
        });
    }
    if all.len() > MAX_TRANSACTION_KEYS {
        return Err(Fault::err(format_args!("a connection can watch at most {MAX_TRANSACTION_KEYS} keys")));
    }
    db.client.watched = Watched { seen: Some(all.into()), bytes, is_spoiled };
    Ok(Reply::OK)
}

pub fn unwatch(_: &Server, client: &mut Client, _: &[Bytes]) -> CommandResult {
    client.watched = Watched::default();
    Ok(Reply::OK)
}

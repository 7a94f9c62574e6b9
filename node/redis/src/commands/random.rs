//! Random picks from a collection: HRANDFIELD, SRANDMEMBER, SPOP and ZRANDMEMBER.

use bytes::Bytes;

use super::upper;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, REPLY_TOO_LARGE, SYNTAX};
use crate::limits::{ITEM_BYTES, MESSAGE_BYTES};
use crate::numbers::signed_count;
use crate::reply::Reply;

/// What follows the key.
pub struct Picks {
    /// A negative count lets elements repeat. With none, the reply is one element and not an array.
    pub count: Option<i64>,
    /// The reply has each element's value or score too.
    pub in_pairs: bool,
}

impl Picks {
    pub fn parse(words: &[Bytes], option_for_pairs: &[u8]) -> CommandResult<Self> {
        let count = words.first().map(|count| signed_count(count)).transpose()?;
        let in_pairs = match words {
            [] | [_] => false,
            [_, option] if upper(option) == option_for_pairs => true,
            _ => return Err(SYNTAX),
        };
        if in_pairs && count.is_some_and(|count| count.abs() > i64::MAX / 2) {
            return Err(Fault::err("value is out of range"));
        }
        Ok(Self { count, in_pairs })
    }

    /// Their ranks in a collection of this length.
    pub fn ranks(&self, len: u64) -> CommandResult<Vec<u64>> {
        let asked = self.count.unwrap_or(1);
        let count = if asked < 0 && len > 0 { asked.unsigned_abs() } else { len.min(asked.max(0) as u64) };
        if count > (MESSAGE_BYTES / ITEM_BYTES) as u64 {
            return Err(REPLY_TOO_LARGE);
        } else if asked < 0 {
            return Ok((0..count).map(|_| fastrand::u64(..len)).collect());
        }
        // Floyd's way to pick distinct numbers, with one draw for each.
        let mut picked = foldhash::HashSet::default();
        for greatest in len - count..len {
            if !picked.insert(fastrand::u64(..=greatest)) {
                picked.insert(greatest);
            }
        }
        let mut ranks = Vec::from_iter(picked);
        fastrand::shuffle(&mut ranks);
        Ok(ranks)
    }

    /// Each element comes with its value or score.
    pub fn reply(&self, db: &Db, picked: Vec<(Bytes, impl Into<Reply>)>) -> Reply {
        if self.in_pairs {
            return db.pairs_reply(picked);
        }
        let mut elements = picked.into_iter().map(|(element, _)| element);
        if self.count.is_some() { elements.collect() } else { elements.next().into() }
    }
}

//! How far a group is behind its stream. Redis counts that only while no entry ahead of the group has been deleted, and
//! clients expect it to be unknown in just the same cases.

use std::cmp::Ordering;

use gmu_collections::{Collection, EntryId, Group, Stream};

use crate::db::Db;
use crate::fault::CommandResult;

/// The counters of a stream.
pub struct Counters {
    /// The least id, if it is empty.
    pub first_id: EntryId,
    last_id: EntryId,
    /// The last deleted entry, if there are entries before it.
    gap: Option<EntryId>,
    len: u64,
    added: u64,
}

impl Counters {
    pub async fn of(db: &mut Db, stream: &Stream) -> CommandResult<Self> {
        let first = stream.slice(db, 0..1).await?.pop().map(|(id, _)| id);
        let gap = Some(stream.last_deleted_id).filter(|&deleted| first.is_some_and(|first| first <= deleted));
        let (first_id, last_id) = (first.unwrap_or_default(), stream.last_id);
        Ok(Self { first_id, last_id, gap, len: stream.len(), added: stream.added })
    }

    /// Moves a group on to its next entry.
    pub fn advance(&self, group: &mut Group, id: EntryId) {
        group.last_id = id;
        group.read =
            self.trusted_count(group).map(|read| read.saturating_add(1)).or_else(|| self.added_up_to(id));
    }

    /// How many entries a group has yet to read.
    pub fn lag(&self, group: &Group) -> Option<i64> {
        let read =
            if self.added == 0 { 0 } else { self.trusted_count(group).or(self.added_up_to(group.last_id))? };
        Some(self.added.wrapping_sub(read) as i64)
    }

    fn trusted_count(&self, group: &Group) -> Option<u64> {
        group.read.filter(|_| self.gap.is_none_or(|gap| gap < group.last_id))
    }

    /// How many entries had been added when the stream reached an id, if the counters tell.
    fn added_up_to(&self, id: EntryId) -> Option<u64> {
        let before_first = self.added.saturating_sub(self.len);
        match (id.cmp(&self.last_id), id.cmp(&self.first_id), self.gap) {
            (Ordering::Greater, ..) => None,
            (Ordering::Equal, ..) => Some(self.added),
            _ if self.len == 0 => Some(self.added),
            (_, Ordering::Less, None) => Some(before_first),
            (_, Ordering::Equal, None) => Some(before_first + 1),
            _ => None,
        }
    }
}

//! One page of a scan, read at a replica.
//!
//! It locks one partition at a time, and only for a few keys, so commits go on meanwhile. They cannot change what it
//! finds, since its snapshot is frozen.

use std::cell::RefCell;
use std::ops::Bound;

use itertools::Itertools;

use super::replica::{Blocked, Replica};
use crate::Error;
use crate::clock::{Snapshot, VectorClock};
use crate::ids::PartitionId;
use crate::key::Key;
use crate::limits::{PAGE_BYTES, PAGE_KEYS};
use crate::message::Answer;
use crate::range::Range;
use crate::time::Time;
use crate::version::Version;

/// The first and the most keys that are taken from a partition at once. Most partitions add few to a page.
const FIRST_CHUNK: usize = 4;
const LONGEST_CHUNK: usize = 128;

/// What the partitions of one page share.
struct PageReader<'a> {
    replica: &'a Replica,
    range: &'a Range,
    snapshot: &'a Snapshot,
    /// The clocks of all that the page depends on, or why there can be no page.
    seen: RefCell<Result<VectorClock, Error>>,
}

pub(super) fn read_page(
    replica: &Replica,
    range: &Range,
    with_bytes: bool,
    snapshot: &Snapshot,
    now: Time,
) -> Result<Answer, Blocked> {
    let needed = snapshot.needs(replica.me);
    replica.counter.reach(needed, now)?;
    let in_range = |key: &Key| range.contains(key);
    let held = replica.held.iter().filter(|(key, _)| in_range(key)).map(|(_, &partition)| partition);
    if let Some(partition) =
        held.chain(replica.withheld.iter().filter(|&it| range.partitions.contains(it))).min()
    {
        return Err(Error::PartitionUnavailable(partition.0).into());
    }
    for partition in range.partitions.iter() {
        replica.check_lease(partition, now)?;
        if let Some(key) =
            replica.shards[partition].read().marked_up_to(needed).filter(|key| in_range(key)).min()
        {
            return Err(Blocked::Writer(key.clone()));
        }
    }
    let reader = PageReader { replica, range, snapshot, seen: RefCell::new(Ok(VectorClock::default())) };
    let keys = range.partitions.iter().map(|partition| reader.versions_in(partition));
    let (mut rows, mut bytes, mut resume_after) = (Vec::new(), 0, None);
    for (visited, (key, version)) in keys.kmerge_by(|a, b| a.0.as_bytes() < b.0.as_bytes()).enumerate() {
        let version = version?;
        version.clock(replica.epoch()).into_iter().for_each(|clock| reader.see(clock));
        if let Some(mut stored) = version.into_stored() {
            if !with_bytes {
                stored.value.bytes.clear();
            }
            bytes += key.as_bytes().len() + stored.value.bytes.len();
            rows.push((key.clone(), stored));
        }
        if bytes >= PAGE_BYTES || visited + 1 >= PAGE_KEYS {
            resume_after = Some(key);
            break;
        }
    }
    Ok(Answer::Page { rows, seen: reader.seen.into_inner()?, resume_after })
}

impl PageReader<'_> {
    /// The range's keys in one partition, in order, each as the snapshot sees it.
    fn versions_in(&self, partition: PartitionId) -> impl Iterator<Item = (Key, Result<Version, Error>)> {
        let (mut start, mut most) = (Some(self.range.start_in(partition)), FIRST_CHUNK);
        let next_chunk = move || {
            let (from, shard, epoch) =
                (start.take()?, self.replica.shards[partition].read(), self.replica.epoch());
            // Both may have changed since the last chunk.
            match self
                .replica
                .check_not_sealed()
                .and_then(|()| shard.absences.within(self.range, epoch, self.snapshot))
            {
                Ok(deletes) => self.see(&deletes),
                Err(error) => *self.seen.borrow_mut() = Err(error),
            }
            let keys = shard.keys_from(from).take_while(|key| self.range.contains(key)).take(most);
            let visible = |key: &Key| {
                (key.clone(), shard.kept(key, epoch, self.snapshot).map(|(it, _)| it.unwrap_or_default()))
            };
            let chunk = Vec::from_iter(keys.map(visible));
            start = chunk.get(most - 1).map(|(last, _)| Bound::Excluded(last.clone()));
            most = LONGEST_CHUNK.min(2 * most);
            Some(chunk)
        };
        std::iter::from_fn(next_chunk).flatten()
    }

    fn see(&self, clock: &VectorClock) {
        if let Ok(seen) = &mut *self.seen.borrow_mut() {
            seen.merge(clock);
        }
    }
}
